//! Evaluates one connection against a cluster's NetworkPolicies, including those from other tools, as Kubernetes
//! specifies.

use std::net::IpAddr;

use egress_policy::{Diagnostic, Labels, Port};
use k8s_openapi::api::networking::v1::{NetworkPolicyPeer, NetworkPolicyPort, NetworkPolicySpec};
use serde_json::Value;

use crate::cluster::client::{Cluster, Failure, NAMESPACES, NETWORK_POLICIES};
use crate::cluster::peers;
use crate::format::json::{self, is_set, list, text};
use crate::review::step::{Step, step};
use crate::spec::owner::Owner;
use crate::spec::selector::selects;

/// The source or the destination of a connection.
#[derive(Clone, Default)]
pub(super) struct Endpoint {
    pub address: Option<IpAddr>,
    /// `None` if the endpoint is not a pod, or is a pod on the host network. Selectors match neither.
    pub pod: Option<PodDetails>,
}

#[derive(Clone)]
pub(super) struct PodDetails {
    pub namespace: String,
    pub labels: Labels,
    namespace_labels: Labels,
    /// The `ports` entries of all of the pod's containers.
    ports: Vec<Value>,
}

impl Endpoint {
    pub fn at(address: IpAddr) -> Self {
        Self { address: Some(address), pod: None }
    }

    pub fn of_pod(cluster: &Cluster, pod: &Value) -> Result<Self, Diagnostic> {
        let namespace = match is_set(pod, "/spec/hostNetwork") {
            true => None,
            false => cluster.optional(cluster.get(NAMESPACES, None, text(pod, "/metadata/namespace")))?.flatten(),
        };
        Ok(Self::from_objects(pod, &namespace.unwrap_or_default()))
    }

    /// `namespace_object` is null if it could not be read. The namespace then has only the label with its name.
    fn from_objects(pod: &Value, namespace_object: &Value) -> Self {
        let (address, namespace) = (text(pod, "/status/podIP").parse().ok(), text(pod, "/metadata/namespace"));
        if is_set(pod, "/spec/hostNetwork") {
            return Self { address, pod: None };
        }
        let mut namespace_labels = json::labels(namespace_object, "/metadata/labels");
        namespace_labels.insert("kubernetes.io/metadata.name".to_owned(), namespace.to_owned());
        let ports =
            list(pod, "/spec/containers").iter().flat_map(|container| list(container, "/ports")).cloned().collect();
        let labels = json::labels(pod, "/metadata/labels");
        Self { address, pod: Some(PodDetails { namespace: namespace.to_owned(), labels, namespace_labels, ports }) }
    }

    /// Returns the number of a named container port.
    pub fn port_named(&self, name: &str) -> Option<u16> {
        let port = self.pod.as_ref()?.ports.iter().find(|port| text(port, "/name") == name)?;
        port.get("containerPort")?.as_u64()?.try_into().ok()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Egress,
    Ingress,
}

struct NetworkPolicy {
    name: String,
    owner: Owner,
    spec: NetworkPolicySpec,
}

impl NetworkPolicy {
    /// Reads `object` if it selects a pod with `pod_labels` and applies to `direction`.
    fn if_selecting(object: &Value, pod_labels: &Labels, direction: Direction) -> Option<Self> {
        let wanted_type = if direction == Direction::Egress { "Egress" } else { "Ingress" };
        let spec: NetworkPolicySpec = serde_json::from_value(object.get("spec")?.clone()).ok()?;
        let applies = spec.policy_types.iter().flatten().any(|policy_type| policy_type == wanted_type)
            && selects(&spec.pod_selector.clone().unwrap_or_default(), pod_labels);
        applies.then(|| Self { name: text(object, "/metadata/name").to_owned(), owner: Owner::of(object), spec })
    }
}

/// The NetworkPolicies that select one pod, in one direction.
pub(super) struct SelectingPolicies {
    namespace: String,
    direction: Direction,
    policies: Vec<NetworkPolicy>,
}

impl SelectingPolicies {
    pub fn read(cluster: &Cluster, endpoint: &Endpoint, direction: Direction) -> Result<Self, Failure> {
        let Some(pod) = &endpoint.pod else {
            return Ok(Self { namespace: String::new(), direction, policies: Vec::new() });
        };
        let read = |object: &Value| NetworkPolicy::if_selecting(object, &pod.labels, direction);
        let policies = cluster.list(NETWORK_POLICIES, Some(&pod.namespace), "", read)?;
        Ok(Self { namespace: pod.namespace.clone(), direction, policies })
    }

    pub fn is_empty(&self) -> bool {
        self.policies.is_empty()
    }

    /// Returns the policy or tier that generated one of these NetworkPolicies. A policy takes precedence over a tier.
    pub fn owner(&self) -> Owner {
        self.policies.iter().map(|policy| policy.owner.clone()).min().unwrap_or(Owner::Foreign)
    }

    /// Evaluates a connection. `port` is the port on `to`, after any translation by a Service.
    pub fn evaluate(&self, from: &Endpoint, to: &Endpoint, port: Port) -> Step {
        let other = if self.direction == Direction::Egress { to } else { from };
        let allows = |peers: &Option<Vec<NetworkPolicyPeer>>, ports: &Option<Vec<NetworkPolicyPort>>| {
            let (peers, ports) = (peers.as_deref().unwrap_or_default(), ports.as_deref().unwrap_or_default());
            let has_port = |listed| {
                peers::port_range(listed, |name| to.port_named(name).map(|number| (number, number))).contains(port)
            };
            (peers.is_empty() || peers.iter().any(|peer| self.matches(peer, other)))
                && (ports.is_empty() || ports.iter().any(has_port))
        };
        let (allowing, not_allowing): (Vec<_>, Vec<_>) =
            self.policies.iter().partition(|policy| match self.direction {
                Direction::Egress => policy.spec.egress.iter().flatten().any(|rule| allows(&rule.to, &rule.ports)),
                Direction::Ingress => policy.spec.ingress.iter().flatten().any(|rule| allows(&rule.from, &rule.ports)),
            });
        let names = |policies: &[&NetworkPolicy]| {
            policies.iter().map(|policy| policy.name.as_str()).collect::<Vec<_>>().join(", ")
        };
        match (allowing.as_slice(), not_allowing.as_slice()) {
            ([], []) => step(true, "no NetworkPolicy selects the pod, so nothing is restricted"),
            ([], _) => step(false, format!("blocks it: no rule of {} allows it", names(&not_allowing))),
            (_, []) => step(true, format!("allowed by {}", names(&allowing))),
            _ => step(
                true,
                format!("allowed by {}; the pod is also selected by {}", names(&allowing), names(&not_allowing)),
            ),
        }
    }

    fn matches(&self, peer: &NetworkPolicyPeer, endpoint: &Endpoint) -> bool {
        if let Some(block) = &peer.ip_block {
            return endpoint.address.is_some_and(|address| peers::addresses(block).contains(address));
        }
        let Some(pod) = &endpoint.pod else { return false };
        let is_in_namespace = match &peer.namespace_selector {
            Some(selector) => selects(selector, &pod.namespace_labels),
            None => pod.namespace == self.namespace,
        };
        is_in_namespace && peer.pod_selector.as_ref().is_none_or(|selector| selects(selector, &pod.labels))
    }
}

#[cfg(test)]
mod tests {
    use egress_policy::Protocol;
    use serde_json::json;

    use super::*;

    /// Builds a pod with the label `app` and a port named `web`. Its namespace has the label `team: red`.
    fn pod(namespace: &str, app: &str) -> Endpoint {
        let pod = json!({
            "metadata": {"namespace": namespace, "labels": {"app": app}},
            "spec": {"containers": [{"ports": [{"name": "web", "containerPort": 8080}]}]},
        });
        Endpoint::from_objects(&pod, &json!({"metadata": {"labels": {"team": "red"}}}))
    }

    /// Whether a NetworkPolicy with this spec, in the namespace `own`, lets a pod there connect to `to`.
    fn spec_allows(spec: Value, to: &Endpoint, port: Port) -> bool {
        let from = pod("own", "client");
        let policy =
            NetworkPolicy::if_selecting(&json!({"spec": spec}), &from.pod.as_ref().unwrap().labels, Direction::Egress);
        let policies = SelectingPolicies {
            namespace: "own".to_owned(),
            direction: Direction::Egress,
            policies: Vec::from_iter(policy),
        };
        policies.evaluate(&from, to, port).passes
    }

    fn rule_allows(rule: &Value, to: &Endpoint, port: Port) -> bool {
        spec_allows(json!({"policyTypes": ["Egress"], "egress": [rule]}), to, port)
    }

    #[test]
    fn only_a_policy_that_selects_the_pod_for_egress_restricts_it() {
        let allows = |spec| spec_allows(spec, &pod("own", "db"), Port::tcp(80));
        assert!(!allows(json!({"policyTypes": ["Egress"]})));
        assert!(allows(json!({"policyTypes": ["Ingress"]})));
        assert!(allows(json!({"policyTypes": ["Egress"], "podSelector": {"matchLabels": {"app": "other"}}})));
    }

    #[test]
    fn a_pod_selector_applies_to_the_own_namespace_unless_there_is_a_namespace_selector() {
        let targets = [pod("own", "db"), pod("data", "db"), pod("data", "web")];
        let verdicts =
            |peer: Value| targets.each_ref().map(|to| rule_allows(&json!({"to": [peer]}), to, Port::tcp(80)));
        let db = json!({"matchLabels": {"app": "db"}});
        assert_eq!(verdicts(json!({"podSelector": db})), [true, false, false]);
        assert_eq!(
            verdicts(json!({"podSelector": db, "namespaceSelector": {"matchLabels": {"team": "red"}}})),
            [true, true, false]
        );
        assert_eq!(
            verdicts(json!({"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "data"}}})),
            [false, true, true]
        );
    }

    #[test]
    fn an_ip_block_excludes_its_exceptions() {
        let rule = json!({"to": [{"ipBlock": {"cidr": "198.51.100.0/24", "except": ["198.51.100.0/28"]}}]});
        let allows = |last: u8| rule_allows(&rule, &Endpoint::at([198, 51, 100, last].into()), Port::tcp(443));
        assert_eq!([15, 16].map(allows), [false, true]);
    }

    #[test]
    fn ports_match_by_range_protocol_and_the_destinations_port_names() {
        let rule = json!({"ports": [{"port": 80, "endPort": 90}, {"port": "web"}]});
        let ports = [Port::tcp(90), Port::tcp(91), Port::new(Protocol::Udp, 90), Port::tcp(8080)];
        assert_eq!(ports.map(|port| rule_allows(&rule, &pod("own", "db"), port)), [true, false, false, true]);
        assert!(!rule_allows(&rule, &Endpoint::at([198, 51, 100, 7].into()), Port::tcp(8080)));
    }
}
