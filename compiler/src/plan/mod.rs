//! The planner: which rules each of a policy's two NetworkPolicies holds. It does no I/O.

mod blocks;
pub(crate) mod canary;
pub(crate) mod gateway;

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::{Action, AddressSet, Evaluator, PodSelector, Port, PortSet, Region, Target, Verdict};
use egress_tiers::Profile;

pub use blocks::{IpBlock, ip_blocks};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Peer {
    Pods(PodSelector),
    Addresses(IpBlock),
}

/// Never without a peer or a port: to Kubernetes, an empty list of either means everything.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EgressRule {
    pub to: Vec<Peer>,
    pub ports: PortSet,
}

impl EgressRule {
    /// Roughly how many lines of YAML it takes.
    pub(crate) fn lines(&self) -> usize {
        let peer = |peer: &Peer| if let Peer::Addresses(block) = peer { 2 + block.except.len() } else { 2 };
        let ports = if self.ports.is_all() { 0 } else { 1 + 2 * self.ports.port_ranges().count() };
        1 + ports + self.to.iter().map(peer).sum::<usize>()
    }

    /// Whether this rule lets a connection to an address through.
    pub fn admits(&self, address: IpAddr, port: Port) -> bool {
        let holds =
            |block: &IpBlock| block.cidr.contains(&address) && !block.except.iter().any(|hole| hole.contains(&address));
        self.ports.contains(port) && self.to.iter().any(|peer| matches!(peer, Peer::Addresses(block) if holds(block)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// For the policy's pods, with or without the sidecar.
    pub base: Vec<EgressRule>,
    /// For those that run the sidecar, which narrows these rules to the allowed names.
    pub names: Vec<EgressRule>,
}

type Part = (AddressSet, PortSet);

/// What is open with no lookup, and what only a check of the name may open. Denies are not yet taken out.
fn parts(evaluator: &Evaluator) -> (Vec<Part>, Vec<Part>) {
    let part = |(id, rule): (_, &egress_policy::Rule)| (evaluator.addresses(id), rule.ports.clone());
    let address_allows = evaluator
        .rules()
        .filter(|(_, rule)| rule.action == Action::Allow && matches!(rule.target, Target::Addresses { .. }));
    let mut base: Vec<Part> = address_allows.map(part).collect();
    let mut names: Vec<Part> = evaluator.live_name_allows().map(part).collect();
    let everything_public = (evaluator.public().clone(), PortSet::all());
    match evaluator.default_verdict() {
        Verdict::Allowed if !evaluator.denies_names() => base.push(everything_public),
        Verdict::Allowed | Verdict::WouldBlock => names.push(everything_public),
        Verdict::Blocked => {}
    }
    (base, names)
}

/// The plan of the sidecar layout.
pub fn plan(evaluator: &Evaluator, ip_block_except: bool) -> Plan {
    let (base, names) = parts(evaluator);
    let (base, names) = (less_denies(base, evaluator.denied()), less_denies(names, evaluator.denied()));
    let open_anyway = Region::from_parts(base.iter().cloned());
    Plan {
        base: [dns_rules(evaluator), pod_rules(evaluator), address_rules(base, &Region::default(), ip_block_except)]
            .concat(),
        names: address_rules(names, &open_anyway, ip_block_except),
    }
}

pub(crate) fn dns_rules(evaluator: &Evaluator) -> Vec<EgressRule> {
    let facts = &evaluator.compiled().facts;
    let pods = facts.dns_pods().into_iter().map(|pods| (Peer::Pods(pods.selector()), pods.ports()));
    let resolvers = facts.dns_addresses().map(|address| {
        (Peer::Addresses(IpBlock { cidr: address.into(), except: Vec::new() }), PortSet::tcp_and_udp(53))
    });
    by_ports(pods.chain(resolvers))
}

/// What opens the company's proxy, for the gateway or for pods with the sidecar.
pub(crate) fn upstream_rules(profile: &Profile) -> Vec<EgressRule> {
    let Some(proxy) = &profile.upstream_proxy else { return Vec::new() };
    let blocks = ip_blocks(&profile.facts.matched_by(&proxy.addresses), profile.ip_block_except);
    let peers = blocks.into_iter().map(Peer::Addresses).chain(proxy.pods.clone().map(Peer::Pods));
    by_ports(peers.map(|peer| (peer, PortSet::single(Port::tcp(proxy.port)))))
}

fn pod_rules(evaluator: &Evaluator) -> Vec<EgressRule> {
    by_ports(pod_ports(evaluator).into_iter().map(|(selector, ports)| (Peer::Pods(selector.clone()), ports)))
}

fn pod_ports(evaluator: &Evaluator) -> Vec<(&PodSelector, PortSet)> {
    let mut ports: BTreeMap<&PodSelector, Vec<&PortSet>> = BTreeMap::new();
    for (selector, rule) in evaluator.pod_rules().filter_map(|(_, rule)| Some((rule.pods()?, rule))) {
        ports.entry(selector).or_default().push(&rule.ports);
    }
    ports.into_iter().map(|(selector, ports)| (selector, PortSet::union_of(ports))).collect()
}

/// One rule for each set of ports, in the order of its first peer.
fn by_ports(peers: impl Iterator<Item = (Peer, PortSet)>) -> Vec<EgressRule> {
    let mut groups: BTreeMap<PortSet, (usize, Vec<Peer>)> = BTreeMap::new();
    for (position, (peer, ports)) in peers.enumerate() {
        groups.entry(ports).or_insert((position, Vec::new())).1.push(peer);
    }
    let ordered: BTreeMap<usize, EgressRule> =
        groups.into_iter().map(|(ports, (position, to))| (position, EgressRule { to, ports })).collect();
    ordered.into_values().collect()
}

/// NetworkPolicy has no deny, so each one is cut out of the allows: as a hole, or as the ports that are left.
fn less_denies(parts: Vec<Part>, denied: &Region) -> Vec<Part> {
    let left = merge(parts)
        .into_iter()
        .flat_map(|(addresses, ports)| Region::new(&addresses, &ports).subtract(denied).by_ports());
    merge(left.map(|(ports, addresses)| (addresses, ports)).collect())
}

/// Joins the parts with the same addresses, then those with the same ports.
fn merge(parts: Vec<Part>) -> Vec<Part> {
    let mut by_addresses: BTreeMap<AddressSet, Vec<PortSet>> = BTreeMap::new();
    for (addresses, ports) in parts {
        by_addresses.entry(addresses).or_default().push(ports);
    }
    let joined = by_addresses.into_iter().map(|(addresses, ports)| (addresses, PortSet::union_of(&ports)));
    Region::group(joined).into_iter().map(|(ports, addresses)| (addresses, ports)).collect()
}

/// The shorter of two ways to say the same: rules that may overlap, as people write them, or rules that do not.
fn address_rules(parts: Vec<Part>, open_anyway: &Region, ip_block_except: bool) -> Vec<EgressRule> {
    let wholly_open = Region::from_parts(parts.iter().filter(|(_, ports)| ports.is_all()).cloned()).union(open_anyway);
    let needed = |(addresses, ports): Part| {
        let others = if ports.is_all() { open_anyway } else { &wholly_open };
        let ranges = addresses
            .ranges()
            .iter()
            .copied()
            .filter(|range| !others.covers(&AddressSet::from_ranges([*range]), &ports));
        (AddressSet::from_ranges(ranges), ports)
    };
    let overlapping: Vec<Part> = parts.into_iter().map(needed).collect();
    let disjoint = Region::from_parts(overlapping.iter().cloned()).by_ports();
    let disjoint: Vec<Part> = disjoint.into_iter().map(|(ports, addresses)| (addresses, ports)).collect();
    let written = [overlapping, disjoint].map(|parts| {
        let expressible = parts
            .into_iter()
            .filter(|(addresses, ports)| !addresses.is_empty() && ports.port_ranges().next().is_some());
        let rule = |(addresses, ports): Part| EgressRule {
            to: ip_blocks(&addresses, ip_block_except).into_iter().map(Peer::Addresses).collect(),
            ports,
        };
        expressible.map(rule).collect::<Vec<_>>()
    });
    written.into_iter().min_by_key(|rules| rules.iter().map(EgressRule::lines).sum::<usize>()).unwrap_or_default()
}
