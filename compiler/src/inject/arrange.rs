//! Puts the policy's objects into a stream: in each namespace that needs them, in place of earlier ones.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator};
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::hooks::Timing;
use super::{Settings, kinds, namespace, namespaces};
use crate::json::{self, text};
use crate::layout;
use crate::render::owner::Owner;
use crate::render::{self, GATEWAY_LABEL, Manifest, gateway};
use crate::stream::{Document, Entry};

/// The policy whose gateway this Deployment is, if an earlier run wrote it. It is no workload.
pub(super) fn gateway_of(object: &Value) -> Option<&str> {
    let policy = gateway::policy_of(object.pointer("/spec/template")?)?;
    (kinds::of(object) == ("apps", "Deployment") && Owner::of(object) == Owner::Policy(policy.to_owned()))
        .then_some(policy)
}

/// Whether an object is of a kind and a shape that a policy's objects have.
fn is_generated(object: &Value) -> bool {
    let selects_a_gateway = |at: &str| json::labels(object, at).contains_key(GATEWAY_LABEL);
    match kinds::of(object) {
        ("networking.k8s.io", "NetworkPolicy") | ("", "ConfigMap") => true,
        ("", "Service") => selects_a_gateway("/spec/selector"),
        ("policy", "PodDisruptionBudget") => selects_a_gateway("/spec/selector/matchLabels"),
        _ => gateway_of(object).is_some(),
    }
}

/// What the workloads of a stream need. A namespace that the stream leaves open is the empty string.
#[derive(Default)]
pub(super) struct Needs<'a> {
    /// By namespace and policy name.
    policies: BTreeMap<(String, &'a str), (&'a Evaluator, Timing)>,
    /// The namespaces and names of the policies whose objects in the input give way.
    replaced: BTreeSet<(String, String)>,
}

impl<'a> Needs<'a> {
    pub fn add(&mut self, namespace: &str, policy: &'a Evaluator, timing: &Timing) {
        let name = policy.compiled().name();
        let (_, known) = self.policies.entry((namespace.to_owned(), name)).or_insert((policy, Timing::default()));
        known.include(timing);
        self.replace(namespace, name);
    }

    pub fn replace(&mut self, namespace: &str, policy: &str) {
        self.replaced.insert((namespace.to_owned(), policy.to_owned()));
    }

    pub fn is_empty(&self) -> bool {
        self.policies.is_empty()
    }

    /// Whether a workload is in this namespace, or may be applied in it.
    pub fn reaches(&self, namespace: &str) -> bool {
        self.policies.keys().any(|(needed, _)| needed.is_empty() || needed == namespace)
    }

    fn replaces(&self, object: &Value) -> bool {
        if !is_generated(object) {
            return false;
        }
        let Owner::Policy(name) = Owner::of(object) else { return false };
        match namespace(object) {
            // It could be applied in any namespace, and would then undo the new one.
            "" => self.replaced.iter().any(|(_, replaced)| *replaced == name),
            namespace => self.replaced.contains(&(namespace.to_owned(), name)),
        }
    }

    fn objects(&self, profile: &Profile, settings: &Settings, diagnostics: &mut Diagnostics) -> Vec<Manifest> {
        let (mut all, mut addressed) = (Vec::new(), None);
        for ((namespace, _), (policy, timing)) in &self.policies {
            if policy.compiled().gateway_address().is_some()
                && !namespace.is_empty()
                && let Some(other) = addressed.replace(namespace)
            {
                let message = format!("the gateway has one address, and workloads in `{other}` and `{namespace}`");
                let error = Diagnostic::error(Code::Conflict, message).at(layout::location(policy.compiled()), "");
                diagnostics.push(error.help("give each namespace a policy with an address of its own"));
            }
            let namespace = Some(namespace.as_str()).filter(|name| !name.is_empty());
            let annotations = timing.annotations();
            for mut manifest in render::objects_with(policy, namespace, profile, settings, diagnostics) {
                let metadata = manifest.object.get_mut("metadata").and_then(Value::as_object_mut);
                if let Some(metadata) = metadata.filter(|_| !annotations.is_empty()) {
                    metadata.insert("annotations".to_owned(), json!(annotations));
                }
                all.push(manifest);
            }
        }
        all
    }

    /// kubectl applies in order: a namespace must exist before its policy, and a policy before its pods.
    pub fn arrange(
        &self,
        mut documents: Vec<Document>,
        policy_namespace: Option<&str>,
        profile: &Profile,
        settings: &Settings,
        diagnostics: &mut Diagnostics,
    ) -> Vec<Entry> {
        fn identity(object: &Value) -> (kinds::Kind<'_>, &str, &str) {
            (kinds::of(object), namespace(object), text(object, "/metadata/name"))
        }
        let objects = self.objects(profile, settings, diagnostics);
        documents.retain(|document| !self.replaces(&document.object));
        namespaces::fill_in(&mut documents, policy_namespace);
        let ours: BTreeSet<_> = objects.iter().map(|manifest| identity(&manifest.object)).collect();
        for document in documents.iter().filter(|document| ours.contains(&identity(&document.object))) {
            let error = Diagnostic::error(Code::Conflict, "this object would replace one of the policy's");
            diagnostics.push(error.at(&document.locate("/metadata/name"), "").help("rename it, or the policy"));
        }
        for document in documents.iter().filter(|document| gateway_of(&document.object).is_some()) {
            check_other_gateway(document, &objects, settings, diagnostics);
        }
        let (first, rest): (Vec<_>, Vec<_>) =
            documents.into_iter().partition(|document| kinds::of(&document.object) == kinds::NAMESPACE);
        let first = first.into_iter().map(Entry::Read).chain(objects.into_iter().map(Entry::Generated));
        first.chain(rest.into_iter().map(Entry::Read)).collect()
    }
}

/// Another policy's gateway passes through as it is, so it must be one, and leave this policy's address free.
fn check_other_gateway(document: &Document, objects: &[Manifest], settings: &Settings, diagnostics: &mut Diagnostics) {
    const CONTAINER: &str = "/spec/template/spec/containers/0";
    let image = format!("{CONTAINER}/image");
    if text(&document.object, &image) != settings.image {
        let message = format!("this has a gateway's label, and its image is not {}", settings.image);
        let warning = Diagnostic::warning(Code::NotInjected, message).at(&document.locate(&image), "");
        diagnostics
            .push(warning.help("make sure that it is another policy's gateway; a workload must not have that label"));
    }
    let arguments = json::list(&document.object, &format!("{CONTAINER}/args"));
    let mut addresses = objects.iter().filter_map(|manifest| manifest.object.pointer("/spec/clusterIP"));
    if addresses.any(|address| arguments.contains(address)) {
        let error = Diagnostic::error(Code::Conflict, "this gateway has the address that the policy asks for");
        diagnostics.push(error.at(&document.locate("/metadata/name"), "").help("give each policy's gateway its own"));
    }
}
