//! Gives a pod the labels that its policy selects, and removes those that would give it another policy's rules.

use egress_policy::{CompiledPolicy, Labels};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use serde_json::Value;

use super::edit::map_at;
use crate::format::json;
use crate::spec::names::{GATEWAY_LABEL, POLICY_LABEL, SIDECAR_LABEL, TIER_LABEL, workload_labels};
use crate::spec::pod::label_pointer;
use crate::spec::problem::Problem;
use crate::spec::selector::selects;

const LABELS: &str = "/metadata/labels";

/// Sets a pod's labels for a policy. `selector` is the selector by which the workload finds its pods, which Kubernetes
/// does not allow to change.
pub(super) fn set_policy(pod: &mut Value, policy: &CompiledPolicy, selector: Option<&Value>) -> Result<(), Problem> {
    let before = current_labels(pod)?;
    let wanted = workload_labels(policy);
    let labels = map_at(pod, LABELS)?;
    labels.shift_remove(TIER_LABEL);
    if !wanted.contains_key(SIDECAR_LABEL) {
        labels.shift_remove(SIDECAR_LABEL);
    }
    if !wanted.contains_key(POLICY_LABEL) && labels.get(POLICY_LABEL).is_some_and(|name| name != policy.name()) {
        labels.shift_remove(POLICY_LABEL);
    }
    for (key, value) in wanted {
        let replaced = labels.insert(key.clone(), value.as_str().into()).filter(|old| *old != value);
        // The user's own labels are never overwritten, because a Service may select on them.
        if replaced.is_some() && ![POLICY_LABEL, SIDECAR_LABEL].contains(&key.as_str()) {
            let message = format!("the policy selects pods labelled `{key}: {value}`, and this one has another value");
            return Err(Problem::new(label_pointer(&key), message, "change the label, or the policy's `podSelector`"));
        }
    }
    check_selector(pod, &before, selector)
}

/// Like [`set_policy`], for a pod that has a tier and no policy.
pub(super) fn set_tier(pod: &mut Value, tier: &str, selector: Option<&Value>) -> Result<(), Problem> {
    let before = current_labels(pod)?;
    let labels = map_at(pod, LABELS)?;
    labels.retain(|key, _| ![POLICY_LABEL, SIDECAR_LABEL].contains(&key.as_str()));
    labels.insert(TIER_LABEL.to_owned(), tier.into());
    check_selector(pod, &before, selector)
}

/// Returns a pod's labels, or refuses the pod if it has a gateway's label.
fn current_labels(pod: &Value) -> Result<Labels, Problem> {
    let labels = json::labels(pod, LABELS);
    if labels.contains_key(GATEWAY_LABEL) {
        let message = format!("the label `{GATEWAY_LABEL}` would let this pod reach everything that a gateway can");
        return Err(Problem::new(label_pointer(GATEWAY_LABEL), message, "remove it"));
    }
    Ok(labels)
}

/// Refuses a change of labels after which the workload would no longer find its pod.
fn check_selector(pod: &Value, before: &Labels, selector: Option<&Value>) -> Result<(), Problem> {
    let Some(selector) = selector.map(parse_selector).filter(|selector| selects(selector, before)) else {
        return Ok(());
    };
    let after = json::labels(pod, LABELS);
    let breaks = |key: &&String| {
        let mut edited: Labels = before.clone();
        edited.remove(*key);
        edited.extend(after.get(*key).map(|value| ((*key).clone(), value.clone())));
        !selects(&selector, &edited)
    };
    before.keys().chain(after.keys()).find(breaks).map_or(Ok(()), |key| {
        let message = format!("the label `{key}` must change, and the workload's selector depends on it");
        let help = "select the pods by another label; Kubernetes changes a selector only if the workload is recreated";
        Err(Problem::new(label_pointer(key), message, help))
    })
}

/// A ReplicationController's selector is a plain map of labels.
fn parse_selector(selector: &Value) -> LabelSelector {
    let plain = json::labels(selector, "");
    if plain.is_empty() {
        return serde_json::from_value(selector.clone()).unwrap_or_default();
    }
    LabelSelector { match_labels: Some(plain), match_expressions: None }
}
