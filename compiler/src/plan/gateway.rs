//! Plans the gateway layout: what the workload reaches by itself, and what only its gateway may.

use egress_policy::sidecar_ports::{GATEWAY_DNS, PROXY};
use egress_policy::{CompiledPolicy, Evaluator, Facts, Labels, PodSelector, Port, PortSet, Region};
use egress_tiers::Profile;

use super::{
    EgressRule, Part, Peer, address_rules, by_ports, canary, dns_rules, less_denies, parts, pod_ports, upstream_rules,
};
use crate::render::GATEWAY_LABEL;

pub(crate) struct GatewayPlan {
    /// For the policy's pods.
    pub workload: Vec<EgressRule>,
    /// For the gateway's pods, which narrow these rules to the allowed names.
    pub gateway: Vec<EgressRule>,
    /// Where the gateway admits the policy's pods. Their own rules close the canary among these ports.
    pub ports: PortSet,
}

pub(crate) fn gateway_labels(policy: &str) -> Labels {
    Labels::from([(GATEWAY_LABEL.to_owned(), policy.to_owned())])
}

pub(crate) fn tcp_ports(numbers: impl IntoIterator<Item = u16>) -> PortSet {
    PortSet::from_ranges(numbers.into_iter().map(|number| (Port::tcp(number), Port::tcp(number))))
}

pub(crate) fn all_tcp() -> PortSet {
    PortSet::from_ranges([(Port::tcp(1), Port::tcp(u16::MAX))])
}

/// Port 53, and the ports of the cluster's resolvers that are in this namespace.
pub(crate) fn resolver_ports(facts: &Facts, namespace: Option<&str>) -> PortSet {
    let here = facts.dns_pods().into_iter().filter(|pods| Some(pods.namespace.as_str()) == namespace);
    here.fold(PortSet::tcp_and_udp(GATEWAY_DNS), |ports, pods| ports.union(&pods.ports()))
}

pub(crate) fn plan_gateway(evaluator: &Evaluator, profile: &Profile) -> GatewayPlan {
    let compiled = evaluator.compiled();
    let (direct, by_name) = parts(evaluator);
    let rules = |parts: Vec<Part>, closed: &Region| {
        address_rules(less_denies(parts, closed), &Region::default(), profile.ip_block_except)
    };
    // No sidecar closes these here, so the NetworkPolicy must.
    let mut closed = evaluator.closed().union(&upstream_region(profile));
    if profile.start_gate.is_on() {
        closed = closed.union(&canary::closed_addresses(evaluator));
    }
    let mut ports = tcp_ports([PROXY]);
    let mut workload = match compiled.gateway_address() {
        None => [dns_rules(evaluator), pod_rules(evaluator, profile), rules(direct.clone(), &closed)].concat(),
        Some(_) => {
            ports = ports.union(&PortSet::tcp_and_udp(GATEWAY_DNS));
            ports = ports.union(&tcp_ports(evaluator.gateway_listeners().into_keys()));
            [pod_rules(evaluator, profile), rules(direct.clone(), &closed.union(&resolvers(evaluator)))].concat()
        }
    };
    let gateway_pods = PodSelector { namespace: None, labels: gateway_labels(compiled.name()) };
    workload.insert(0, EgressRule { to: vec![Peer::Pods(gateway_pods)], ports: ports.clone() });

    let carried = direct.into_iter().chain(by_name).map(|(addresses, ports)| (addresses, ports.intersect(&all_tcp())));
    let way_on = match profile.upstream_proxy {
        Some(_) => upstream_rules(profile),
        None => rules(carried.collect(), evaluator.denied()),
    };
    let gateway = [dns_rules(evaluator), way_on].concat();
    if profile.start_gate.is_on() {
        ports = ports.union(&canary::port());
    }
    GatewayPlan { workload, gateway, ports }
}

fn pod_rules(evaluator: &Evaluator, profile: &Profile) -> Vec<EgressRule> {
    let open = pod_ports(evaluator).into_iter().map(|(pods, ports)| {
        let mut closed = closed_to_pods(evaluator.compiled(), profile, pods);
        if profile.start_gate.is_on() && canary::is_closed_to_pods(evaluator.compiled(), pods, &ports) {
            closed = closed.union(&canary::port());
        }
        (Peer::Pods(pods.clone()), ports.subtract(&closed))
    });
    by_ports(open.filter(|(_, ports)| ports.port_ranges().next().is_some()))
}

/// The ports on which a pod rule could lead round the gateway: to another resolver, or to the company's proxy.
fn closed_to_pods(policy: &CompiledPolicy, profile: &Profile, pods: &PodSelector) -> PortSet {
    let namespace = pods.namespace.as_deref().or(policy.namespace());
    let mut closed = PortSet::default();
    if policy.gateway_address().is_some() {
        closed = resolver_ports(&policy.facts, namespace);
    }
    let may_select = |theirs: &PodSelector| {
        let agrees = |(key, value)| theirs.labels.get(key).is_none_or(|theirs| theirs == value);
        namespace.is_none_or(|ours| theirs.namespace.as_deref() == Some(ours)) && pods.labels.iter().all(agrees)
    };
    match &profile.upstream_proxy {
        Some(proxy) if proxy.pods.as_ref().is_some_and(may_select) => closed.union(&tcp_ports([proxy.port])),
        _ => closed,
    }
}

/// Port 53 everywhere, and the DNS pods' own ports wherever a pod may be.
fn resolvers(evaluator: &Evaluator) -> Region {
    let facts = &evaluator.compiled().facts;
    let (everywhere, pods) = (facts.ip_families.addresses(), canary::pod_addresses(facts));
    let on_pods = facts.dns_pods().into_iter().map(|dns| (pods.clone(), dns.ports()));
    Region::from_parts(on_pods.chain([(everywhere, PortSet::tcp_and_udp(GATEWAY_DNS))]))
}

/// Where the company's proxy listens.
pub(crate) fn upstream_region(profile: &Profile) -> Region {
    let Some(proxy) = &profile.upstream_proxy else { return Region::default() };
    Region::new(&profile.facts.matched_by(&proxy.addresses), &tcp_ports([proxy.port]))
}
