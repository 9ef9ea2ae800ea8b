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
    let mut compared = BTreeMap::new();
    let mut widened_for: BTreeMap<_, (&NetworkPolicy, Vec<&str>)> = BTreeMap::new();
    for pod in pods {
        findings.extend(pod.faults.iter().map(|(check, message)| pod.finding(check, message)));
        let selecting: Vec<&NetworkPolicy> = policies.iter().filter(|policy| policy.selects(pod)).collect();
        if pod.host_network {
            findings.push(pod.finding("unprotected", "is on the node's network, where NetworkPolicy does not apply"));
        } else if selecting.is_empty() {
            findings.push(pod.finding("unprotected", "no NetworkPolicy limits its egress"));
        } else if let Some(name) = missing_policy(pod, &selecting) {
            let others: Vec<&str> = selecting.iter().map(|policy| policy.name.as_str()).collect();
            let message = format!("no NetworkPolicy of the policy {name} selects it, only {}", others.join(", "));
            findings.push(pod.finding("unprotected", message));
        } else if let Some((owner, subject)) = intended_owner(pod, &selecting) {
            findings.extend(selecting.iter().filter_map(|policy| needs_sidecar(pod, policy, policies)));
            let names: Vec<&str> = selecting.iter().map(|policy| policy.name.as_str()).collect();
            for other in
                compared.entry((&pod.namespace, owner, names)).or_insert_with(|| widening_policies(&selecting, owner))
            {
                let key = (&other.namespace, &other.name, subject.clone());
                widened_for.entry(key).or_insert((other, Vec::new())).1.push(&pod.name);
            }
        }
    }
    for ((_, _, subject), (other, pods)) in widened_for {
        let more = if pods.len() > 1 { format!(" and {} more", pods.len() - 1) } else { String::new() };
        let message = |first| format!("allows more than {subject} does, for pod/{first}{more}");
        findings.extend(pods.first().map(|first| other.finding("widened", message(first))));
    }
    findings
}

/// Returns the policy that a pod's sidecar enforces, if none of our NetworkPolicies selects the pod.
fn missing_policy<'a>(pod: &'a Pod, selecting: &[&NetworkPolicy]) -> Option<&'a String> {
    pod.labels.get(SIDECAR_LABEL).filter(|_| selecting.iter().all(|policy| policy.owner == Owner::Foreign))
}

fn needs_sidecar(pod: &Pod, policy: &NetworkPolicy, all: &[NetworkPolicy]) -> Option<Finding> {
    let Owner::Policy(name) = &policy.owner else { return None };
    let has_domain_rules = |other: &NetworkPolicy| {
        other.namespace == policy.namespace && other.name == object_name(name) + "-names" && !other.rules.is_empty()
    };
    let message = format!("the policy {name} has domain rules, which do not work without its sidecar");
    let enforces_domains = [SIDECAR_LABEL, GATEWAY_LABEL].iter().any(|label| pod.labels.get(*label) == Some(name));
    (!enforces_domains && all.iter().any(has_domain_rules)).then(|| pod.finding("needs-sidecar", message))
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

fn widening_policies<'a>(selecting: &[&'a NetworkPolicy], intended_owner: &Owner) -> Vec<&'a NetworkPolicy> {
    let (ours, others): (Vec<&NetworkPolicy>, Vec<_>) =
        selecting.iter().partition(|policy| policy.owner == *intended_owner);
    others.into_iter().filter(|other| widens(other, &ours)).collect()
}
