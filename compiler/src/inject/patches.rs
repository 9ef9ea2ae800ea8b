//! Checks a patch that a controller merges into a pod template, after `inject` has protected that template.

use std::collections::BTreeSet;

use egress_policy::CompiledPolicy;
use egress_tiers::Platform;
use serde_json::Value;

use super::pod_warnings;
use super::report::Report;
use super::templates::PodTemplates;
use crate::format::json::{child, is_set, items, text};
use crate::spec::container::{SIDECAR_NAME, START_GATE_NAME};
use crate::spec::layout::Layout;
use crate::spec::pod::{undropped_capabilities, workload_containers};
use crate::spec::problem::Problem;
use crate::spec::requirements::Context;
use crate::spec::settings::ContainerSettings;
use crate::spec::volumes;

const LABELS: &str = "/metadata/labels";

/// Checks a patch of a pod that `policy` protects. The pointers in the report are relative to the patch.
pub(super) fn check(patch: &Value, policy: &CompiledPolicy, settings: &ContainerSettings) -> Report {
    let (layout, settings) = (Layout::of(policy), &settings.for_policy(policy));
    let mut report = match layout {
        Layout::Sidecar => {
            let mut report = Report::of_requirements(patch, &Context::sidecar(settings, &policy.facts));
            report.refusals.extend(sidecar_changes(patch));
            report.refusals.extend(label_changes(patch, policy));
            report
        }
        Layout::Gateway(_) => {
            let mut report = check_without_sidecar(patch, policy, settings);
            report.refusals.extend(route_changes(patch));
            report
        }
    };
    // The warnings that depend on the platform are given once, for the template.
    report.warnings.extend(pod_warnings::for_pod(patch, Platform::Other, layout.workload_role()));
    report
}

/// Checks a patch of a pod that only its NetworkPolicy restricts.
pub(super) fn check_without_sidecar(patch: &Value, policy: &CompiledPolicy, settings: &ContainerSettings) -> Report {
    let mut report = Report::of_requirements(patch, &Context::client(settings, None));
    report.refusals.extend(label_changes(patch, policy));
    if settings.has_start_gate {
        report.refusals.extend(gate_changes(patch));
    }
    report
}

/// Returns the JSON pointer to the field with which a patch deletes the template's value at `at`. That is a null, or a
/// directive such as `$patch: replace`.
fn find_deletion(patch: &Value, at: &str) -> Option<String> {
    match patch.pointer(at)? {
        Value::Null => Some(at.to_owned()),
        Value::Object(map) => map.keys().find(|key| key.starts_with('$')).map(|key| child(at, key)),
        _ => None,
    }
}

fn label_changes(patch: &Value, policy: &CompiledPolicy) -> Vec<Problem> {
    let mut problems = Vec::new();
    for at in ["", "/metadata", LABELS, "/spec"].into_iter().filter_map(|at| find_deletion(patch, at)) {
        problems.push(Problem::new(
            at,
            "this patch could remove what protects the pod",
            "patch individual fields instead",
        ));
    }
    let selector = policy.pod_selector();
    for (key, _) in patch.pointer(LABELS).and_then(Value::as_object).into_iter().flatten() {
        if key.starts_with("egress-") || selector.contains_key(key) {
            let message = format!("this patch changes the label `{key}`, which decides what the pod may reach");
            problems.push(Problem::new(child(LABELS, key), message, "remove it from the patch"));
        }
    }
    problems
}

/// Refuses a patch that changes or removes a list's item whose name `is_protected` accepts.
fn list_changes(patch: &Value, list: &str, is_protected: impl Fn(&str) -> bool, message: &str) -> Vec<Problem> {
    // An item with no name is a directive for the whole list.
    let changes = |item: &Value| text(item, "/name").is_empty() || is_protected(text(item, "/name"));
    let changed = items(patch, list).into_iter().filter(|(_, item)| changes(item)).map(|(at, _)| at);
    find_deletion(patch, list)
        .into_iter()
        .chain(changed)
        .map(|at| Problem::new(at, message, "remove it from the patch"))
        .collect()
}

fn sidecar_changes(patch: &Value) -> Vec<Problem> {
    let message = "this patch changes or removes the sidecar, or one of its volumes";

    let mut problems = list_changes(patch, "/spec/initContainers", |name| name == SIDECAR_NAME, message);
    problems.extend(list_changes(patch, "/spec/volumes", volumes::is_private, message));
    problems
}

fn gate_changes(patch: &Value) -> Vec<Problem> {
    list_changes(
        patch,
        "/spec/initContainers",
        |name| name == START_GATE_NAME,
        "this patch changes or removes the start gate",
    )
}

fn route_changes(patch: &Value) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (key, decides) in [
        ("dnsPolicy", "how the pod finds its gateway"),
        ("dnsConfig", "how the pod finds its gateway"),
        ("runtimeClassName", "which privileges the pod may have"),
    ] {
        let at = child("/spec", key);
        if patch.pointer(&at).is_some() {
            let message = format!("this patch changes `{key}`, which decides {decides}");
            problems.push(Problem::new(at, message, "set it in the template"));
        }
    }
    problems
}

/// Returns whether a patch leaves a container with NET_ADMIN or NET_RAW, by adding the container or by replacing the
/// capabilities that it drops.
pub(super) fn keeps_network_capabilities(patch: &Value, object: &Value, found: &PodTemplates) -> bool {
    let pods = found.templates.iter().filter_map(|template| object.pointer(&template.pod));
    let template_containers: BTreeSet<&str> =
        pods.flat_map(workload_containers).map(|(_, container)| text(container, "/name")).collect();
    workload_containers(patch).into_iter().any(|(_, container)| {
        let enclosing_fields = ["", "/securityContext", "/securityContext/capabilities"];
        let inherits = template_containers.contains(text(container, "/name"))
            && container.pointer("/securityContext/capabilities/drop").is_none()
            && enclosing_fields.iter().all(|at| find_deletion(container, at).is_none());
        !inherits && !undropped_capabilities(container).is_empty()
    })
}

/// Returns whether a patch has init containers. The merge may put them before ours.
pub(super) fn adds_init_containers(patch: &Value) -> bool {
    is_set(patch, "/spec/initContainers")
}
