//! Checks each pod against the NetworkPolicies that select it.

use std::collections::BTreeMap;

use super::finding::Finding;
use super::network_policy::NetworkPolicy;
use super::pod_faults::Pod;
use super::widening::widens;
use crate::spec::names::{GATEWAY_LABEL, SIDECAR_LABEL, object_name};
use crate::spec::owner::Owner;

pub(super) fn findings(pods: &[Pod], policies: &[NetworkPolicy]) -> Vec<Finding> {
    let mut findings = Vec::new();
    // The same NetworkPolicies select all replicas of a workload, so each combination of them is compared only once.
    let mut widening_by_combination = BTreeMap::new();
    // A NetworkPolicy "widens" a policy if it selects the same pods and allows more. It is reported once, with those
    // pods.
    let mut pods_by_widening_policy: BTreeMap<_, (&NetworkPolicy, Vec<&str>)> = BTreeMap::new();
    for pod in pods {
        findings.extend(pod.faults.iter().map(|(check, message)| pod.finding(check, message)));
        let selecting: Vec<&NetworkPolicy> = policies.iter().filter(|policy| policy.selects(pod)).collect();
        if pod.host_network {
            findings.push(pod.finding("unprotected", "is on the node's network, where NetworkPolicy does not apply"));
        } else if selecting.is_empty() {
            findings.push(pod.finding("unprotected", "no NetworkPolicy limits its egress"));
        } else if let Some(name) = policy_without_network_policy(pod, &selecting) {
            let others: Vec<&str> = selecting.iter().map(|policy| policy.name.as_str()).collect();
            let message = format!("no NetworkPolicy of the policy {name} selects it, only {}", others.join(", "));
            findings.push(pod.finding("unprotected", message));
        } else if let Some((owner, owner_description)) = intended_owner(pod, &selecting) {
            findings.extend(selecting.iter().filter_map(|policy| missing_sidecar_finding(pod, policy, policies)));
            let names: Vec<&str> = selecting.iter().map(|policy| policy.name.as_str()).collect();
            for other in widening_by_combination
                .entry((&pod.namespace, owner, names))
                .or_insert_with(|| widening_policies(&selecting, owner))
            {
                let key = (&other.namespace, &other.name, owner_description.clone());
                pods_by_widening_policy.entry(key).or_insert((other, Vec::new())).1.push(&pod.name);
            }
        }
    }
    for ((_, _, owner_description), (other, pods)) in pods_by_widening_policy {
        let other_pods = if pods.len() > 1 { format!(" and {} more", pods.len() - 1) } else { String::new() };
        let message = |first| format!("allows more than {owner_description} does, for pod/{first}{other_pods}");
        findings.extend(pods.first().map(|first| other.finding("widened", message(first))));
    }
    findings
}

/// Returns the policy that a pod's sidecar enforces, if none of our NetworkPolicies selects the pod.
fn policy_without_network_policy<'a>(pod: &'a Pod, selecting: &[&NetworkPolicy]) -> Option<&'a String> {
    pod.labels.get(SIDECAR_LABEL).filter(|_| selecting.iter().all(|policy| policy.owner == Owner::Foreign))
}

/// Reports a pod that `policy` selects if that policy has domain rules, and the pod is neither a sidecar's nor a
/// gateway's.
fn missing_sidecar_finding(pod: &Pod, policy: &NetworkPolicy, all_policies: &[NetworkPolicy]) -> Option<Finding> {
    let Owner::Policy(name) = &policy.owner else { return None };
    let has_domain_rules = |other: &NetworkPolicy| {
        other.namespace == policy.namespace && other.name == object_name(name) + "-names" && !other.rules.is_empty()
    };
    let message = format!("the policy {name} has domain rules, which do not work without its sidecar");
    let enforces_domains = [SIDECAR_LABEL, GATEWAY_LABEL].iter().any(|label| pod.labels.get(*label) == Some(name));
    (!enforces_domains && all_policies.iter().any(has_domain_rules)).then(|| pod.finding("needs-sidecar", message))
}

/// Returns the policy or the tier that was meant to apply to a pod, and its description for a message.
fn intended_owner<'a>(pod: &Pod, selecting: &[&'a NetworkPolicy]) -> Option<(&'a Owner, String)> {
    let by_label = pod.labels.get(SIDECAR_LABEL).or(pod.labels.get(GATEWAY_LABEL)).cloned().map(Owner::Policy);
    let owners = selecting.iter().map(|policy| &policy.owner);
    let owner = owners.min_by_key(|owner| (Some(*owner) != by_label.as_ref(), *owner))?;
    match owner {
        Owner::Policy(name) => Some((owner, format!("the policy {name}"))),
        Owner::Tier(name) => Some((owner, format!("the tier {name}"))),
        Owner::Foreign => None,
    }
}

/// Returns those of a pod's NetworkPolicies that allow more than the ones of its intended policy or tier.
fn widening_policies<'a>(selecting: &[&'a NetworkPolicy], intended_owner: &Owner) -> Vec<&'a NetworkPolicy> {
    let (intended, others): (Vec<&NetworkPolicy>, Vec<_>) =
        selecting.iter().partition(|policy| policy.owner == *intended_owner);
    others.into_iter().filter(|other| widens(other, &intended)).collect()
}
