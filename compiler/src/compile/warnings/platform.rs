//! Warns about policies that are valid for Kubernetes, but that a platform's network does not enforce as intended.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Facts, IpFamilies, Protocol, address};
use egress_tiers::{Platform, Profile};
use ipnet::IpNet;

use crate::compile::plan::LayoutPlan;
use crate::compile::plan::ports::port_entries;
use crate::compile::plan::rules::Peer;

/// The number of ports or port ranges that the VPC CNI's agent stores for one IP range.
const VPC_CNI_PORTS: usize = 24;
pub(crate) const PORT_LIMIT_HELP: &str = "the VPC CNI supports 24 ports for each destination, and all \
    domain rules count as one destination; merge ports into ranges";

pub(crate) fn report(evaluator: &Evaluator, profile: &Profile, diagnostics: &mut Diagnostics) {
    let mut warnings = Vec::new();
    if let Some((peer, count)) = peers_over_port_limit(evaluator, profile).into_iter().max_by_key(|(_, count)| *count) {
        let message = format!("the NetworkPolicies list {count} ports for {peer}, and some of them will stay closed");
        warnings.push(Diagnostic::warning(Code::CniLimit, message).help(PORT_LIMIT_HELP));
    }
    if is_eks(profile) && opens_the_vpc(evaluator) {
        let message = "a VPC's IPv6 addresses are public, so this opens the cluster's own pods and nodes";
        let help =
            "in the profile, put the VPC's IPv6 range in `podCidrs`; on an IPv4 cluster, set `ipFamilies: [IPv4]`";
        warnings.push(Diagnostic::warning(Code::UnprotectedRange, message).help(help));
    }
    let policy = &evaluator.compiled().policy.location;
    for warning in warnings {
        // A tier that is compiled without a policy has no source file to point at.
        diagnostics.push(if policy.source.text().is_empty() { warning } else { warning.at(policy, "in this policy") });
    }
}

fn is_eks(profile: &Profile) -> bool {
    profile.platform == Platform::Eks && profile.facts.dns.is_some()
}

/// Returns whether a policy opens the VPC's own IPv6 range, which is public. Domain rules count only if the profile
/// says that the cluster is IPv6, because someone must first point a domain at the VPC.
fn opens_the_vpc(evaluator: &Evaluator) -> bool {
    let facts = &evaluator.compiled().facts;
    // These IPv6 addresses are public under every profile.
    let global = Facts::default().public().intersect(&IpFamilies::Ipv6.addresses());
    let is_vpc = |range: &IpNet| range.prefix_len() <= 64 && global.contains(range.addr());
    if facts.pod_cidrs.iter().chain(&facts.protected_cidrs).any(is_vpc) {
        return false;
    }
    let mut open = evaluator.open().union(&evaluator.audited());
    if facts.ip_families == IpFamilies::Ipv6 {
        open = open.union(&evaluator.name_region(evaluator.live_name_allows().map(|(id, _)| id)));
    }
    // An open range that is smaller than a provider's allocation was chosen deliberately.
    open.addresses().intersect(&global).networks().iter().any(|range| range.prefix_len() < 32)
}

/// Returns each destination that has more ports than the CNI supports, with its number of ports.
pub(crate) fn peers_over_port_limit(evaluator: &Evaluator, profile: &Profile) -> BTreeMap<String, usize> {
    type Ports = BTreeSet<(Protocol, u16, u16)>;
    if !is_eks(profile) {
        return BTreeMap::new();
    }
    let plan = LayoutPlan::new(evaluator, profile);
    let (mut blocks, mut port_counts) = (BTreeMap::<IpNet, Ports>::new(), BTreeMap::new());
    for rule in plan.rule_lists().into_iter().flatten().filter(|rule| !rule.ports.is_all()) {
        let ports: Ports = port_entries(&rule.ports).map(|range| (range.protocol, range.first, range.last)).collect();
        for peer in &rule.to {
            match peer {
                Peer::Addresses(block) => blocks.entry(block.cidr).or_default().extend(&ports),
                Peer::Pods(pods) => {
                    port_counts.insert(pods.to_string(), ports.len());
                }
            }
        }
    }
    // The agent matches the longest prefix, so a range also stores the ports of every range that contains it.
    for cidr in blocks.keys() {
        let enclosing = std::iter::successors(Some(*cidr), IpNet::supernet).filter_map(|range| blocks.get(&range));
        port_counts.insert(address::show(cidr), enclosing.flatten().collect::<BTreeSet<_>>().len());
    }
    port_counts.retain(|_, count| *count > VPC_CNI_PORTS);
    port_counts
}
