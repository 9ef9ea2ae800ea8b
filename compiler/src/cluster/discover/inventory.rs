//! Reads the facts that several parts of `discover` need: the nodes, the API server's Service, and the platform.

use std::net::{IpAddr, Ipv4Addr};

use egress_policy::Diagnostic;
use ipnet::{IpNet, Ipv4Net};
use serde_json::Value;

use super::fields::{parse_all, texts};
use super::survey::{KUBE_SYSTEM, Survey};
use crate::cluster::client::{ENDPOINT_SLICES, Resource, SERVICES};
use crate::format::json::{self, list, text};

const NODES: Resource = Resource("v1", "nodes");
const ENDPOINTS: Resource = Resource("v1", "endpoints");
const DAEMON_SETS: Resource = Resource("apps/v1", "daemonsets");
const OPENSHIFT_NETWORKS: Resource = Resource("config.openshift.io/v1", "networks");

/// GKE's default Service range. It is a public range.
pub(super) const GKE_SERVICES: IpNet = IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(34, 118, 224, 0), 20));
/// For each preset: the prefix of its nodes' label keys, and a substring of their kubelet version.
const PLATFORM_MARKERS: [(&str, &str, Option<&str>); 3] = [
    ("eks", "eks.amazonaws.com/", Some("-eks-")),
    ("gke", "cloud.google.com/gke-", Some("-gke.")),
    ("aks", "kubernetes.azure.com/", None),
];

pub(super) struct Node {
    pub pod_ranges: Vec<IpNet>,
    pub addresses: Vec<IpAddr>,
    /// Whether ordinary pods can be scheduled here, because the node has no permanent taint.
    pub takes_workloads: bool,
    /// Whether the CNI assigns pod addresses from its own pools, as Calico does.
    pub has_own_pools: bool,
    preset: Option<&'static str>,
}

pub(super) struct Inventory {
    pub nodes: Vec<Node>,
    /// The addresses of the Service `kubernetes`.
    pub api_service: Vec<IpAddr>,
    /// The endpoints of that Service. A NetworkPolicy may see them instead of the Service's address.
    pub api_servers: Vec<IpAddr>,
    /// The port of the Service.
    pub api_port: u64,
    /// The port of the endpoints.
    pub api_server_port: Option<u64>,
    /// The DaemonSets in `kube-system`.
    pub daemon_sets: Vec<Value>,
    /// OpenShift's network configuration, or null.
    pub openshift: Value,
    /// The `networking` of kubeadm's ClusterConfiguration, or null.
    pub kubeadm: Value,
}

impl Inventory {
    pub fn read(survey: &mut Survey<'_>) -> Result<Self, Diagnostic> {
        // This is the only read that must succeed, because a profile without the nodes would leave them unprotected.
        let nodes = survey.cluster.list(NODES, None, "", |node| Some(Node::read(node)))?;
        let service = survey.get(SERVICES, Some("default"), "kubernetes")?;
        let (api_servers, api_server_port) = api_servers(survey)?;
        Ok(Self {
            nodes,
            api_service: parse_all(texts(&service, "/spec/clusterIPs", "").chain([text(&service, "/spec/clusterIP")])),
            api_servers,
            api_server_port,
            api_port: service.pointer("/spec/ports/0/port").and_then(Value::as_u64).unwrap_or(443),
            daemon_sets: survey.list(DAEMON_SETS, KUBE_SYSTEM, "")?,
            openshift: survey.get(OPENSHIFT_NETWORKS, None, "cluster")?,
            kubeadm: survey.kubeadm_networking()?,
        })
    }

    pub fn runs(&self, daemon_set: &str) -> bool {
        self.daemon_sets.iter().any(|object| text(object, "/metadata/name") == daemon_set)
    }

    /// Returns the preset for the cluster's platform, or `generic` if the platform needs no special settings.
    pub fn preset(&self) -> &'static str {
        if !self.openshift.is_null() {
            return "openshift";
        }
        if let Some(preset) = self.nodes.iter().find_map(|node| node.preset) {
            return preset;
        }
        if self.api_service.iter().any(|address| GKE_SERVICES.contains(address)) { "gke" } else { "generic" }
    }
}

/// Returns the addresses and the port of the endpoints of the Service `kubernetes`.
fn api_servers(survey: &mut Survey<'_>) -> Result<(Vec<IpAddr>, Option<u64>), Diagnostic> {
    let port = |groups: &[Value]| groups.iter().find_map(|group| group.pointer("/ports/0/port")?.as_u64());
    let slices = survey.list(ENDPOINT_SLICES, Some("default"), "kubernetes.io/service-name=kubernetes")?;
    let endpoints = slices.iter().flat_map(|slice| list(slice, "/endpoints"));
    let addresses = parse_all(endpoints.flat_map(|endpoint| texts(endpoint, "/addresses", "")));
    if !addresses.is_empty() {
        return Ok((addresses, port(&slices)));
    }
    let endpoints = survey.get(ENDPOINTS, Some("default"), "kubernetes")?;
    let subsets = list(&endpoints, "/subsets");
    Ok((parse_all(subsets.iter().flat_map(|subset| texts(subset, "/addresses", "/ip"))), port(subsets)))
}

impl Node {
    fn read(node: &Value) -> Self {
        let (labels, version) = (json::labels(node, "/metadata/labels"), text(node, "/status/nodeInfo/kubeletVersion"));
        let platform = PLATFORM_MARKERS.iter().find(|(_, label, release)| {
            labels.keys().any(|key| key.starts_with(label)) || release.is_some_and(|release| version.contains(release))
        });
        let preset = match platform.map(|(preset, ..)| *preset) {
            Some("gke") if text(node, "/metadata/name").starts_with("gk3-") => Some("gke-autopilot"),
            preset => preset,
        };
        // Kubernetes adds and removes the taints with this prefix as the node's condition changes, so they are not
        // permanent.
        let repels_workloads = |taint: &Value| {
            text(taint, "/effect") != "PreferNoSchedule" && !text(taint, "/key").starts_with("node.kubernetes.io/")
        };
        Self {
            pod_ranges: parse_all(texts(node, "/spec/podCIDRs", "").chain([text(node, "/spec/podCIDR")])),
            addresses: parse_all(texts(node, "/status/addresses", "/address")),
            takes_workloads: !list(node, "/spec/taints").iter().any(repels_workloads),
            has_own_pools: json::labels(node, "/metadata/annotations")
                .keys()
                .any(|key| key.starts_with("projectcalico.org/")),
            preset,
        }
    }
}
