//! Gives a pod the labels that its policy selects, and takes away those that would bring it another's rules.

use egress_policy::{CompiledPolicy, Labels};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use serde_json::Value;

use super::Problem;
use super::container::map_at;
use crate::render::{GATEWAY_LABEL, POLICY_LABEL, SIDECAR_LABEL, TIER_LABEL};
use crate::selector::selects;
use crate::{json, layout};

const AT: &str = "/metadata/labels";

/// The labels of a pod that this policy protects.
pub(crate) fn wanted(policy: &CompiledPolicy) -> Labels {
    let mut labels = policy.pod_selector();
    if !layout::is_gateway(policy) {
        labels.insert(SIDECAR_LABEL.to_owned(), policy.name().to_owned());
    }
    labels
}

/// `selector` is the one by which the workload finds its pods, which cannot change once it is applied.
pub(super) fn relabel(pod: &mut Value, policy: &CompiledPolicy, selector: Option<&Value>) -> Result<(), Problem> {
    let before = of_workload(pod)?;
    let wanted = wanted(policy);
    let labels = map_at(pod, AT)?;
    labels.shift_remove(TIER_LABEL);
    if !wanted.contains_key(SIDECAR_LABEL) {
        labels.shift_remove(SIDECAR_LABEL);
    }
    if !wanted.contains_key(POLICY_LABEL) && labels.get(POLICY_LABEL).is_some_and(|name| name != policy.name()) {
        labels.shift_remove(POLICY_LABEL);
    }
    for (key, value) in wanted {
        let replaced = labels.insert(key.clone(), value.as_str().into()).filter(|old| *old != value);
        // A Service may well select on a label of the user's own.
        if replaced.is_some() && ![POLICY_LABEL, SIDECAR_LABEL].contains(&key.as_str()) {
            let message = format!("the policy selects pods labelled `{key}: {value}`, and this one has another value");
            return Err(Problem::new(at(&key), message, "change the label, or the policy's `podSelector`"));
        }
    }
    check_selector(pod, &before, selector)
}

/// Like [`relabel`], for a pod that has a tier and no policy.
pub(super) fn set_tier(pod: &mut Value, tier: &str, selector: Option<&Value>) -> Result<(), Problem> {
    let before = of_workload(pod)?;
    let labels = map_at(pod, AT)?;
    labels.retain(|key, _| ![POLICY_LABEL, SIDECAR_LABEL].contains(&key.as_str()));
    labels.insert(TIER_LABEL.to_owned(), tier.into());
    check_selector(pod, &before, selector)
}

fn at(key: &str) -> String {
    json::child(AT, key)
}

/// A pod's labels, unless they make it a gateway.
fn of_workload(pod: &Value) -> Result<Labels, Problem> {
    let labels = json::labels(pod, AT);
    if labels.contains_key(GATEWAY_LABEL) {
        let message = format!("the label `{GATEWAY_LABEL}` would give this pod all that a gateway reaches");
        return Err(Problem::new(at(GATEWAY_LABEL), message, "remove it"));
    }
    Ok(labels)
}

/// Refuses a change of labels after which the workload would no longer find its pod.
fn check_selector(pod: &Value, before: &Labels, selector: Option<&Value>) -> Result<(), Problem> {
    let Some(selector) = selector.map(parse).filter(|selector| selects(selector, before)) else { return Ok(()) };
    let after = json::labels(pod, AT);
    let breaks = |key: &&String| {
        let mut edited: Labels = before.clone();
        edited.remove(*key);
        edited.extend(after.get(*key).map(|value| ((*key).clone(), value.clone())));
        !selects(&selector, &edited)
    };
    before.keys().chain(after.keys()).find(breaks).map_or(Ok(()), |key| {
        let message = format!("the label `{key}` must change, and the workload's selector depends on it");
        let help = "select the pods by another label; Kubernetes changes a selector only if the workload is recreated";
        Err(Problem::new(at(key), message, help))
    })
}

/// A ReplicationController's selector is a bare map of labels.
fn parse(selector: &Value) -> LabelSelector {
    let bare = json::labels(selector, "");
    if bare.is_empty() {
        return serde_json::from_value(selector.clone()).unwrap_or_default();
    }
    LabelSelector { match_labels: Some(bare), match_expressions: None }
}
