//! Plans the gateway layout: what a policy's pods may reach directly, and what only their gateway may reach.

use egress_policy::sidecar_ports::{GATEWAY_DNS, PROXY};
use egress_policy::{CompiledPolicy, Evaluator, Facts, PodSelector, PortSet, Region};
use egress_tiers::Profile;

use super::canary_port;
use super::ports::{all_tcp, tcp_ports};
use super::rules::{
    AddressesAndPorts, AllowedTraffic, EgressRule, Peer, address_rules, dns_rules, group_by_ports, pod_ports,
    subtract_denies, upstream_proxy_rules,
};
use crate::spec::names::gateway_labels;

pub(crate) struct GatewayPlan {
    /// The egress rules of the policy's pods.
    pub workload: Vec<EgressRule>,
    /// The egress rules of the gateway's pods. The gateway narrows them to the allowed domains.
    pub gateway: Vec<EgressRule>,
    /// The ports on which the gateway accepts the policy's pods. They include the canary port, which the egress rules
    /// of those pods close.
    pub ingress_ports: PortSet,
}

/// Returns port 53, and the ports of the cluster's DNS pods if they are in this namespace.
pub(crate) fn resolver_ports(facts: &Facts, namespace: Option<&str>) -> PortSet {
    let in_namespace = facts.dns_pods().into_iter().filter(|pods| Some(pods.namespace.as_str()) == namespace);
    in_namespace.fold(PortSet::tcp_and_udp(GATEWAY_DNS), |ports, pods| ports.union(&pods.ports()))
}

pub(crate) fn plan_gateway(evaluator: &Evaluator, profile: &Profile) -> GatewayPlan {
    let compiled = evaluator.compiled();
    let AllowedTraffic { direct, filtered } = AllowedTraffic::of(evaluator);
    let rules = |parts: Vec<AddressesAndPorts>, closed: &Region| {
        address_rules(subtract_denies(parts, closed), &Region::default(), profile.ip_block_except)
    };
    // In this layout there is no sidecar to block these destinations, so the NetworkPolicy must.
    let mut closed = evaluator.closed_after_expiry().union(&upstream_proxy_region(profile));
    if profile.start_gate.is_on() {
        closed = closed.union(&canary_port::closed_region(evaluator));
    }
    let mut ports = tcp_ports([PROXY]);
    let mut workload = match compiled.gateway_address() {
        None => [dns_rules(evaluator), pod_rules(evaluator, profile), rules(direct.clone(), &closed)].concat(),
        Some(_) => {
            ports = ports.union(&PortSet::tcp_and_udp(GATEWAY_DNS));
            ports = ports.union(&tcp_ports(evaluator.gateway_listeners().into_keys()));
            [pod_rules(evaluator, profile), rules(direct.clone(), &closed.union(&resolver_region(evaluator)))].concat()
        }
    };
    let gateway_pods = PodSelector { namespace: None, labels: gateway_labels(compiled.name()) };
    workload.insert(0, EgressRule { to: vec![Peer::Pods(gateway_pods)], ports: ports.clone() });

    let proxied = direct.into_iter().chain(filtered).map(|(addresses, ports)| (addresses, ports.intersect(&all_tcp())));
    let gateway_to_servers = match profile.upstream_proxy {
        Some(_) => upstream_proxy_rules(profile),
        None => rules(proxied.collect(), evaluator.denied()),
    };
    // No deny is subtracted from these, because the gateway connects to the API server for itself, and never for a client.
    let to_api_server = address_rules(api_server(compiled, profile), &Region::default(), profile.ip_block_except);
    let gateway = [dns_rules(evaluator), to_api_server, gateway_to_servers].concat();
    if profile.start_gate.is_on() {
        ports = ports.union(&canary_port::port());
    }
    GatewayPlan { workload, gateway, ingress_ports: ports }
}

/// Returns the API server's endpoints, if the gateway watches pods.
fn api_server(policy: &CompiledPolicy, profile: &Profile) -> Vec<AddressesAndPorts> {
    let endpoints =
        profile.api_server.iter().filter(|_| policy.claims().is_some()).flat_map(|server| &server.endpoints);
    let parts = endpoints.map(|(range, port)| (policy.facts.matched_by([range]), tcp_ports([*port])));
    Region::from_parts(parts).by_ports().into_iter().map(|(ports, addresses)| (addresses, ports)).collect()
}

fn pod_rules(evaluator: &Evaluator, profile: &Profile) -> Vec<EgressRule> {
    let open = pod_ports(evaluator).into_iter().map(|(pods, ports)| {
        let mut closed = bypass_ports(evaluator.compiled(), profile, pods);
        if profile.start_gate.is_on() && canary_port::is_closed_to_pods(evaluator.compiled(), pods, &ports) {
            closed = closed.union(&canary_port::port());
        }
        (Peer::Pods(pods.clone()), ports.subtract(&closed))
    });
    group_by_ports(open.filter(|(_, ports)| ports.port_ranges().next().is_some()))
}

/// Returns the ports on which a pod rule could bypass the gateway, by reaching another resolver or the upstream proxy.
fn bypass_ports(policy: &CompiledPolicy, profile: &Profile, pods: &PodSelector) -> PortSet {
    let namespace = pods.namespace.as_deref().or(policy.namespace());
    let mut closed = PortSet::default();
    if policy.gateway_address().is_some() {
        closed = resolver_ports(&policy.facts, namespace);
    }
    let may_select = |proxy_pods: &PodSelector| {
        let agrees = |(key, value)| proxy_pods.labels.get(key).is_none_or(|other| other == value);
        namespace.is_none_or(|namespace| proxy_pods.namespace.as_deref() == Some(namespace))
            && pods.labels.iter().all(agrees)
    };
    match &profile.upstream_proxy {
        Some(proxy) if proxy.pods.as_ref().is_some_and(may_select) => closed.union(&tcp_ports([proxy.port])),
        _ => closed,
    }
}

/// Returns port 53 on every address, and the ports of the DNS pods on every address that a pod may have.
fn resolver_region(evaluator: &Evaluator) -> Region {
    let facts = &evaluator.compiled().facts;
    let (everywhere, pods) = (facts.ip_families.addresses(), canary_port::pod_addresses(facts));
    let on_pods = facts.dns_pods().into_iter().map(|dns| (pods.clone(), dns.ports()));
    Region::from_parts(on_pods.chain([(everywhere, PortSet::tcp_and_udp(GATEWAY_DNS))]))
}

/// Returns the addresses and the port of the upstream proxy.
pub(crate) fn upstream_proxy_region(profile: &Profile) -> Region {
    let Some(proxy) = &profile.upstream_proxy else { return Region::default() };
    Region::new(&profile.facts.matched_by(&proxy.addresses), &tcp_ports([proxy.port]))
}
