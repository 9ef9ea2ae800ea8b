//! Judges a patch that a controller merges into a pod template, after `inject` has protected that template.

use std::collections::BTreeSet;

use egress_policy::CompiledPolicy;
use egress_tiers::Platform;
use serde_json::Value;

use super::container::{NAME, POLICY_VOLUME, TOKEN_VOLUME, others, undropped};
use super::templates::Found;
use super::workload::Report;
use super::{Problem, Settings, cautions, decryption, escapes, gate, hazards, resolvers};
use crate::json::{child, is_set, items, text};
use crate::layout;

const LABELS: &str = "/metadata/labels";

/// The report's pointers are into the patch.
pub(super) fn judge(patch: &Value, policy: &CompiledPolicy, settings: &Settings) -> Report {
    let (mut report, settings) = (Report::default(), &settings.for_policy(policy));
    if layout::is_gateway(policy) {
        report = escapes::find(patch, settings);
        report.refusals.extend(route_changes(patch));
        if settings.has_gate {
            report.refusals.extend(gate_changes(patch));
        }
    } else {
        report.refusals.extend(hazards::hazards(patch, resolvers(&policy.facts)));
        report.refusals.extend(hazards::secret_leaks(patch, settings));
        report.refusals.extend(settings.token_secret.iter().flat_map(|secret| hazards::token_uses(patch, secret)));
        report.refusals.extend(sidecar_changes(patch));
    }
    report.refusals.extend(label_changes(patch, policy));
    // What the platform says to any pod is said once, of the template.
    report.warnings.extend(cautions::of_pod(patch, Platform::Other, policy.layout()));
    report
}

/// Where the patch drops what the template has at a pointer: by a null, or by a directive such as `$patch: replace`.
fn erasure(patch: &Value, at: &str) -> Option<String> {
    match patch.pointer(at)? {
        Value::Null => Some(at.to_owned()),
        Value::Object(map) => map.keys().find(|key| key.starts_with('$')).map(|key| child(at, key)),
        _ => None,
    }
}

pub(super) fn label_changes(patch: &Value, policy: &CompiledPolicy) -> Vec<Problem> {
    let mut found = Vec::new();
    for at in ["", "/metadata", LABELS, "/spec"].into_iter().filter_map(|at| erasure(patch, at)) {
        found.push(Problem::new(at, "this patch could remove what protects the pod", "patch single fields"));
    }
    let selector = policy.pod_selector();
    for (key, _) in patch.pointer(LABELS).and_then(Value::as_object).into_iter().flatten() {
        if key.starts_with("egress-") || selector.contains_key(key) {
            let message = format!("this patch changes the label `{key}`, which decides what the pod may reach");
            found.push(Problem::new(child(LABELS, key), message, "remove it from the patch"));
        }
    }
    found
}

/// Refuses what changes or removes an item of a list that `is_ours` knows by its name.
fn list_changes(patch: &Value, list: &str, is_ours: impl Fn(&str) -> bool, message: &str) -> Vec<Problem> {
    // An item with no name is a directive for the whole list.
    let changes = |item: &Value| text(item, "/name").is_empty() || is_ours(text(item, "/name"));
    let changed = items(patch, list).into_iter().filter(|(_, item)| changes(item)).map(|(at, _)| at);
    erasure(patch, list)
        .into_iter()
        .chain(changed)
        .map(|at| Problem::new(at, message, "remove it from the patch"))
        .collect()
}

fn sidecar_changes(patch: &Value) -> Vec<Problem> {
    let message = "this patch changes or removes the sidecar, or a volume of its own";
    let is_own_volume =
        |name: &str| [POLICY_VOLUME, TOKEN_VOLUME].contains(&name) || decryption::is_secret_volume(name);
    let mut found = list_changes(patch, "/spec/initContainers", |name| name == NAME, message);
    found.extend(list_changes(patch, "/spec/volumes", is_own_volume, message));
    found
}

pub(super) fn gate_changes(patch: &Value) -> Vec<Problem> {
    list_changes(
        patch,
        "/spec/initContainers",
        |name| name == gate::NAME,
        "this patch changes or removes the start gate",
    )
}

fn route_changes(patch: &Value) -> Vec<Problem> {
    let mut found = Vec::new();
    for (key, decides) in [
        ("dnsPolicy", "how the pod finds its gateway"),
        ("dnsConfig", "how the pod finds its gateway"),
        ("runtimeClassName", "which privileges the pod may have"),
    ] {
        let at = child("/spec", key);
        if patch.pointer(&at).is_some() {
            let message = format!("this patch changes `{key}`, which decides {decides}");
            found.push(Problem::new(at, message, "set it in the template"));
        }
    }
    found
}

/// Whether a patch adds a container, or replaces the capabilities that one drops.
pub(super) fn frees_a_container(patch: &Value, object: &Value, found: &Found) -> bool {
    let pods = found.templates.iter().filter_map(|template| object.pointer(&template.pod));
    let known: BTreeSet<&str> = pods.flat_map(others).map(|(_, container)| text(container, "/name")).collect();
    others(patch).into_iter().any(|(_, container)| {
        let places = ["", "/securityContext", "/securityContext/capabilities"];
        let inherits = known.contains(text(container, "/name"))
            && container.pointer("/securityContext/capabilities/drop").is_none()
            && places.iter().all(|at| erasure(container, at).is_none());
        !inherits && !undropped(container).is_empty()
    })
}

/// A merge may put an init container of the patch first.
pub(super) fn adds_init_containers(patch: &Value) -> bool {
    is_set(patch, "/spec/initContainers")
}
