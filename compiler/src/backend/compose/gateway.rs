//! The Compose file for the gateway layout: one gateway, and a separate internal network for each workload.

use std::net::IpAddr;

use egress_policy::{Action, Code, CompiledPolicy, Diagnostic, Point, PortSet, Rule, Target};
use ipnet::IpNet;
use serde_json::{Map, json};

use super::decryption;
use super::services::{
    EGRESS_SERVICE, Options, Workload, egress_service, environment, internal_network, with_policy_mount,
};
use super::values::merge_maps;
use crate::compile::gateway_key::gateway_settings;
use crate::format::yaml;
use crate::spec::gateway::{ADDRESS_FLAG, GRACE_SECONDS, LOW_PORTS_SYSCTL};
use crate::spec::resources::GATEWAY_MEMORY_LIMIT_MIB;

/// A network has eight addresses, which is enough for Docker's own, the gateway's and the workload's.
const NETWORK_PREFIX: u8 = 29;

/// Returns the Compose file. `subnet` is the IP range from which each workload's network is allocated.
pub(crate) fn gateway_file(
    compiled: &CompiledPolicy,
    options: &Options<'_>,
    workloads: &[Workload],
    subnet: IpNet,
) -> Result<String, Diagnostic> {
    let ranges: Vec<IpNet> = subnet.subnets(NETWORK_PREFIX).into_iter().flatten().take(workloads.len()).collect();
    if !subnet.addr().is_ipv4() || ranges.len() < workloads.len() {
        let error = Diagnostic::error(Code::InvalidValue, format!("{subnet} has no room for the workloads' networks"));
        return Err(error.help("give `--subnet` an IPv4 range with eight addresses for each workload"));
    }
    let (mut services, mut networks) = (Map::new(), Map::new());
    let (mut attached, mut addresses) = (Map::from_iter([("default".to_owned(), json!({}))]), Vec::new());
    for (workload, range) in workloads.iter().zip(ranges) {
        let (network, gateway) = (format!("sandbox-{}", workload.name), nth_address(range, 2));
        let attachment = json!({"networks": {&network: {"ipv4_address": nth_address(range, 3)}}, "dns": [gateway]});
        services.insert(workload.name.clone(), merge_maps([workload.service(), attachment]));
        attached.insert(network.clone(), json!({"ipv4_address": gateway}));
        networks.insert(
            network,
            merge_maps([internal_network(), json!({"ipam": {"config": [{"subnet": range.to_string()}]}})]),
        );
        addresses.push(gateway.to_string());
    }
    let gateway = json!({
        "command": ["--mode", "gateway", ADDRESS_FLAG, addresses.join(",")],
        "mem_limit": format!("{GATEWAY_MEMORY_LIMIT_MIB}m"),
        "security_opt": ["no-new-privileges:true"],
        // The gateway is attached to every workload's network, and must not route packets between them.
        "sysctls": {LOW_PORTS_SYSCTL: "0", "net.ipv4.ip_forward": "0"},
        "restart": "unless-stopped",
        "stop_grace_period": format!("{GRACE_SECONDS}s"),
        "networks": attached,
        "environment": environment(&with_workloads_denied(compiled, subnet), options)?,
    });
    services.shift_insert(0, EGRESS_SERVICE.to_owned(), merge_maps([egress_service(options), gateway]));
    let comment =
        "# Each workload is alone on an internal network. The gateway `egress` is its resolver and its only way out.\n";
    let file = decryption::add(json!({"services": services, "networks": networks}), compiled, options);
    Ok(comment.to_owned() + &yaml::to_string(&with_policy_mount(file, options, &[workloads_deny(compiled, subnet)])))
}

fn nth_address(range: IpNet, index: usize) -> IpAddr {
    std::iter::successors(Some(range.network()), |address| address.successor()).nth(index).unwrap_or(range.addr())
}

/// Returns the policy with a deny of `subnet`, so that one workload cannot reach another through the gateway. An allow
/// can override a protected range, but not a deny.
fn with_workloads_denied(compiled: &CompiledPolicy, subnet: IpNet) -> CompiledPolicy {
    let mut compiled = compiled.clone();
    compiled.tier.rules.push(workloads_deny(&compiled, subnet));
    let gateway = gateway_settings(&mut compiled);
    (gateway.address, gateway.replicas) = (None, Some(1));
    compiled
}

fn workloads_deny(compiled: &CompiledPolicy, subnet: IpNet) -> Rule {
    let workloads = Target::Addresses { network: Some(subnet), except: Vec::new() };
    Rule::new(Action::Deny, workloads, PortSet::all(), compiled.policy.location.clone())
}
