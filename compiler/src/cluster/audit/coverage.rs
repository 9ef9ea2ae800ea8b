//! Judges each pod by the NetworkPolicies that select it.

use std::collections::BTreeMap;

use super::Finding;
use super::network_policy::NetworkPolicy;
use super::pod::Pod;
use super::reach::widens;
use crate::render::owner::Owner;
use crate::render::{GATEWAY_LABEL, SIDECAR_LABEL, object_name};

pub(super) fn findings(pods: &[Pod], policies: &[NetworkPolicy]) -> Vec<Finding> {
    let mut findings = Vec::new();
    // Replicas are selected alike, so each combination of policies is compared once.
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
        } else if let Some((owner, subject)) = intended(pod, &selecting) {
            findings.extend(selecting.iter().filter_map(|policy| needs_sidecar(pod, policy, policies)));
            let names: Vec<&str> = selecting.iter().map(|policy| policy.name.as_str()).collect();
            for other in compared.entry((&pod.namespace, owner, names)).or_insert_with(|| wider(&selecting, owner)) {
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

/// The policy that a pod's sidecar enforces, if there is no NetworkPolicy of ours to compare the others with.
fn missing_policy<'a>(pod: &'a Pod, selecting: &[&NetworkPolicy]) -> Option<&'a String> {
    pod.labels.get(SIDECAR_LABEL).filter(|_| selecting.iter().all(|policy| policy.owner == Owner::Foreign))
}

fn needs_sidecar(pod: &Pod, policy: &NetworkPolicy, all: &[NetworkPolicy]) -> Option<Finding> {
    let Owner::Policy(name) = &policy.owner else { return None };
    let for_names = |other: &NetworkPolicy| {
        other.namespace == policy.namespace && other.name == object_name(name) + "-names" && !other.rules.is_empty()
    };
    let message = format!("the policy {name} has name rules, which do not work without its sidecar");
    let is_ours = [SIDECAR_LABEL, GATEWAY_LABEL].iter().any(|label| pod.labels.get(*label) == Some(name));
    (!is_ours && all.iter().any(for_names)).then(|| pod.finding("needs-sidecar", message))
}

/// The policy or tier that a pod was meant to have, and how to call it.
fn intended<'a>(pod: &Pod, selecting: &[&'a NetworkPolicy]) -> Option<(&'a Owner, String)> {
    let by_label = pod.labels.get(SIDECAR_LABEL).or(pod.labels.get(GATEWAY_LABEL)).cloned().map(Owner::Policy);
    let owners = selecting.iter().map(|policy| &policy.owner);
    let owner = owners.min_by_key(|owner| (Some(*owner) != by_label.as_ref(), *owner))?;
    match owner {
        Owner::Policy(name) => Some((owner, format!("the policy {name}"))),
        Owner::Tier(name) => Some((owner, format!("the tier {name}"))),
        Owner::Foreign => None,
    }
}

fn wider<'a>(selecting: &[&'a NetworkPolicy], intended: &Owner) -> Vec<&'a NetworkPolicy> {
    let (ours, others): (Vec<&NetworkPolicy>, Vec<_>) = selecting.iter().partition(|it| it.owner == *intended);
    others.into_iter().filter(|other| widens(other, &ours)).collect()
}
