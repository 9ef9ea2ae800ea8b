//! Reads the fields that the audit needs from a NetworkPolicy that restricts egress.

use egress_policy::Labels;
use k8s_openapi::api::networking::v1::{NetworkPolicyEgressRule, NetworkPolicyPeer, NetworkPolicySpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use serde_json::Value;

use super::finding::Finding;
use super::pod_faults::Pod;
use crate::format::json::{list, text};
use crate::spec::owner::Owner;
use crate::spec::selector::selects;

pub(super) struct NetworkPolicy {
    pub namespace: String,
    pub name: String,
    pub owner: Owner,
    pub rules: Vec<NetworkPolicyEgressRule>,
    pub pods: LabelSelector,
}

impl NetworkPolicy {
    /// Returns `None` for a NetworkPolicy that does not restrict egress.
    pub fn read(object: &Value) -> Option<Self> {
        list(object, "/spec/policyTypes").iter().find(|direction| *direction == "Egress")?;
        let spec: NetworkPolicySpec = serde_json::from_value(object.get("spec")?.clone()).ok()?;
        Some(Self {
            namespace: text(object, "/metadata/namespace").to_owned(),
            name: text(object, "/metadata/name").to_owned(),
            owner: Owner::of(object),
            rules: spec.egress.unwrap_or_default(),
            pods: spec.pod_selector.unwrap_or_default(),
        })
    }

    pub fn selects(&self, pod: &Pod) -> bool {
        self.namespace == pod.namespace && selects(&self.pods, &pod.labels)
    }

    /// Returns the namespace and the labels of each peer that selects pods in the form that the compiler writes.
    pub fn pod_peers(&self) -> impl Iterator<Item = (String, Labels)> {
        let peers = self.rules.iter().flat_map(|rule| rule.to.iter().flatten()).filter(|peer| peer.ip_block.is_none());
        peers.filter_map(|peer| {
            let labels = peer.pod_selector.as_ref().and_then(|selector| selector.match_labels.clone());
            Some((self.namespace_of(peer)?.to_owned(), labels.unwrap_or_default()))
        })
    }

    /// Returns the namespace of a peer's pods, if its selector can match only one namespace.
    pub fn namespace_of<'a>(&'a self, peer: &'a NetworkPolicyPeer) -> Option<&'a str> {
        let Some(selector) = &peer.namespace_selector else { return Some(&self.namespace) };
        selector.match_labels.as_ref()?.get("kubernetes.io/metadata.name").map(String::as_str)
    }

    pub fn finding(&self, check: &'static str, message: String) -> Finding {
        Finding { namespace: self.namespace.clone(), object: format!("networkpolicy/{}", self.name), check, message }
    }
}
