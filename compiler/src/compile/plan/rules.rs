//! Defines the egress rules of a NetworkPolicy, and translates each kind of policy rule into them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::{Action, AddressSet, Evaluator, PodSelector, Port, PortSet, Region, Target, Verdict};
use egress_tiers::Profile;

use super::blocks::{IpBlock, ip_blocks};

/// One entry of an egress rule's `to`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Peer {
    Pods(PodSelector),
    Addresses(IpBlock),
}

/// One egress rule. It always has a peer and a port, because to Kubernetes an empty list of either means everything.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EgressRule {
    pub to: Vec<Peer>,
    pub ports: PortSet,
}

impl EgressRule {
    /// Returns roughly how many lines of YAML the rule takes.
    pub(crate) fn estimated_lines(&self) -> usize {
        let peer = |peer: &Peer| if let Peer::Addresses(block) = peer { 2 + block.except.len() } else { 2 };
        let ports = if self.ports.is_all() { 0 } else { 1 + 2 * self.ports.port_ranges().count() };
        1 + ports + self.to.iter().map(peer).sum::<usize>()
    }

    /// Returns whether this rule allows a connection to an IP address and a port.
    pub fn admits(&self, address: IpAddr, port: Port) -> bool {
        let contains_address =
            |block: &IpBlock| block.cidr.contains(&address) && !block.except.iter().any(|hole| hole.contains(&address));
        self.ports.contains(port)
            && self.to.iter().any(|peer| matches!(peer, Peer::Addresses(block) if contains_address(block)))
    }
}

/// A set of IP addresses and the ports that are allowed on them. It is one part of what a policy allows.
pub(super) type AddressesAndPorts = (AddressSet, PortSet);

/// What a policy allows, before its denies are subtracted.
pub(super) struct AllowedTraffic {
    /// These are allowed without a DNS lookup.
    pub direct: Vec<AddressesAndPorts>,
    /// These are allowed only after the sidecar or the gateway has checked the domain, that the rule has not
    /// expired, and that the pod's claim includes it.
    pub filtered: Vec<AddressesAndPorts>,
}

impl AllowedTraffic {
    pub fn of(evaluator: &Evaluator) -> Self {
        let part = |(id, rule): (_, &egress_policy::Rule)| (evaluator.addresses(id), rule.ports.clone());
        let address_allows = evaluator
            .rules()
            .filter(|(_, rule)| rule.action == Action::Allow && matches!(rule.target, Target::Addresses { .. }));
        // A NetworkPolicy has no clock and knows no claim, so a rule that depends on either must open nothing by itself.
        let compiled = evaluator.compiled();
        let (conditional, permanent): (Vec<_>, Vec<_>) =
            address_allows.partition(|(_, rule)| compiled.needs_filter(rule));
        let mut direct: Vec<AddressesAndPorts> = permanent.into_iter().map(part).collect();
        let mut filtered: Vec<AddressesAndPorts> = evaluator.live_name_allows().chain(conditional).map(part).collect();
        let everything_public = (evaluator.public().clone(), PortSet::all());
        // Default allow opens public addresses directly, unless a domain is denied or a claim may narrow it, which
        // only the sidecar or the gateway can enforce.
        match evaluator.default_verdict() {
            Verdict::Allowed if !evaluator.denies_names() && compiled.claims().is_none() => {
                direct.push(everything_public)
            }
            Verdict::Allowed | Verdict::WouldBlock => filtered.push(everything_public),
            Verdict::Blocked => {}
        }
        Self { direct, filtered }
    }
}

/// Returns the rules that allow the cluster's DNS pods and resolvers.
pub(crate) fn dns_rules(evaluator: &Evaluator) -> Vec<EgressRule> {
    let facts = &evaluator.compiled().facts;
    let pods = facts.dns_pods().into_iter().map(|pods| (Peer::Pods(pods.selector()), pods.ports()));
    let resolvers = facts.dns_addresses().map(|address| {
        (Peer::Addresses(IpBlock { cidr: address.into(), except: Vec::new() }), PortSet::tcp_and_udp(53))
    });
    group_by_ports(pods.chain(resolvers))
}

/// Returns the rules that allow the upstream proxy, for the gateway or for pods with the sidecar.
pub(crate) fn upstream_proxy_rules(profile: &Profile) -> Vec<EgressRule> {
    let Some(proxy) = &profile.upstream_proxy else { return Vec::new() };
    let blocks = ip_blocks(&profile.facts.matched_by(&proxy.addresses), profile.ip_block_except);
    let peers = blocks.into_iter().map(Peer::Addresses).chain(proxy.pods.clone().map(Peer::Pods));
    group_by_ports(peers.map(|peer| (peer, PortSet::single(Port::tcp(proxy.port)))))
}

/// Returns each pod selector of the policy's rules once, with all the ports that are allowed for it.
pub(super) fn pod_ports(evaluator: &Evaluator) -> Vec<(&PodSelector, PortSet)> {
    let mut ports: BTreeMap<&PodSelector, Vec<&PortSet>> = BTreeMap::new();
    for (selector, rule) in evaluator.pod_rules().filter_map(|(_, rule)| Some((rule.pods()?, rule))) {
        ports.entry(selector).or_default().push(&rule.ports);
    }
    ports.into_iter().map(|(selector, ports)| (selector, PortSet::union_of(ports))).collect()
}

/// Builds one rule for each distinct set of ports. The rules are in the order of their first peers.
pub(super) fn group_by_ports(peers: impl Iterator<Item = (Peer, PortSet)>) -> Vec<EgressRule> {
    let mut groups: BTreeMap<PortSet, (usize, Vec<Peer>)> = BTreeMap::new();
    for (position, (peer, ports)) in peers.enumerate() {
        groups.entry(ports).or_insert((position, Vec::new())).1.push(peer);
    }
    let ordered: BTreeMap<usize, EgressRule> =
        groups.into_iter().map(|(ports, (position, to))| (position, EgressRule { to, ports })).collect();
    ordered.into_values().collect()
}

/// NetworkPolicy cannot deny, so each deny is subtracted from the allows. That leaves an `except`, or fewer ports.
pub(super) fn subtract_denies(parts: Vec<AddressesAndPorts>, denied: &Region) -> Vec<AddressesAndPorts> {
    let remaining = merge_parts(parts)
        .into_iter()
        .flat_map(|(addresses, ports)| Region::new(&addresses, &ports).subtract(denied).by_ports());
    merge_parts(remaining.map(|(ports, addresses)| (addresses, ports)).collect())
}

/// Merges the parts that have the same addresses, and then those that have the same ports.
fn merge_parts(parts: Vec<AddressesAndPorts>) -> Vec<AddressesAndPorts> {
    let mut by_addresses: BTreeMap<AddressSet, Vec<PortSet>> = BTreeMap::new();
    for (addresses, ports) in parts {
        by_addresses.entry(addresses).or_default().push(ports);
    }
    let joined = by_addresses.into_iter().map(|(addresses, ports)| (addresses, PortSet::union_of(&ports)));
    Region::group(joined).into_iter().map(|(ports, addresses)| (addresses, ports)).collect()
}

/// Builds the rules for `parts`, omitting what is `already_open`. It tries two equivalent forms and returns the
/// shorter: rules that may overlap, as people write them, and rules that do not.
pub(super) fn address_rules(
    parts: Vec<AddressesAndPorts>,
    already_open: &Region,
    ip_block_except: bool,
) -> Vec<EgressRule> {
    let open_on_all_ports =
        Region::from_parts(parts.iter().filter(|(_, ports)| ports.is_all()).cloned()).union(already_open);
    let without_open_ranges = |(addresses, ports): AddressesAndPorts| {
        let open_elsewhere = if ports.is_all() { already_open } else { &open_on_all_ports };
        let ranges = addresses
            .ranges()
            .iter()
            .copied()
            .filter(|range| !open_elsewhere.covers(&AddressSet::from_ranges([*range]), &ports));
        (AddressSet::from_ranges(ranges), ports)
    };
    let overlapping: Vec<AddressesAndPorts> = parts.into_iter().map(without_open_ranges).collect();
    let disjoint = Region::from_parts(overlapping.iter().cloned()).by_ports();
    let disjoint: Vec<AddressesAndPorts> = disjoint.into_iter().map(|(ports, addresses)| (addresses, ports)).collect();
    let candidates = [overlapping, disjoint].map(|parts| {
        let non_empty = parts
            .into_iter()
            .filter(|(addresses, ports)| !addresses.is_empty() && ports.port_ranges().next().is_some());
        let rule = |(addresses, ports): AddressesAndPorts| EgressRule {
            to: ip_blocks(&addresses, ip_block_except).into_iter().map(Peer::Addresses).collect(),
            ports,
        };
        non_empty.map(rule).collect::<Vec<_>>()
    });
    candidates
        .into_iter()
        .min_by_key(|rules| rules.iter().map(EgressRule::estimated_lines).sum::<usize>())
        .unwrap_or_default()
}
