//! Finds out which path an allowed connection takes in the gateway layout, or why that layout cannot support it.

use std::net::IpAddr;

use egress_policy::{
    Basis, Destination, Evaluator, Host, Labels, Listener, Port, PortSet, Protocol, labels, sidecar_ports,
};
use egress_tiers::Profile;

use super::plan::canary_port;
use super::plan::gateway::{plan_gateway, resolver_ports, upstream_proxy_region};
use crate::spec::layout::{GatewayMode, Layout};

const ONLY_TCP: &str = "the gateway forwards only TCP";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum GatewayPath {
    /// The workload's own NetworkPolicy allows the connection, so it does not go through the gateway.
    Direct,
    /// The client uses the gateway as its HTTP proxy.
    Proxy,
    /// The domain resolves to the gateway, which listens on the destination's port.
    Listener(Listener),
    /// The connection is blocked, for this reason.
    Blocked(String),
}

/// Returns the path of a connection, or `None` in a layout without a gateway. `address` is the destination's IP
/// address, if it is known or assumed.
pub(crate) fn gateway_path(
    evaluator: &Evaluator,
    profile: &Profile,
    to: &Destination,
    address: Option<IpAddr>,
) -> Option<GatewayPath> {
    let compiled = evaluator.compiled();
    let is_transparent = match Layout::of(compiled) {
        Layout::Sidecar => return None,
        Layout::Gateway(GatewayMode::Transparent) => true,
        Layout::Gateway(GatewayMode::ExplicitProxy) => false,
    };
    let is_direct = || {
        let Some(address) = address else { return false };
        let is_allowed = || plan_gateway(evaluator, profile).workload.iter().any(|rule| rule.admits(address, to.port));
        address.is_loopback() || (compiled.facts.dns.is_some() && is_allowed())
    };
    let is_lookup = match &to.host {
        Host::Pod { namespace, .. } => resolver_ports(&compiled.facts, Some(namespace)).contains(to.port),
        _ => PortSet::tcp_and_udp(sidecar_ports::GATEWAY_DNS).contains(to.port),
    };
    let external_domain = match &to.host {
        Host::Name(name) if !compiled.facts.is_cluster_name(name.as_str()) => Some(name.as_str()),
        _ => None,
    };
    if is_transparent && is_lookup {
        return Some(blocked("the gateway is the only resolver"));
    }
    if address.is_some_and(|address| upstream_proxy_region(profile).contains(address, to.port)) {
        return Some(blocked("the workload may not connect to the upstream proxy"));
    }
    let is_canary_port =
        profile.start_gate.is_on() && compiled.facts.dns.is_some() && canary_port::port().contains(to.port);
    let rule_keeps_canary_port = |namespace: &str, labels: &Labels| {
        let rules = evaluator.pod_rules().filter_map(|(_, rule)| Some((rule.pods()?, &rule.ports)));
        rules.filter(|(_, ports)| ports.contains(to.port)).any(|(pods, ports)| {
            let selects = pods.namespace.as_deref() == Some(namespace) && labels::selects(&pods.labels, labels);
            selects && !canary_port::is_closed_to_pods(compiled, pods, ports)
        })
    };
    Some(match (&to.host, external_domain) {
        (Host::Pod { namespace, labels }, _)
            if is_canary_port && !rule_keeps_canary_port(namespace, labels) && !is_direct() =>
        {
            blocked("the start gate needs that port closed")
        }
        (Host::Pod { .. }, _) if address.is_none() => GatewayPath::Direct,
        (_, Some(domain)) if is_transparent => through_listener(evaluator, domain, to.port),
        (_, Some(_)) if tcp_number(to.port).is_some() && !is_lookup => GatewayPath::Proxy,
        _ if is_direct() => GatewayPath::Direct,
        (Host::Pod { .. } | Host::Name(_), None) => blocked("the gateway does not connect to pods or Services"),
        _ if tcp_number(to.port).is_none() => blocked(ONLY_TCP),
        _ if is_lookup => blocked("the gateway does not forward lookups to other resolvers"),
        _ if is_transparent && compiled.claims().is_some() => {
            blocked("under `claims`, an IP address works only for a client that uses the gateway as its HTTP proxy")
        }
        _ if is_transparent && address.is_some_and(|address| is_allowed_until_expiry(evaluator, address, to.port)) => {
            blocked("an IP rule that expires works only for a client that uses the gateway as its HTTP proxy")
        }
        _ if is_transparent => blocked("only domains resolve to the gateway, and this is an IP address"),
        _ => GatewayPath::Proxy,
    })
}

fn blocked(reason: &str) -> GatewayPath {
    GatewayPath::Blocked(reason.to_owned())
}

fn is_allowed_until_expiry(evaluator: &Evaluator, address: IpAddr, port: Port) -> bool {
    let Basis::Rule(id) = evaluator.connect(address, port, &[]).basis else { return false };
    evaluator.rule(id).is_some_and(|rule| rule.expires.is_some())
}

fn tcp_number(port: Port) -> Option<u16> {
    match port.parts() {
        Some((Protocol::Tcp, number)) => Some(number),
        _ => None,
    }
}

fn through_listener(evaluator: &Evaluator, domain: &str, port: Port) -> GatewayPath {
    let Some(number) = tcp_number(port) else { return blocked(ONLY_TCP) };
    match evaluator.gateway_listeners().remove(&number) {
        Some(Listener::To(only)) if only.as_str() != domain => {
            blocked(&format!("the gateway forwards port {number} only to {only}"))
        }
        Some(listener) => GatewayPath::Listener(listener),
        None if evaluator.gateway_own_ports().contains(&number) => {
            blocked(&format!("the gateway reserves port {number} for itself"))
        }
        None => blocked(&format!("the gateway does not listen on port {number}")),
    }
}
