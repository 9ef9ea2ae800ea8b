//! Names what runs pods or containers that `inject` cannot reach, since no pod template in the input shows them.

use std::collections::BTreeSet;

use egress_policy::{Code, CompiledPolicy};
use serde_json::Value;

use super::admitted::Admitted;
use super::templates::{self, Found};
use super::{Problem, kinds, namespace, patches};
use crate::json::{any_entry, is_set, text};
use crate::layout;
use crate::render::INJECT_LABEL;
use crate::stream::Document;

/// The objects of the input that another may take its pods from, by namespace, kind and name.
pub(super) struct Lenders(BTreeSet<[String; 3]>);

impl Lenders {
    pub fn among(documents: &[Document], policy: &CompiledPolicy) -> Self {
        let lends = |object: &&Value| {
            let relays = kinds::lender(object).is_some() && kinds::of(object).1.ends_with("Pool");
            relays || !templates::find(object).templates.is_empty()
        };
        let identity = |it| [home(it, policy), kinds::of(it).1, text(it, "/metadata/name")].map(str::to_owned);
        Self(documents.iter().map(|it| &it.object).filter(lends).map(identity).collect())
    }

    fn holds(&self, namespace: &str, kind: &str, name: &str) -> bool {
        self.0.contains(&[namespace, kind, name].map(str::to_owned))
    }
}

/// The namespace that an object is meant for. It is empty if neither the object nor the policy says.
pub(super) fn home<'a>(object: &'a Value, policy: &'a CompiledPolicy) -> &'a str {
    match namespace(object) {
        "" => policy.namespace().unwrap_or_default(),
        written => written,
    }
}

pub(super) fn warnings(
    object: &Value,
    found: &Found,
    admitted: &Admitted,
    lenders: &Lenders,
    policy: &CompiledPolicy,
    has_gate: bool,
) -> Vec<Problem> {
    let warning = |at: &str, what: &str, help: &str| warning(object, at, what, help);
    let outcome = if layout::is_gateway(policy) { "are not led to the gateway" } else { "get no sidecar" };
    let first = if layout::is_gateway(policy) { has_gate.then_some("start gate") } else { Some("sidecar") };
    let mut warnings = Vec::new();
    if !admitted.is_complete
        && let Some(what) = unreached(object, found, lenders, policy, outcome)
    {
        let mut help = format!(
            "apply `egress-compile admission --inject POLICY`, and have its pods labelled `{INJECT_LABEL}: {}`",
            policy.name()
        );
        if !admitted.pods.is_empty() {
            help.push_str("; some are, and once all are, pass `--ignore not-injected`");
        }
        warnings.push(warning("/kind", &what, &help));
    }
    for (at, patch) in found.patches.iter().filter_map(|at| Some((at, object.pointer(at)?))) {
        let help = "put the container in the template";
        if let Some(first) = first.filter(|_| patches::adds_init_containers(patch)) {
            warnings.push(warning(at, &format!("has a patch that may start a container before the {first}"), help));
        } else if patches::frees_a_container(patch, object, found) {
            warnings.push(warning(at, "has a patch that leaves a container NET_RAW", help));
        }
    }
    warnings
}

/// `what` is said of the object.
pub(super) fn warning(object: &Value, at: &str, what: &str, help: &str) -> Problem {
    let (kind, name) = (kinds::of(object).1, text(object, "/metadata/name"));
    let subject = if name.is_empty() { format!("this {kind}") } else { format!("the {kind} `{name}`") };
    Problem::new(at, format!("{subject} {what}"), help).coded(Code::NotInjected)
}

/// What to say of an object, if it runs pods that no template in the input shows. `outcome` is said of those pods.
pub(super) fn unreached(
    object: &Value,
    found: &Found,
    lenders: &Lenders,
    policy: &CompiledPolicy,
    outcome: &str,
) -> Option<String> {
    let kind = kinds::of(object);
    // A RayJob's own template is only for the pod that submits it.
    let borrows = found.templates.is_empty() || kind == kinds::RAY_JOB;
    if let Some((kind, name)) = kinds::lender(object).filter(|_| borrows) {
        let is_absent = !lenders.holds(home(object, policy), kind, name);
        return is_absent
            .then(|| format!("runs the pods of the {kind} `{name}`, which the input lacks in its namespace"));
    }
    let what = if kinds::deploys_manifests(kind) {
        "deploys pods that are not in the input"
    } else if kinds::builds_its_pods(object) {
        "runs pods that its controller builds"
    } else if found.loose_containers || (found.templates.is_empty() && has_signs_of_pods(object)) {
        "seems to run pods that have no template"
    } else {
        return None;
    };
    Some(format!("{what}, so they {outcome}"))
}

fn has_signs_of_pods(object: &Value) -> bool {
    let is_image = |key: &str, _: &Value| key == "image" || key == "imageName";
    let kind = kinds::of(object);
    let Some(spec) = object.get("spec").filter(|_| !kinds::is_inert(kind)) else { return false };
    // An operator may bring its own image. Elastic's takes a version for it.
    any_entry(spec, &is_image)
        || is_set(spec, "/replicas")
        || is_set(spec, "/podTemplate")
        || (kind.0.ends_with(".k8s.elastic.co") && is_set(spec, "/version"))
        || kind == kinds::RAY_JOB
}
