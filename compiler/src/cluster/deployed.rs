//! Reads a deployed policy from its ConfigMap, and determines the role that a pod has under it.

use std::fmt::Write;

use egress_authority::roots::EXTRA_ROOTS_FILE;
use egress_policy::{CompiledPolicy, Diagnostics, Labels, Source, document, labels, read};
use serde_json::Value;

use super::client::{CONFIG_MAPS, Cluster, Failure};
use crate::format::json::{child, text};
use crate::spec::layout::{Layout, PodRole};
use crate::spec::names::{GATEWAY_LABEL, POLICY_KEY, POLICY_LABEL, SIDECAR_LABEL};
use crate::spec::owner::Owner;

pub(super) struct Deployed {
    pub namespace: String,
    pub name: String,
    /// The SHA-256 of the policy's text in the ConfigMap. A sidecar that has loaded this text reports the same value.
    pub revision: String,
    /// `None` if this release cannot read the policy.
    pub compiled: Option<CompiledPolicy>,
    /// The profile's `extraRoots` in PEM, or an empty string.
    pub extra_roots: String,
}

impl Deployed {
    /// Lists the policies of one namespace, or of all namespaces.
    pub fn list(cluster: &Cluster, namespace: Option<&str>) -> Result<Vec<Self>, Failure> {
        cluster.list(CONFIG_MAPS, namespace, POLICY_LABEL, Self::read)
    }

    fn read(map: &Value) -> Option<Self> {
        let Owner::Policy(name) = Owner::of(map) else { return None };
        let origin = format!("configmap/{}", text(map, "/metadata/name"));
        let source = Source::new(origin, text(map, &child("/data", POLICY_KEY)));
        let digest = ring::digest::digest(&ring::digest::SHA256, source.text().as_bytes());
        let mut revision = "sha256:".to_owned();
        for byte in digest.as_ref() {
            let _ = write!(revision, "{byte:02x}");
        }
        let documents = document::parse(&source).unwrap_or_default();
        let compiled = documents.first().and_then(|document| read::compiled(document, &mut Diagnostics::default()));
        let extra_roots = text(map, &child("/data", EXTRA_ROOTS_FILE)).to_owned();
        Some(Self { namespace: text(map, "/metadata/namespace").to_owned(), name, revision, compiled, extra_roots })
    }

    pub fn has_gateway(&self) -> bool {
        match self.compiled.as_ref().map(Layout::of) {
            Some(Layout::Gateway(_)) => true,
            Some(Layout::Sidecar) | None => false,
        }
    }

    /// Returns `None` for a pod of another policy, and for a pod that lacks this policy's sidecar.
    pub fn role_of(&self, namespace: &str, pod: &Labels) -> Option<PodRole> {
        if namespace != self.namespace {
            return None;
        }
        match (pod.get(SIDECAR_LABEL), pod.get(GATEWAY_LABEL)) {
            (Some(policy), _) => (*policy == self.name).then_some(PodRole::Sidecar),
            (None, Some(policy)) => (*policy == self.name).then_some(PodRole::Gateway),
            (None, None) => {
                let selector = self.compiled.as_ref().filter(|_| self.has_gateway())?.pod_selector();
                labels::selects(&selector, pod).then_some(PodRole::Client)
            }
        }
    }
}
