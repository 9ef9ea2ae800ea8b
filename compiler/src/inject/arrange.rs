//! Puts the policy's objects into a stream: in each namespace that needs them, in place of earlier ones.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator};
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::hooks::Timing;
use super::{kinds, namespace};
use crate::json::text;
use crate::render::owner::Owner;
use crate::render::{self, Manifest};
use crate::stream::{Document, Entry};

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
        if !matches!(kinds::of(object), ("networking.k8s.io", "NetworkPolicy") | ("", "ConfigMap")) {
            return false;
        }
        let Owner::Policy(name) = Owner::of(object) else { return false };
        match namespace(object) {
            // It could be applied in any namespace, and would then undo the new one.
            "" => self.replaced.iter().any(|(_, replaced)| *replaced == name),
            namespace => self.replaced.contains(&(namespace.to_owned(), name)),
        }
    }

    fn objects(&self, profile: &Profile, diagnostics: &mut Diagnostics) -> Vec<Manifest> {
        let mut all = Vec::new();
        for ((namespace, _), (policy, timing)) in &self.policies {
            let namespace = Some(namespace.as_str()).filter(|name| !name.is_empty());
            let annotations = timing.annotations();
            for mut manifest in render::policy_objects(policy, namespace, profile, diagnostics) {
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
        profile: &Profile,
        diagnostics: &mut Diagnostics,
    ) -> Vec<Entry> {
        fn identity(object: &Value) -> (kinds::Kind<'_>, &str, &str) {
            (kinds::of(object), namespace(object), text(object, "/metadata/name"))
        }
        let objects = self.objects(profile, diagnostics);
        documents.retain(|document| !self.replaces(&document.object));
        let ours: BTreeSet<_> = objects.iter().map(|manifest| identity(&manifest.object)).collect();
        for document in documents.iter().filter(|document| ours.contains(&identity(&document.object))) {
            let error = Diagnostic::error(Code::Conflict, "this object would replace one of the policy's");
            diagnostics.push(error.at(&document.locate("/metadata/name"), "").help("rename it, or the policy"));
        }
        let (first, rest): (Vec<_>, Vec<_>) =
            documents.into_iter().partition(|document| kinds::of(&document.object) == kinds::NAMESPACE);
        let first = first.into_iter().map(Entry::Read).chain(objects.into_iter().map(Entry::Generated));
        first.chain(rest.into_iter().map(Entry::Read)).collect()
    }
}
