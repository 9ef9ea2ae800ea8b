//! Adds the sidecar to every workload of a stream, and puts the policy's objects before them.

mod cautions;
pub(crate) mod container;
pub(crate) mod hazards;
mod kinds;
mod labels;

use std::collections::BTreeSet;
use std::net::IpAddr;

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, Facts, Invalid};
use egress_tiers::Profile;
use serde_json::Value;

use self::container::{NAME, POLICY_VOLUME, TOKEN_VOLUME};
use self::kinds::Layout;
use crate::json::{self, items, list, text};
use crate::render::{self, MANAGED_BY, Manifest, POLICY_LABEL, SIDECAR_LABEL, TIER_LABEL};
use crate::stream::{Document, Entry};

pub(crate) struct Settings {
    pub image: String,
    /// The Secret whose token allows writes through the sidecar's API.
    pub token_secret: Option<String>,
}

/// Something wrong at a JSON pointer, and what to do about it.
pub(crate) struct Problem {
    pub at: String,
    pub message: String,
    pub help: String,
}

impl Problem {
    fn new(at: impl Into<String>, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { at: at.into(), message: message.into(), help: help.into() }
    }

    fn below(self, pointer: &str) -> Self {
        Self { at: format!("{pointer}{}", self.at), ..self }
    }
}

/// Checks the name of a Secret.
pub(crate) fn secret_name(name: &str) -> Result<String, Invalid> {
    let valid = name.len() <= 253 && name.split('.').all(|part| egress_policy::labels::dns_label(part).is_ok());
    let invalid =
        || Invalid::new(format!("`{name}` cannot name a Secret"), "use lower-case letters, digits, `-` and `.`");
    valid.then(|| name.to_owned()).ok_or_else(invalid)
}

/// The nameservers that a pod may name itself.
pub(crate) fn resolvers(facts: &Facts) -> &[IpAddr] {
    facts.dns.as_ref().map_or(&[], |dns| &dns.addresses)
}

/// The stream with every workload protected.
pub(crate) fn inject(
    mut documents: Vec<Document>,
    policy: &Evaluator,
    profile: &Profile,
    settings: &Settings,
    diagnostics: &mut Diagnostics,
) -> Vec<Entry> {
    let compiled = policy.compiled();
    if compiled.pod_selector().contains_key(TIER_LABEL) {
        let error =
            Diagnostic::error(Code::Conflict, format!("pods labelled `{TIER_LABEL}` get that tier's rules too"));
        diagnostics
            .push(error.at(&compiled.policy.location, "in this policy").help("select the pods by another label"));
    }
    // Each namespace that holds a workload, with the policies whose earlier objects there give way.
    let mut replaced: BTreeSet<(String, String)> = BTreeSet::new();
    for document in &mut documents {
        for caution in cautions::cautions(&document.object) {
            let warning = Diagnostic::warning(Code::Unsupported, caution.message).help(caution.help);
            diagnostics.push(warning.at(&document.locate(&caution.at), ""));
        }
        let Some(layout) = kinds::layout(&document.object) else { continue };
        let label = format!("{}/metadata/labels/{SIDECAR_LABEL}", layout.pod);
        let earlier = Some(text(&document.object, &label).to_owned()).filter(|name| !name.is_empty());
        if let Some(earlier) = earlier.as_ref().filter(|name| *name != compiled.name()) {
            let message = format!("the objects of the earlier policy `{earlier}` stay in the cluster");
            let help = format!(
                "once no pod uses them, delete the NetworkPolicies and ConfigMap labelled {POLICY_LABEL}={earlier}"
            );
            diagnostics.push(Diagnostic::warning(Code::Conflict, message).at(&document.locate(&label), "").help(help));
        }
        document.edited = true;
        for problem in protect(&mut document.object, layout, compiled, settings) {
            let error = Diagnostic::error(Code::Unsupported, problem.message).help(problem.help);
            diagnostics.push(error.at(&document.locate(&problem.at), ""));
        }
        let names = earlier.into_iter().chain([compiled.name().to_owned()]);
        replaced.extend(names.map(|name| (namespace(&document.object).to_owned(), name)));
    }
    if replaced.is_empty() {
        let warning = Diagnostic::warning(Code::Empty, "the input holds no workload, so nothing is protected");
        diagnostics
            .push(warning.help("give a Pod, Deployment, StatefulSet, DaemonSet, ReplicaSet, Job, CronJob or Sandbox"));
    }
    let namespaces: BTreeSet<&str> = replaced.iter().map(|(namespace, _)| namespace.as_str()).collect();
    let in_namespace =
        |name: &str| render::policy_objects(policy, Some(name).filter(|name| !name.is_empty()), profile, diagnostics);
    let objects: Vec<Manifest> = namespaces.into_iter().flat_map(in_namespace).collect();
    // An earlier object with no namespace could be applied in any of them, and would then undo the new one.
    let anywhere: BTreeSet<&String> = replaced.iter().map(|(_, name)| name).collect();
    documents.retain(|document| {
        owner(&document.object).is_none_or(|name| match namespace(&document.object) {
            "" => !anywhere.contains(&name),
            namespace => !replaced.contains(&(namespace.to_owned(), name)),
        })
    });
    arrange(documents, objects, diagnostics)
}

fn namespace(object: &Value) -> &str {
    text(object, "/metadata/namespace")
}

/// The policy that this object was generated for.
fn owner(object: &Value) -> Option<String> {
    let mut labels = json::labels(object, "/metadata/labels");
    let generated = matches!(kinds::of(object), ("networking.k8s.io", "NetworkPolicy") | ("", "ConfigMap"))
        && labels.get(MANAGED_BY.0).is_some_and(|manager| manager == MANAGED_BY.1);
    labels.remove(POLICY_LABEL).filter(|_| generated)
}

/// kubectl applies in order: a namespace must exist before its policy, and a policy before its pods.
fn arrange(documents: Vec<Document>, objects: Vec<Manifest>, diagnostics: &mut Diagnostics) -> Vec<Entry> {
    fn identity(object: &Value) -> ((&str, &str), &str, &str) {
        (kinds::of(object), namespace(object), text(object, "/metadata/name"))
    }
    let ours: BTreeSet<_> = objects.iter().map(|manifest| identity(&manifest.object)).collect();
    for document in documents.iter().filter(|document| ours.contains(&identity(&document.object))) {
        let error = Diagnostic::error(Code::Conflict, "this object would replace one of the policy's");
        diagnostics.push(error.at(&document.locate("/metadata/name"), "").help("rename it, or the policy"));
    }
    let (first, rest): (Vec<_>, Vec<_>) =
        documents.into_iter().partition(|document| kinds::of(&document.object) == ("", "Namespace"));
    let first = first.into_iter().map(Entry::Read).chain(objects.into_iter().map(Entry::Generated));
    first.chain(rest.into_iter().map(Entry::Read)).collect()
}

/// Edits one workload, and returns every reason to refuse it.
fn protect(workload: &mut Value, layout: Layout, policy: &CompiledPolicy, settings: &Settings) -> Vec<Problem> {
    let mut problems = name_clashes(workload, layout);
    problems.extend(place(workload, policy).err());
    let selector = workload.pointer(&format!("{}/selector", layout.owner)).cloned();
    let Some(pod) = workload.pointer_mut(layout.pod).filter(|pod| !list(pod, "/spec/containers").is_empty()) else {
        let help = "list them under the pod's `spec.containers`; inject whole objects, not patches";
        return vec![Problem::new("/spec/containers", "this workload has no containers", help).below(layout.pod)];
    };
    // Hazards are looked for with the sidecar's volumes in place, but with the init containers where the file has them.
    let written = pod.pointer("/spec/initContainers").cloned().unwrap_or_default();
    let edits = [labels::relabel(pod, policy, selector.as_ref()), container::add(pod, policy.name(), settings)];
    let mut as_written = pod.clone();
    as_written.pointer_mut("/spec/initContainers").into_iter().for_each(|init| init.clone_from(&written));
    let found =
        edits.into_iter().filter_map(Result::err).chain(hazards::hazards(&as_written, resolvers(&policy.facts)));
    problems.extend(found.map(|problem| problem.below(layout.pod)));
    problems
}

/// A workload must land in the namespace of its policy's objects.
fn place(workload: &mut Value, policy: &CompiledPolicy) -> Result<(), Problem> {
    const AT: &str = "/metadata/namespace";
    if workload.pointer(AT).is_some_and(|written| !written.is_string() && !written.is_null()) {
        return Err(Problem::new(AT, "YAML does not read this namespace as a string", "put it in quotes"));
    }
    match (policy.namespace(), namespace(workload)) {
        (Some(wanted), "") => drop(container::map_at(workload, "/metadata")?.insert("namespace".into(), wanted.into())),
        (Some(wanted), written) if wanted != written => {
            let help = "make them agree, or give the policy no namespace, so that it follows each workload";
            return Err(Problem::new(AT, format!("the policy is for the namespace `{wanted}`"), help));
        }
        _ => {}
    }
    Ok(())
}

/// What bears one of the sidecar's names without coming from an earlier injection, and so must not be replaced.
fn name_clashes(workload: &Value, Layout { pod, owner }: Layout) -> Vec<Problem> {
    let named = |field: String, name: &'static str, ours: &'static [&str]| {
        let found = items(workload, &field).into_iter().filter(move |(_, item)| ours.contains(&text(item, name)));
        found.map(move |(at, _)| Problem::new(at + name, "the sidecar needs this name", "use another"))
    };
    const VOLUMES: &[&str] = &[POLICY_VOLUME, TOKEN_VOLUME];
    let mut found: Vec<Problem> = named(format!("{owner}/volumeClaimTemplates"), "/metadata/name", VOLUMES).collect();
    if !json::is_set(workload, &format!("{pod}/metadata/labels/{SIDECAR_LABEL}")) {
        found.extend(named(format!("{pod}/spec/initContainers"), "/name", &[NAME]));
        found.extend(named(format!("{pod}/spec/volumes"), "/name", VOLUMES));
    }
    found
}
