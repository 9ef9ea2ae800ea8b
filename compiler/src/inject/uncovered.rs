//! Names what runs pods or containers that `inject` cannot reach, since no pod template in the input shows them.

use std::collections::BTreeSet;

use egress_policy::Code;
use serde_json::Value;

use super::container::{others, undropped};
use super::templates::Found;
use super::{Problem, kinds};
use crate::json::{any_entry, is_set, text};
use crate::render::INJECT_LABEL;

/// Whether the object labels pods for the admission policy to inject, with a policy whose name `accepts`.
pub(super) fn asks_admission(object: &Value, accepts: impl Fn(&str) -> bool) -> bool {
    let asks = |labels: &Value| labels.get(INJECT_LABEL).and_then(Value::as_str).is_some_and(&accepts);
    let (kind, spec) = (kinds::of(object), object.get("spec").unwrap_or(&Value::Null));
    match kind.0 {
        _ if kinds::is_inert(kind) => false,
        // Tekton alone hands an object's own labels on to its pods.
        "tekton.dev" => object.pointer("/metadata/labels").is_some_and(asks),
        // A label on one of a Workflow's steps leaves the others out.
        "argoproj.io" => any_entry(spec, &|key, value| key == "podMetadata" && value.get("labels").is_some_and(asks)),
        _ => any_entry(spec, &|key, value| key.to_ascii_lowercase().ends_with("labels") && asks(value)),
    }
}

/// `lenders` are the names of the input's objects that have a template, or borrow one.
pub(super) fn warnings(object: &Value, found: &Found, lenders: &BTreeSet<String>) -> Vec<Problem> {
    if asks_admission(object, |_| true) {
        return Vec::new();
    }
    let (kind, name) = (kinds::of(object), text(object, "/metadata/name"));
    let subject = if name.is_empty() { format!("this {}", kind.1) } else { format!("the {} `{name}`", kind.1) };
    let warning = |at: &str, what: &str| {
        let help = format!(
            "apply `egress-compile admission --inject POLICY`, and have its pods labelled \
             `{INJECT_LABEL}: <policy's name>`"
        );
        Problem::new(at, format!("{subject} {what}"), help).coded(Code::NotInjected)
    };
    let mut warnings = Vec::new();
    if let Some(lender) = kinds::borrowed_template(object).filter(|_| found.templates.is_empty()) {
        if !lenders.contains(lender) {
            warnings.push(warning("/kind", &format!("runs the pods of `{lender}`, which is not in the input")));
        }
    } else if kinds::builds_its_pods(kind) {
        warnings.push(warning("/kind", "runs pods that its controller builds, so they get no sidecar"));
    } else if found.loose_containers || (found.templates.is_empty() && has_signs_of_pods(object)) {
        warnings.push(warning("/kind", "seems to run pods that have no template, so they get no sidecar"));
    }
    for at in found.patches.iter().filter(|at| frees_a_container(object, found, at)) {
        warnings.push(warning(at, "has a patch that leaves a container NET_RAW, or starts it before the sidecar"));
    }
    warnings
}

fn has_signs_of_pods(object: &Value) -> bool {
    let is_image = |key: &str, _: &Value| key == "image" || key == "imageName";
    let Some(spec) = object.get("spec").filter(|_| !kinds::is_inert(kinds::of(object))) else { return false };
    // An operator may bring its own image.
    any_entry(spec, &is_image) || is_set(spec, "/replicas") || is_set(spec, "/podTemplate")
}

/// Whether the patch at a pointer adds a container, or replaces the capabilities that one drops.
fn frees_a_container(object: &Value, found: &Found, at: &str) -> bool {
    let Some(patch) = object.pointer(at) else { return false };
    let pods = found.templates.iter().filter_map(|template| object.pointer(&template.pod));
    let known: BTreeSet<&str> = pods.flat_map(others).map(|(_, container)| text(container, "/name")).collect();
    is_set(patch, "/spec/initContainers")
        || others(patch).into_iter().any(|(_, container)| {
            let inherits = known.contains(text(container, "/name"))
                && container.pointer("/securityContext/capabilities/drop").is_none();
            !inherits && !undropped(container).is_empty()
        })
}
