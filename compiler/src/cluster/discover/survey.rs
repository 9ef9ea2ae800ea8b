//! Reads optional objects from the cluster, and writes the profile line by line.

use egress_policy::{Code, Diagnostic, Diagnostics, Source, printable};
use serde_json::{Value, json};

use crate::cluster::client::{CONFIG_MAPS, Cluster, Failure, Resource};
use crate::format::json::text;
use crate::format::{stream, yaml};

pub(super) const KUBE_SYSTEM: Option<&str> = Some("kube-system");

/// The profile that is being written. Its reads return an empty value if the permission for them is missing.
pub(super) struct Survey<'a> {
    pub cluster: &'a Cluster,
    pub diagnostics: &'a mut Diagnostics,
    pub profile: String,
}

impl Survey<'_> {
    pub fn note(&mut self, comment: &str) {
        self.profile.extend(["# ", &printable(comment), "\n"]);
    }

    /// Writes a comment and reports a warning, for a problem that makes the profile unsafe or unusable until it is
    /// fixed.
    pub fn warn(&mut self, code: Code, message: &str, help: &str) {
        self.note(&format!("{message}: {help}."));
        self.diagnostics.push(Diagnostic::warning(code, message).help(help));
    }

    pub fn set(&mut self, key: &str, value: Value, origin: &str) {
        self.note(origin);
        self.profile.push_str(&yaml::to_string(&json!({key: value})));
    }

    pub fn get(&mut self, resource: Resource, namespace: Option<&str>, name: &str) -> Result<Value, Diagnostic> {
        self.optional(self.cluster.get(resource, namespace, name)).map(Option::unwrap_or_default)
    }

    pub fn list(
        &mut self,
        resource: Resource,
        namespace: Option<&str>,
        selector: &str,
    ) -> Result<Vec<Value>, Diagnostic> {
        self.optional(self.cluster.list_all(resource, namespace, selector))
    }

    pub fn optional<T: Default>(&mut self, answer: Result<T, Failure>) -> Result<T, Diagnostic> {
        self.cluster.optional(answer).map(Option::unwrap_or_default)
    }

    /// Returns the `networking` of kubeadm's ClusterConfiguration, or null.
    pub fn kubeadm_networking(&mut self) -> Result<Value, Diagnostic> {
        let map = self.get(CONFIG_MAPS, KUBE_SYSTEM, "kubeadm-config")?;
        let source = Source::new("kubeadm-config", text(&map, "/data/ClusterConfiguration"));
        let documents = stream::read(&source, &mut Default::default());
        Ok(documents.first().and_then(|document| document.object.get("networking")).cloned().unwrap_or_default())
    }
}
