//! Adds the policy's objects to a stream, in each namespace that needs them. They replace those of an earlier run.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator};
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::existing_gateways::{self, is_gateway_deployment};
use super::hooks::HookTiming;
use super::kinds::{self, namespace};
use super::namespaces;
use crate::backend::kubernetes::policy::objects_with_settings;
use crate::compile::gateway_key::gateway_location;
use crate::format::json::{self, text};
use crate::format::manifest::Manifest;
use crate::format::stream::{Document, Entry};
use crate::spec::names::{GATEWAY_ACCOUNT_SUFFIX, GATEWAY_LABEL};
use crate::spec::owner::Owner;
use crate::spec::settings::ContainerSettings;

/// Returns whether an object has the kind and the shape of one that the compiler generates for a policy.
fn is_generated(object: &Value) -> bool {
    let selects_a_gateway = |at: &str| json::labels(object, at).contains_key(GATEWAY_LABEL);
    match kinds::of(object) {
        ("networking.k8s.io", "NetworkPolicy") | ("", "ConfigMap") => true,
        ("", "Service") => selects_a_gateway("/spec/selector"),
        ("policy", "PodDisruptionBudget") => selects_a_gateway("/spec/selector/matchLabels"),
        ("", "ServiceAccount") | ("rbac.authorization.k8s.io", "Role" | "RoleBinding") => {
            text(object, "/metadata/name").contains(GATEWAY_ACCOUNT_SUFFIX)
        }
        _ => is_gateway_deployment(object),
    }
}

/// The policies whose objects the workloads of a stream need. An unspecified namespace is the empty string.
#[derive(Default)]
pub(super) struct RequiredPolicies<'a> {
    /// The key is a namespace and a policy's name.
    policies: BTreeMap<(String, &'a str), (&'a Evaluator, HookTiming)>,
    /// The namespace and name of each policy whose objects are dropped from the input.
    replaced: BTreeSet<(String, String)>,
}

impl<'a> RequiredPolicies<'a> {
    /// Records that `namespace` needs this policy's objects, early enough for a workload with this timing.
    pub fn add(&mut self, namespace: &str, policy: &'a Evaluator, timing: &HookTiming) {
        let name = policy.compiled().name();
        let (_, combined_timing) =
            self.policies.entry((namespace.to_owned(), name)).or_insert((policy, HookTiming::default()));
        combined_timing.include(timing);
        self.drop_input_objects(namespace, name);
    }

    /// Records that the input's own objects of this policy must be left out of the output.
    pub fn drop_input_objects(&mut self, namespace: &str, policy: &str) {
        self.replaced.insert((namespace.to_owned(), policy.to_owned()));
    }

    pub fn is_empty(&self) -> bool {
        self.policies.is_empty()
    }

    /// Returns whether a workload is in this namespace, or could be applied in it.
    pub fn may_include(&self, namespace: &str) -> bool {
        self.policies.keys().any(|(needed, _)| needed.is_empty() || needed == namespace)
    }

    fn replaces(&self, object: &Value) -> bool {
        if !is_generated(object) {
            return false;
        }
        let Owner::Policy(name) = Owner::of(object) else { return false };
        match namespace(object) {
            // An object without a namespace could be applied in any, where it would overwrite the new one.
            "" => self.replaced.iter().any(|(_, replaced)| *replaced == name),
            namespace => self.replaced.contains(&(namespace.to_owned(), name)),
        }
    }

    fn objects(&self, profile: &Profile, settings: &ContainerSettings, diagnostics: &mut Diagnostics) -> Vec<Manifest> {
        let (mut manifests, mut gateway_namespace) = (Vec::new(), None);
        for ((namespace, _), (policy, timing)) in &self.policies {
            if policy.compiled().gateway_address().is_some()
                && !namespace.is_empty()
                && let Some(other) = gateway_namespace.replace(namespace)
            {
                let message =
                    format!("the gateway has one address, but its workloads are in both `{other}` and `{namespace}`");
                let error = Diagnostic::error(Code::Conflict, message).at(gateway_location(policy.compiled()), "");
                diagnostics.push(error.help("give each namespace its own policy, with its own `gateway.address`"));
            }
            let namespace = Some(namespace.as_str()).filter(|name| !name.is_empty());
            let annotations = timing.annotations();
            for mut manifest in objects_with_settings(policy, namespace, profile, settings, diagnostics) {
                let metadata = manifest.object.get_mut("metadata").and_then(Value::as_object_mut);
                if let Some(metadata) = metadata.filter(|_| !annotations.is_empty()) {
                    metadata.insert("annotations".to_owned(), json!(annotations));
                }
                manifests.push(manifest);
            }
        }
        manifests
    }

    /// Returns the Namespaces, then the policies' objects, then everything else. kubectl applies them in that order, so
    /// a namespace exists before its policy, and a policy before its pods.
    pub fn add_to_stream(
        &self,
        mut documents: Vec<Document>,
        policy_namespace: Option<&str>,
        profile: &Profile,
        settings: &ContainerSettings,
        diagnostics: &mut Diagnostics,
    ) -> Vec<Entry> {
        fn identity(object: &Value) -> (kinds::Kind<'_>, &str, &str) {
            (kinds::of(object), namespace(object), text(object, "/metadata/name"))
        }
        let objects = self.objects(profile, settings, diagnostics);
        documents.retain(|document| !self.replaces(&document.object));
        namespaces::set_missing(&mut documents, policy_namespace);
        let generated: BTreeSet<_> = objects.iter().map(|manifest| identity(&manifest.object)).collect();
        for document in documents.iter().filter(|document| generated.contains(&identity(&document.object))) {
            let error = Diagnostic::error(Code::Conflict, "this object would replace one of the policy's objects");
            diagnostics.push(error.at(&document.locate("/metadata/name"), "").help("rename the object or the policy"));
        }
        for document in documents.iter().filter(|document| is_gateway_deployment(&document.object)) {
            let images = std::slice::from_ref(&settings.image);
            existing_gateways::check(&document.object, settings, images).emit(document, diagnostics);
            check_address_is_free(document, &objects, diagnostics);
        }
        let (first, rest): (Vec<_>, Vec<_>) =
            documents.into_iter().partition(|document| kinds::of(&document.object) == kinds::NAMESPACE);
        let first = first.into_iter().map(Entry::Read).chain(objects.into_iter().map(Entry::Generated));
        first.chain(rest.into_iter().map(Entry::Read)).collect()
    }
}

/// Reports another policy's gateway if it has the IP address of a Service among this policy's `objects`.
fn check_address_is_free(other_gateway: &Document, objects: &[Manifest], diagnostics: &mut Diagnostics) {
    let arguments = json::list(&other_gateway.object, "/spec/template/spec/containers/0/args");
    let mut addresses = objects.iter().filter_map(|manifest| manifest.object.pointer("/spec/clusterIP"));
    if addresses.any(|address| arguments.contains(address)) {
        let error = Diagnostic::error(Code::Conflict, "this gateway has the address that the policy asks for");
        let help = "give each policy its own `gateway.address`";
        diagnostics.push(error.at(&other_gateway.locate("/metadata/name"), "").help(help));
    }
}
