//! Translates planned rules into a NetworkPolicy.

use egress_policy::{Labels, PortRange, PortSet};
use k8s_openapi::api::networking::v1 as k8s;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use crate::compile::plan::ports::port_entries;
use crate::compile::plan::rules::{EgressRule, Peer};
use crate::spec::selector::match_labels;

pub(crate) fn network_policy(metadata: ObjectMeta, pods: &Labels, rules: &[EgressRule]) -> k8s::NetworkPolicy {
    let spec = k8s::NetworkPolicySpec {
        pod_selector: Some(match_labels(pods)),
        policy_types: Some(vec!["Egress".to_owned()]),
        egress: unless_empty(rules.iter().map(egress_rule)),
        ingress: None,
    };
    k8s::NetworkPolicy { metadata, spec: Some(spec) }
}

/// Limits ingress to `ports`. It admits only the pods of the same namespace that have the labels `clients`, or anyone
/// if that is `None`.
pub(crate) fn with_ingress(
    mut policy: k8s::NetworkPolicy,
    clients: Option<&Labels>,
    ports: &PortSet,
) -> k8s::NetworkPolicy {
    let peer = |clients| k8s::NetworkPolicyPeer { pod_selector: Some(match_labels(clients)), ..Default::default() };
    let ports = Some(port_entries(ports).map(port).collect());
    let spec = policy.spec.get_or_insert_default();
    spec.policy_types.get_or_insert_default().insert(0, "Ingress".to_owned());
    spec.ingress =
        Some(vec![k8s::NetworkPolicyIngressRule { from: clients.map(|clients| vec![peer(clients)]), ports }]);
    policy
}

/// An empty list is omitted. The API server would drop it, and every `kubectl apply` would then report a change.
fn unless_empty<T>(items: impl Iterator<Item = T>) -> Option<Vec<T>> {
    Some(items.collect::<Vec<T>>()).filter(|items| !items.is_empty())
}

fn egress_rule(rule: &EgressRule) -> k8s::NetworkPolicyEgressRule {
    k8s::NetworkPolicyEgressRule {
        to: Some(rule.to.iter().map(peer).collect()),
        ports: (!rule.ports.is_all()).then(|| port_entries(&rule.ports).map(port).collect()),
    }
}

fn peer(peer: &Peer) -> k8s::NetworkPolicyPeer {
    match peer {
        Peer::Addresses(block) => {
            let except = unless_empty(block.except.iter().map(ToString::to_string));
            k8s::NetworkPolicyPeer {
                ip_block: Some(k8s::IPBlock { cidr: block.cidr.to_string(), except }),
                ..Default::default()
            }
        }
        Peer::Pods(pods) => {
            let by_name =
                |name: &String| match_labels(&Labels::from([("kubernetes.io/metadata.name".to_owned(), name.clone())]));
            k8s::NetworkPolicyPeer {
                namespace_selector: pods.namespace.as_ref().map(by_name),
                pod_selector: (pods.namespace.is_none() || !pods.labels.is_empty()).then(|| match_labels(&pods.labels)),
                ip_block: None,
            }
        }
    }
}

fn port(range: PortRange) -> k8s::NetworkPolicyPort {
    k8s::NetworkPolicyPort {
        protocol: Some(range.protocol.as_str().to_ascii_uppercase()),
        port: (!range.is_whole()).then_some(IntOrString::Int(range.first.into())),
        end_port: (!range.is_whole() && range.last != range.first).then_some(range.last.into()),
    }
}
