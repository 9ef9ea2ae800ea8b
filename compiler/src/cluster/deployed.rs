//! Reads a deployed policy from its ConfigMap, and determines the role that a pod has under it.

use std::cell::OnceCell;
use std::sync::Arc;

use egress_authority::roots::EXTRA_ROOTS_FILE;
use egress_policy::{Claims, CompiledPolicy, Diagnostics, Evaluator, Labels, Source, document, labels, read};
use serde_json::Value;

use super::client::{CONFIG_MAPS, Cluster, Failure, PODS};
use super::{pod_api, pod_state};
use crate::format::json::{self, child, text};
use crate::spec::layout::{Layout, PodRole};
use crate::spec::names::{GATEWAY_LABEL, POLICY_KEY, POLICY_LABEL, SIDECAR_LABEL, object_name};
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
    /// Caches [`Self::evaluator`].
    evaluator: OnceCell<Option<Arc<Evaluator>>>,
}

impl Deployed {
    /// Lists the policies of one namespace, or of all namespaces.
    pub fn list(cluster: &Cluster, namespace: Option<&str>) -> Result<Vec<Self>, Failure> {
        cluster.list(CONFIG_MAPS, namespace, POLICY_LABEL, Self::read)
    }

    /// Finds the policy of one pod, and the pod's role under it.
    pub fn of_pod(cluster: &Cluster, pod: &Value) -> Result<Option<(PodRole, Self)>, Failure> {
        let (namespace, labels) = (text(pod, "/metadata/namespace"), json::labels(pod, "/metadata/labels"));
        // Only a gateway's client has no label that names its policy.
        let name = labels.get(SIDECAR_LABEL).or(labels.get(GATEWAY_LABEL));
        let candidates = match name.map(|name| cluster.get(CONFIG_MAPS, Some(namespace), &object_name(name))) {
            // Permission to list ConfigMaps is enough too.
            None | Some(Err(Failure::Forbidden(_))) => Self::list(cluster, Some(namespace))?,
            Some(map) => Vec::from_iter(map?.as_ref().and_then(Self::read)),
        };
        Ok(candidates.into_iter().find_map(|policy| Some((policy.role_of(namespace, &labels)?, policy))))
    }

    /// Lists the replicas of the policy's gateway that are ready.
    pub fn ready_gateways(&self, cluster: &Cluster) -> Result<Vec<Value>, Failure> {
        let selector = format!("{GATEWAY_LABEL}={}", self.name);
        cluster.list(PODS, Some(&self.namespace), &selector, |pod| pod_state::is_ready(pod).then(|| pod.clone()))
    }

    /// Returns the evaluator of the policy as it was written, including the rules that have expired.
    pub fn evaluator(&self) -> Option<&Arc<Evaluator>> {
        self.evaluator.get_or_init(|| Evaluator::new(self.compiled.clone()?).ok().map(Arc::new)).as_ref()
    }

    /// Returns `None` unless the policy is a pool's.
    pub fn claims(&self) -> Option<Claims> {
        self.compiled.as_ref()?.claims()
    }

    fn read(map: &Value) -> Option<Self> {
        let Owner::Policy(name) = Owner::of(map) else { return None };
        let origin = format!("configmap/{}", text(map, "/metadata/name"));
        let source = Source::new(origin, text(map, &child("/data", POLICY_KEY)));
        let revision = pod_api::hash(source.text());
        let documents = document::parse(&source).unwrap_or_default();
        let compiled = documents.first().and_then(|document| read::compiled(document, &mut Diagnostics::default()));
        let extra_roots = text(map, &child("/data", EXTRA_ROOTS_FILE)).to_owned();
        Some(Self {
            namespace: text(map, "/metadata/namespace").to_owned(),
            name,
            revision,
            compiled,
            extra_roots,
            evaluator: OnceCell::new(),
        })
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
