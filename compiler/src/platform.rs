//! Warnings about policies that are sound in Kubernetes' terms, and that a platform's own network does not carry out.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Facts, IpFamilies, Protocol, address};
use egress_tiers::{Platform, Profile};
use ipnet::IpNet;

use crate::layout;
use crate::plan::gateway::plan_gateway;
use crate::plan::{Peer, plan};
use crate::render::written_ports;

/// How many ports or port ranges the VPC CNI's agent keeps for one range of addresses.
const VPC_CNI_PORTS: usize = 24;
pub(crate) const PORT_LIMIT_HELP: &str =
    "the VPC CNI keeps 24 ports for one destination, and name rules all share theirs; merge ports into ranges";

pub(crate) fn check(evaluator: &Evaluator, profile: &Profile, diagnostics: &mut Diagnostics) {
    let mut warnings = Vec::new();
    if let Some((peer, count)) = crowded_peers(evaluator, profile).into_iter().max_by_key(|(_, count)| *count) {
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
        // A bare tier is in no file.
        diagnostics.push(if policy.source.text().is_empty() { warning } else { warning.at(policy, "in this policy") });
    }
}

fn is_eks(profile: &Profile) -> bool {
    profile.platform == Platform::Eks && profile.facts.dns.is_some()
}

/// Names count only where the profile says that the cluster is IPv6: a name has to be pointed at the VPC first.
fn opens_the_vpc(evaluator: &Evaluator) -> bool {
    let facts = &evaluator.compiled().facts;
    // The IPv6 addresses that are public whatever a profile says.
    let global = Facts::default().public().intersect(&IpFamilies::Ipv6.addresses());
    let is_vpc = |range: &IpNet| range.prefix_len() <= 64 && global.contains(range.addr());
    if facts.pod_cidrs.iter().chain(&facts.protected_cidrs).any(is_vpc) {
        return false;
    }
    let mut open = evaluator.open().union(&evaluator.audited());
    if facts.ip_families == IpFamilies::Ipv6 {
        open = open.union(&evaluator.name_region(evaluator.live_name_allows().map(|(id, _)| id)));
    }
    // An open range that is narrower than a provider's is one that somebody chose.
    open.addresses().intersect(&global).networks().iter().any(|range| range.prefix_len() < 32)
}

/// Each destination that has more ports than the CNI keeps, with how many.
pub(crate) fn crowded_peers(evaluator: &Evaluator, profile: &Profile) -> BTreeMap<String, usize> {
    type Ports = BTreeSet<(Protocol, u16, u16)>;
    if !is_eks(profile) {
        return BTreeMap::new();
    }
    let rules = if layout::is_gateway(evaluator.compiled()) {
        let plan = plan_gateway(evaluator, profile);
        [plan.workload, plan.gateway].concat()
    } else {
        let plan = plan(evaluator, profile.ip_block_except);
        [plan.base, plan.names].concat()
    };
    let (mut blocks, mut crowded) = (BTreeMap::<IpNet, Ports>::new(), BTreeMap::new());
    for rule in rules.iter().filter(|rule| !rule.ports.is_all()) {
        let ports: Ports = written_ports(&rule.ports).map(|range| (range.protocol, range.first, range.last)).collect();
        for peer in &rule.to {
            match peer {
                Peer::Addresses(block) => blocks.entry(block.cidr).or_default().extend(&ports),
                Peer::Pods(pods) => {
                    crowded.insert(pods.to_string(), ports.len());
                }
            }
        }
    }
    // The agent matches the longest prefix, so a range also holds the ports of the ranges around it.
    for cidr in blocks.keys() {
        let around = std::iter::successors(Some(*cidr), IpNet::supernet).filter_map(|range| blocks.get(&range));
        crowded.insert(address::show(cidr), around.flatten().collect::<BTreeSet<_>>().len());
    }
    crowded.retain(|_, count| *count > VPC_CNI_PORTS);
    crowded
}
