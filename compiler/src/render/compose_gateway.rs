//! A Docker Compose file of the gateway layout: one gateway, and each workload alone on an internal network.

use std::net::IpAddr;

use egress_policy::{Action, Code, CompiledPolicy, Diagnostic, Point, PortSet, Rule, Target};
use ipnet::IpNet;
use serde_json::{Map, json};

use super::compose::{self, Layout, Workload, joined};
use super::gateway::{ADDRESS_FLAG, GRACE_SECONDS, LOW_PORTS, MEMORY_LIMIT_MIB};
use crate::layout;

/// Eight addresses: enough for the one that Docker keeps, the gateway's and the workload's.
const NETWORK_PREFIX: u8 = 29;

/// Each workload's network is a part of `subnet`.
pub(crate) fn compose_file(
    compiled: &CompiledPolicy,
    layout: &Layout<'_>,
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
        let (network, gateway) = (format!("sandbox-{}", workload.name), nth(range, 2));
        let own = json!({"networks": {&network: {"ipv4_address": nth(range, 3)}}, "dns": [gateway]});
        services.insert(workload.name.clone(), joined([workload.service(), own]));
        attached.insert(network.clone(), json!({"ipv4_address": gateway}));
        networks.insert(
            network,
            joined([compose::internal_network(), json!({"ipam": {"config": [{"subnet": range.to_string()}]}})]),
        );
        addresses.push(gateway.to_string());
    }
    let gateway = json!({
        "command": ["--mode", "gateway", ADDRESS_FLAG, addresses.join(",")],
        "mem_limit": format!("{MEMORY_LIMIT_MIB}m"),
        "security_opt": ["no-new-privileges:true"],
        // It is on every workload's network, and must pass no packet from one to another.
        "sysctls": {LOW_PORTS: "0", "net.ipv4.ip_forward": "0"},
        "restart": "unless-stopped",
        "stop_grace_period": format!("{GRACE_SECONDS}s"),
        "networks": attached,
        "environment": compose::environment(&apart(compiled, subnet), layout)?,
    });
    services.shift_insert(0, compose::EGRESS.to_owned(), joined([compose::egress_service(layout), gateway]));
    let comment =
        "# Each workload is alone on an internal network. The gateway `egress` is its resolver and its only way out.\n";
    Ok(compose::text(comment, json!({"services": services, "networks": networks}), compiled, layout))
}

fn nth(range: IpNet, index: usize) -> IpAddr {
    std::iter::successors(Some(range.network()), |address| address.successor()).nth(index).unwrap_or(range.addr())
}

/// The policy for one gateway that reaches no workload. A deny, unlike a protected range, gives way to no allow.
fn apart(compiled: &CompiledPolicy, subnet: IpNet) -> CompiledPolicy {
    let mut compiled = compiled.clone();
    let workloads = Target::Addresses { network: Some(subnet), except: Vec::new() };
    compiled.tier.rules.push(Rule::new(Action::Deny, workloads, PortSet::all(), compiled.policy.location.clone()));
    let gateway = layout::settings(&mut compiled);
    (gateway.address, gateway.replicas) = (None, Some(1));
    compiled
}
