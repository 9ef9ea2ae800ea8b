//! Planned rules as a typed NetworkPolicy.

use egress_policy::{Labels, PortRange, PortSet};
use k8s_openapi::api::networking::v1 as k8s;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use crate::plan::{EgressRule, Peer};

pub(crate) fn network_policy(metadata: ObjectMeta, pods: &Labels, rules: &[EgressRule]) -> k8s::NetworkPolicy {
    let spec = k8s::NetworkPolicySpec {
        pod_selector: Some(selector(pods)),
        policy_types: Some(vec!["Egress".to_owned()]),
        egress: unless_empty(rules.iter().map(egress_rule)),
        ingress: None,
    };
    k8s::NetworkPolicy { metadata, spec: Some(spec) }
}

/// Lets only `clients`, of the same namespace, connect to the pods that a NetworkPolicy selects.
pub(super) fn admitting(mut policy: k8s::NetworkPolicy, clients: &Labels, ports: &PortSet) -> k8s::NetworkPolicy {
    let from = k8s::NetworkPolicyPeer { pod_selector: Some(selector(clients)), ..Default::default() };
    let ports = Some(written_ports(ports).map(port).collect());
    let spec = policy.spec.get_or_insert_default();
    spec.policy_types.get_or_insert_default().insert(0, "Ingress".to_owned());
    spec.ingress = Some(vec![k8s::NetworkPolicyIngressRule { from: Some(vec![from]), ports }]);
    policy
}

/// The API server drops an empty list, and then every `kubectl apply` would report a change.
fn unless_empty<T>(items: impl Iterator<Item = T>) -> Option<Vec<T>> {
    Some(items.collect::<Vec<T>>()).filter(|items| !items.is_empty())
}

fn selector(labels: &Labels) -> LabelSelector {
    LabelSelector { match_labels: Some(labels.clone()).filter(|labels| !labels.is_empty()), match_expressions: None }
}

fn egress_rule(rule: &EgressRule) -> k8s::NetworkPolicyEgressRule {
    k8s::NetworkPolicyEgressRule {
        to: Some(rule.to.iter().map(peer).collect()),
        ports: (!rule.ports.is_all()).then(|| written_ports(&rule.ports).map(port).collect()),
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
                |name: &String| selector(&Labels::from([("kubernetes.io/metadata.name".to_owned(), name.clone())]));
            k8s::NetworkPolicyPeer {
                namespace_selector: pods.namespace.as_ref().map(by_name),
                pod_selector: (pods.namespace.is_none() || !pods.labels.is_empty()).then(|| selector(&pods.labels)),
                ip_block: None,
            }
        }
    }
}

/// The entries of a rule's `ports`.
pub(crate) fn written_ports(ports: &PortSet) -> impl Iterator<Item = PortRange> {
    ports.port_ranges().flat_map(unpair)
}

/// Two ports in a row are written as two, so that the built-in tiers work on a CNI without `endPort`.
fn unpair(range: PortRange) -> Vec<PortRange> {
    match range.last - range.first {
        1 => vec![PortRange { last: range.first, ..range }, PortRange { first: range.last, ..range }],
        _ => vec![range],
    }
}

fn port(range: PortRange) -> k8s::NetworkPolicyPort {
    k8s::NetworkPolicyPort {
        protocol: Some(range.protocol.as_str().to_ascii_uppercase()),
        port: (!range.is_whole()).then_some(IntOrString::Int(range.first.into())),
        end_port: (!range.is_whole() && range.last != range.first).then_some(range.last.into()),
    }
}
