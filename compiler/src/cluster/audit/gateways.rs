//! Finds gateways that no policy uses any more, and gateways that pods other than their policy's can reach.

use std::collections::BTreeSet;

use egress_policy::Labels;
use k8s_openapi::api::networking::v1::NetworkPolicySpec;
use serde_json::Value;

use super::finding::Finding;
use super::network_policy::NetworkPolicy;
use super::pod_faults::Pod;
use crate::format::json::{list, text};
use crate::spec::names::{GATEWAY_LABEL, POLICY_LABEL, gateway_labels, object_name};
use crate::spec::owner::Owner;
use crate::spec::selector::selects;

/// The fields that the audit needs from a NetworkPolicy that restricts ingress.
pub(super) struct Ingress {
    namespace: String,
    name: String,
    owner: Owner,
    spec: NetworkPolicySpec,
}

impl Ingress {
    pub fn read(object: &Value) -> Option<Self> {
        list(object, "/spec/policyTypes").iter().find(|direction| *direction == "Ingress")?;
        Some(Self {
            namespace: text(object, "/metadata/namespace").to_owned(),
            name: text(object, "/metadata/name").to_owned(),
            owner: Owner::of(object),
            spec: serde_json::from_value(object.get("spec")?.clone()).ok()?,
        })
    }

    fn selects(&self, namespace: &str, labels: &Labels) -> bool {
        self.namespace == namespace && selects(&self.spec.pod_selector.clone().unwrap_or_default(), labels)
    }

    /// Returns whether it admits any pod other than those that `base`, the policy's own NetworkPolicy, selects.
    fn admits_other_pods(&self, base: Option<&NetworkPolicy>) -> bool {
        self.spec.ingress.iter().flatten().any(|rule| {
            let peers = rule.from.as_deref().unwrap_or_default();
            let selects_only_clients = |peer: &k8s_openapi::api::networking::v1::NetworkPolicyPeer| {
                peer.namespace_selector.is_none()
                    && base.is_some_and(|base| peer.pod_selector.as_ref() == Some(&base.pods))
            };
            peers.is_empty() || !peers.iter().all(selects_only_clients)
        })
    }
}

pub(super) fn findings(pods: &[Pod], egress: &[NetworkPolicy], ingress: &[Ingress]) -> Vec<Finding> {
    // A gateway that is scaled to zero still has its NetworkPolicy, which applies to any pod that takes its label.
    let mut gateways: BTreeSet<(&str, &str, Labels)> = BTreeSet::new();
    for pod in pods {
        gateways.extend(pod.labels.get(GATEWAY_LABEL).map(|name| (&*pod.namespace, &**name, pod.labels.clone())));
    }
    for policy in egress {
        let selected = policy.pods.match_labels.as_ref().filter(|_| policy.owner != Owner::Foreign);
        if let Some((labels, name)) = selected.and_then(|labels| Some((labels, labels.get(GATEWAY_LABEL)?))) {
            gateways.insert((&policy.namespace, name, labels.clone()));
        }
    }
    let mut findings = Vec::new();
    for (namespace, name, labels) in gateways {
        let mut report = |check, object: String, message: String| {
            findings.push(Finding { namespace: namespace.to_owned(), object, check, message });
        };
        let (owner, deployment) = (Owner::Policy(name.to_owned()), format!("deployment/{}", object_name(name)));
        let allows_this_gateway = |policy: &&NetworkPolicy| {
            let is_gateway = |(_, pods): (String, Labels)| egress_policy::labels::selects(&gateway_labels(name), &pods);
            policy.namespace == namespace && policy.owner == owner && policy.pod_peers().any(is_gateway)
        };
        let base = egress.iter().find(allows_this_gateway);
        if base.is_none() {
            let message = format!(
                "no policy uses this gateway; delete its NetworkPolicy, and any Deployment, Service, \
                 PodDisruptionBudget, ServiceAccount, Role and RoleBinding labelled {POLICY_LABEL}={name}"
            );
            report("gateway-left-behind", deployment.clone(), message);
        }
        let selecting: Vec<&Ingress> = ingress.iter().filter(|policy| policy.selects(namespace, &labels)).collect();
        if selecting.is_empty() {
            report("gateway-exposed", deployment, "no NetworkPolicy limits who can use this gateway".to_owned());
        }
        for policy in selecting {
            if policy.admits_other_pods(base) && (base.is_some() || policy.owner != owner) {
                let message = format!("lets pods outside the policy reach the gateway of {name}");
                report("gateway-exposed", format!("networkpolicy/{}", policy.name), message);
            }
        }
    }
    findings
}
