//! Judges one connection by a cluster's NetworkPolicies, whoever wrote them, as Kubernetes specifies.

use std::net::IpAddr;

use egress_policy::{Diagnostic, Labels, Port};
use k8s_openapi::api::networking::v1::{NetworkPolicyPeer, NetworkPolicyPort, NetworkPolicySpec};
use serde_json::Value;

use crate::cluster::Cluster;
use crate::cluster::client::{Failure, NAMESPACES, NETWORK_POLICIES};
use crate::cluster::peers;
use crate::json::{self, is_set, list, text};
use crate::render::owner::Owner;
use crate::review::explanation::{Part, part};
use crate::selector::selects;

/// One end of a connection.
#[derive(Clone, Default)]
pub(super) struct End {
    pub address: Option<IpAddr>,
    /// `None` for what is no pod, or is on the node's network.
    pub pod: Option<PodEnd>,
}

#[derive(Clone)]
pub(super) struct PodEnd {
    pub namespace: String,
    pub labels: Labels,
    namespace_labels: Labels,
    /// Its containers' `ports`.
    ports: Vec<Value>,
}

impl End {
    pub fn at(address: IpAddr) -> Self {
        Self { address: Some(address), pod: None }
    }

    pub fn of_pod(cluster: &Cluster, pod: &Value) -> Result<Self, Diagnostic> {
        let (address, namespace) = (text(pod, "/status/podIP").parse().ok(), text(pod, "/metadata/namespace"));
        if is_set(pod, "/spec/hostNetwork") {
            return Ok(Self { address, pod: None });
        }
        let object = cluster.optional(cluster.get(NAMESPACES, None, namespace))?.flatten().unwrap_or_default();
        let mut namespace_labels = json::labels(&object, "/metadata/labels");
        namespace_labels.insert("kubernetes.io/metadata.name".to_owned(), namespace.to_owned());
        let ports =
            list(pod, "/spec/containers").iter().flat_map(|container| list(container, "/ports")).cloned().collect();
        let labels = json::labels(pod, "/metadata/labels");
        Ok(Self { address, pod: Some(PodEnd { namespace: namespace.to_owned(), labels, namespace_labels, ports }) })
    }

    /// The number of a port that a container has named.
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

/// The NetworkPolicies that select one pod, in one direction.
pub(super) struct Selecting {
    namespace: String,
    direction: Direction,
    policies: Vec<NetworkPolicy>,
}

impl Selecting {
    pub fn read(cluster: &Cluster, end: &End, direction: Direction) -> Result<Self, Failure> {
        let Some(pod) = &end.pod else { return Ok(Self { namespace: String::new(), direction, policies: Vec::new() }) };
        let kind = if direction == Direction::Egress { "Egress" } else { "Ingress" };
        let policies = cluster.list(NETWORK_POLICIES, Some(&pod.namespace), "", |object| {
            let spec: NetworkPolicySpec = serde_json::from_value(object.get("spec")?.clone()).ok()?;
            let applies = spec.policy_types.iter().flatten().any(|it| it == kind)
                && selects(&spec.pod_selector.clone().unwrap_or_default(), &pod.labels);
            applies.then(|| NetworkPolicy {
                name: text(object, "/metadata/name").to_owned(),
                owner: Owner::of(object),
                spec,
            })
        })?;
        Ok(Self { namespace: pod.namespace.clone(), direction, policies })
    }

    pub fn is_empty(&self) -> bool {
        self.policies.is_empty()
    }

    /// The policy or the tier that the pod was meant to have.
    pub fn owner(&self) -> Owner {
        self.policies.iter().map(|policy| policy.owner.clone()).min().unwrap_or(Owner::Foreign)
    }

    /// `port` is the one on `to`.
    pub fn judge(&self, from: &End, to: &End, port: Port) -> Part {
        let other = if self.direction == Direction::Egress { to } else { from };
        let admits = |peers: &Option<Vec<NetworkPolicyPeer>>, ports: &Option<Vec<NetworkPolicyPort>>| {
            let (peers, ports) = (peers.as_deref().unwrap_or_default(), ports.as_deref().unwrap_or_default());
            let has_port =
                |listed| peers::port_range(listed, |name| to.port_named(name).map(|it| (it, it))).contains(port);
            (peers.is_empty() || peers.iter().any(|peer| self.matches(peer, other)))
                && (ports.is_empty() || ports.iter().any(has_port))
        };
        let (admitting, silent): (Vec<_>, Vec<_>) = self.policies.iter().partition(|policy| match self.direction {
            Direction::Egress => policy.spec.egress.iter().flatten().any(|rule| admits(&rule.to, &rule.ports)),
            Direction::Ingress => policy.spec.ingress.iter().flatten().any(|rule| admits(&rule.from, &rule.ports)),
        });
        let names =
            |policies: &[&NetworkPolicy]| policies.iter().map(|it| it.name.as_str()).collect::<Vec<_>>().join(", ");
        match (admitting.as_slice(), silent.as_slice()) {
            ([], []) => part(true, "none selects the pod, so nothing is restricted"),
            ([], _) => part(false, format!("blocks it: no rule of {} admits it", names(&silent))),
            (_, []) => part(true, format!("admitted by {}", names(&admitting))),
            _ => {
                part(true, format!("admitted by {}; the pod is also selected by {}", names(&admitting), names(&silent)))
            }
        }
    }

    fn matches(&self, peer: &NetworkPolicyPeer, end: &End) -> bool {
        if let Some(block) = &peer.ip_block {
            return end.address.is_some_and(|address| peers::addresses(block).contains(address));
        }
        let Some(pod) = &end.pod else { return false };
        let is_in_namespace = match &peer.namespace_selector {
            Some(selector) => selects(selector, &pod.namespace_labels),
            None => pod.namespace == self.namespace,
        };
        is_in_namespace && peer.pod_selector.as_ref().is_none_or(|selector| selects(selector, &pod.labels))
    }
}
