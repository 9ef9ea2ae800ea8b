//! Plans the sidecar layout: what a policy's pods may always reach, and what they may reach only with the sidecar.

use egress_policy::{Evaluator, Region};
use egress_tiers::Profile;

use super::rules::{
    AllowedTraffic, EgressRule, Peer, address_rules, dns_rules, group_by_ports, pod_ports, subtract_denies,
    upstream_proxy_rules,
};

/// The rules of a policy's two NetworkPolicies in the sidecar layout.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The rules for all of the policy's pods, whether or not they run the sidecar.
    pub base: Vec<EgressRule>,
    /// The rules for pods that run the sidecar, which narrows them to the allowed domains, and to the rules that have
    /// not expired.
    pub names: Vec<EgressRule>,
}

/// Plans a policy in the sidecar layout. If `ip_block_except` is false, no `ipBlock` has an `except`.
pub fn plan(evaluator: &Evaluator, ip_block_except: bool) -> Plan {
    let allowed = AllowedTraffic::of(evaluator);
    let direct = subtract_denies(allowed.direct, evaluator.denied());
    let filtered = subtract_denies(allowed.filtered, evaluator.denied());
    let already_open = Region::from_parts(direct.iter().cloned());
    let to_pods = pod_ports(evaluator).into_iter().map(|(selector, ports)| (Peer::Pods(selector.clone()), ports));
    let to_addresses = address_rules(direct, &Region::default(), ip_block_except);
    Plan {
        base: [dns_rules(evaluator), group_by_ports(to_pods), to_addresses].concat(),
        names: address_rules(filtered, &already_open, ip_block_except),
    }
}

/// Like [`plan`], and also lets pods with the sidecar reach the profile's upstream proxy.
pub(crate) fn plan_sidecar(evaluator: &Evaluator, profile: &Profile) -> Plan {
    let mut plan = plan(evaluator, profile.ip_block_except);
    plan.names.extend(upstream_proxy_rules(profile));
    plan
}
