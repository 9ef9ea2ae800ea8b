//! Warns about objects whose pods or containers `inject` cannot protect, because the input has no pod template for
//! them.

use std::collections::BTreeSet;

use egress_policy::{Code, CompiledPolicy};
use serde_json::Value;

use super::admission_label::AdmissionLabels;
use super::kinds::{self, namespace};
use super::patches;
use super::templates::{self, PodTemplates};
use crate::format::json::{any_entry, is_set, text};
use crate::format::stream::Document;
use crate::spec::layout::Layout;
use crate::spec::names::INJECT_LABEL;
use crate::spec::problem::Problem;

/// The namespace, kind and name of each object in the input from which another object can take its pod template.
pub(super) struct TemplateSources(BTreeSet<[String; 3]>);

impl TemplateSources {
    pub fn from_documents(documents: &[Document], policy: &CompiledPolicy) -> Self {
        let provides_template = |object: &&Value| {
            let is_pool_with_template_ref =
                kinds::template_source(object).is_some() && kinds::of(object).1.ends_with("Pool");
            is_pool_with_template_ref || !templates::find(object).templates.is_empty()
        };
        let identity = |object| {
            [target_namespace(object, policy), kinds::of(object).1, text(object, "/metadata/name")].map(str::to_owned)
        };
        Self(documents.iter().map(|document| &document.object).filter(provides_template).map(identity).collect())
    }

    fn contains(&self, namespace: &str, kind: &str, name: &str) -> bool {
        self.0.contains(&[namespace, kind, name].map(str::to_owned))
    }
}

/// Returns the namespace that an object will be applied to. It is empty if neither the object nor the policy has one.
pub(super) fn target_namespace<'a>(object: &'a Value, policy: &'a CompiledPolicy) -> &'a str {
    match namespace(object) {
        "" => policy.namespace().unwrap_or_default(),
        namespace => namespace,
    }
}

/// Returns the warnings about an object's pods that have no template, and about the patches of its templates.
pub(super) fn warnings(
    object: &Value,
    found: &PodTemplates,
    labelled: &AdmissionLabels,
    template_sources: &TemplateSources,
    policy: &CompiledPolicy,
    has_start_gate: bool,
) -> Vec<Problem> {
    let warning = |at: &str, description: &str, help: &str| warning(object, at, description, help);
    let (outcome, first_container) = match Layout::of(policy) {
        Layout::Sidecar => ("get no sidecar", Some("sidecar")),
        Layout::Gateway(_) => ("are not set up to use the gateway", has_start_gate.then_some("start gate")),
    };
    let mut warnings = Vec::new();
    if !labelled.covers_all_pods
        && let Some(description) = describe_unprotected_pods(object, found, template_sources, policy, outcome)
    {
        let mut help = format!(
            "apply `egress-compile admission --inject POLICY`, and give this object's pods the label \
             `{INJECT_LABEL}: {}`",
            policy.name()
        );
        if !labelled.pods.is_empty() {
            help.push_str("; some of them have it, and once all do, pass `--ignore not-injected`");
        }
        warnings.push(warning("/kind", &description, &help));
    }
    for (at, patch) in found.patches.iter().filter_map(|at| Some((at, object.pointer(at)?))) {
        let help = "put the container in the template";
        if let Some(first_container) = first_container.filter(|_| patches::adds_init_containers(patch)) {
            warnings.push(warning(
                at,
                &format!("has a patch that may start a container before the {first_container}"),
                help,
            ));
        } else if patches::keeps_network_capabilities(patch, object, found) {
            warnings.push(warning(at, "has a patch that lets a container keep NET_RAW", help));
        }
    }
    warnings
}

/// Returns a warning whose message is the object's name followed by `description`.
pub(super) fn warning(object: &Value, at: &str, description: &str, help: &str) -> Problem {
    let (kind, name) = (kinds::of(object).1, text(object, "/metadata/name"));
    let subject = if name.is_empty() { format!("this {kind}") } else { format!("the {kind} `{name}`") };
    Problem::new(at, format!("{subject} {description}"), help).with_code(Code::NotInjected)
}

/// If an object runs pods that have no template in the input, returns a description of that. `outcome` says what
/// happens to those pods.
pub(super) fn describe_unprotected_pods(
    object: &Value,
    found: &PodTemplates,
    template_sources: &TemplateSources,
    policy: &CompiledPolicy,
    outcome: &str,
) -> Option<String> {
    let kind = kinds::of(object);
    // A RayJob's own template is only for the pod that submits it.
    let uses_other_template = found.templates.is_empty() || kind == kinds::RAY_JOB;
    if let Some((kind, name)) = kinds::template_source(object).filter(|_| uses_other_template) {
        let is_absent = !template_sources.contains(target_namespace(object, policy), kind, name);
        return is_absent
            .then(|| format!("runs the pods of the {kind} `{name}`, which is not in the input in the same namespace"));
    }
    let description = if kinds::deploys_manifests(kind) {
        "deploys pods that are not in the input"
    } else if kinds::builds_its_pods(object) {
        "runs pods that its controller builds"
    } else if found.has_containers_without_template || (found.templates.is_empty() && has_signs_of_pods(object)) {
        "seems to run pods that have no template"
    } else {
        return None;
    };
    Some(format!("{description}, so they {outcome}"))
}

fn has_signs_of_pods(object: &Value) -> bool {
    let is_image = |key: &str, _: &Value| key == "image" || key == "imageName";
    let kind = kinds::of(object);
    let Some(spec) = object.get("spec").filter(|_| !kinds::never_runs_pods(kind)) else { return false };
    // An operator may supply the image itself. Elastic's operator needs only a `version`.
    any_entry(spec, &is_image)
        || is_set(spec, "/replicas")
        || is_set(spec, "/podTemplate")
        || (kind.0.ends_with(".k8s.elastic.co") && is_set(spec, "/version"))
        || kind == kinds::RAY_JOB
}
