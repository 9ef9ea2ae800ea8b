//! Whether the gateway layout carries a connection that the policy allows, and by which way.

use std::net::IpAddr;

use egress_policy::{Destination, Evaluator, Host, Labels, Listener, Port, PortSet, Protocol, labels, sidecar_ports};
use egress_tiers::Profile;

use super::{is_gateway, is_transparent};
use crate::plan::canary;
use crate::plan::gateway::{plan_gateway, resolver_ports, upstream_region};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    /// The workload's own NetworkPolicy admits it.
    Direct,
    /// The client asks the gateway as its HTTP proxy.
    Proxy,
    /// The name resolves to the gateway, which listens on the port.
    Listener(Listener),
    /// It is blocked, for this reason.
    None(String),
}

/// `None` in the sidecar layout. `address` is the one that the connection is judged at, if there is one.
pub(crate) fn way(evaluator: &Evaluator, profile: &Profile, to: &Destination, address: Option<IpAddr>) -> Option<Way> {
    let compiled = evaluator.compiled();
    if !is_gateway(compiled) {
        return None;
    }
    let transparent = is_transparent(compiled);
    let is_direct = || {
        let Some(address) = address else { return false };
        let admitted = || plan_gateway(evaluator, profile).workload.iter().any(|rule| rule.admits(address, to.port));
        address.is_loopback() || (compiled.facts.dns.is_some() && admitted())
    };
    let is_lookup = match &to.host {
        Host::Pod { namespace, .. } => resolver_ports(&compiled.facts, Some(namespace)).contains(to.port),
        _ => PortSet::tcp_and_udp(sidecar_ports::GATEWAY_DNS).contains(to.port),
    };
    let outside_name = match &to.host {
        Host::Name(name) if !compiled.facts.is_cluster_name(name.as_str()) => Some(name.as_str()),
        _ => None,
    };
    if transparent && is_lookup {
        return Some(none("the gateway is the only resolver"));
    }
    if address.is_some_and(|address| upstream_region(profile).contains(address, to.port)) {
        return Some(none("the company's proxy is closed to the workload"));
    }
    let is_canary = profile.start_gate.is_on() && compiled.facts.dns.is_some() && canary::port().contains(to.port);
    let keeps_canary = |namespace: &str, labels: &Labels| {
        let rules = evaluator.pod_rules().filter_map(|(_, rule)| Some((rule.pods()?, &rule.ports)));
        rules.filter(|(_, ports)| ports.contains(to.port)).any(|(pods, ports)| {
            let selects = pods.namespace.as_deref() == Some(namespace) && labels::selects(&pods.labels, labels);
            selects && !canary::is_closed_to_pods(compiled, pods, ports)
        })
    };
    Some(match (&to.host, outside_name) {
        (Host::Pod { namespace, labels }, _) if is_canary && !keeps_canary(namespace, labels) && !is_direct() => {
            none("the start gate needs that port closed")
        }
        (Host::Pod { .. }, _) if address.is_none() => Way::Direct,
        (_, Some(name)) if transparent => listener(evaluator, name, to.port),
        (_, Some(_)) if tcp(to.port).is_some() && !is_lookup => Way::Proxy,
        _ if is_direct() => Way::Direct,
        (Host::Pod { .. } | Host::Name(_), None) => none("the gateway reaches no pod and no Service"),
        _ if tcp(to.port).is_none() => none("the gateway carries only TCP"),
        _ if is_lookup => none("the gateway carries no lookups to other resolvers"),
        _ if transparent => none("only names lead to the gateway, and this is an address"),
        _ => Way::Proxy,
    })
}

fn none(reason: &str) -> Way {
    Way::None(reason.to_owned())
}

fn tcp(port: Port) -> Option<u16> {
    match port.parts() {
        Some((Protocol::Tcp, number)) => Some(number),
        _ => None,
    }
}

fn listener(evaluator: &Evaluator, name: &str, port: Port) -> Way {
    let Some(number) = tcp(port) else { return none("the gateway carries only TCP") };
    match evaluator.gateway_listeners().remove(&number) {
        Some(Listener::To(only)) if only.as_str() != name => Way::None(format!("port {number} leads to {only}")),
        Some(listener) => Way::Listener(listener),
        None if evaluator.gateway_own_ports().contains(&number) => {
            Way::None(format!("port {number} is the gateway's own"))
        }
        None => Way::None(format!("the gateway does not listen on port {number}")),
    }
}
