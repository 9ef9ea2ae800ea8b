//! Discovers the pod and Service ranges, and the IP addresses of the nodes and the API server.

use std::collections::BTreeSet;
use std::net::IpAddr;

use egress_policy::{AddressSet, Code, Diagnostic, Facts, Point, address};
use ipnet::IpNet;
use serde_json::json;

use super::fields::{command_flag, parse_all, texts};
use super::inventory::{GKE_SERVICES, Inventory};
use super::survey::{KUBE_SYSTEM, Survey};
use crate::cluster::client::{PODS, Resource};
use crate::format::json::text;

const SERVICE_CIDRS: Resource = Resource("networking.k8s.io/v1", "servicecidrs");
/// The prefix length of the IPv6 range that AWS assigns to a VPC.
const VPC_PREFIX: u8 = 56;

/// Possible ranges for one key, and the comment that says where they were found.
type Candidate = (Vec<IpNet>, &'static str);

/// Writes `podCidrs`, `serviceCidrs` and `protectedCidrs`. `pods` contains addresses that pods are known to have.
///
/// Returns an address from each pod, Service and range that was found, and the Service ranges.
pub(super) fn write(
    survey: &mut Survey<'_>,
    inventory: &Inventory,
    pods: &[IpAddr],
) -> Result<(Vec<IpAddr>, Vec<IpNet>), Diagnostic> {
    let Inventory { nodes, api_service, openshift, kubeadm, .. } = inventory;
    let control_plane = survey.list(PODS, KUBE_SYSTEM, "component in (kube-apiserver,kube-controller-manager)")?;
    let flags = |name| parse_all(control_plane.iter().filter_map(|pod| command_flag(pod.get("spec")?, name)));
    let service_cidrs = survey.list(SERVICE_CIDRS, None, "")?;

    let pod_ranges = [
        (parse_all(texts(openshift, "/status/clusterNetwork", "/cidr")), "From OpenShift's network configuration."),
        (flags("cluster-cidr"), "From the controller manager's --cluster-cidr."),
        (parse_all([text(kubeadm, "/podSubnet")]), "From kubeadm-config."),
        (
            nodes.iter().flat_map(|node| node.pod_ranges.clone()).collect(),
            "From the current nodes. A new node gets a new range, so widen this to the cluster's whole pod range.",
        ),
        (
            vpc_ranges(inventory, pods),
            "The VPC's public IPv6 range, assumed to be the /56 around its nodes. Check that it is right.",
        ),
    ];
    let pod_ranges = write_first(survey, inventory, "podCidrs", pod_ranges, pods);
    let service_ranges = [
        (
            parse_all(service_cidrs.iter().flat_map(|object| texts(object, "/spec/cidrs", ""))),
            "From the ServiceCIDR objects.",
        ),
        (parse_all(texts(openshift, "/status/serviceNetwork", "")), "From OpenShift's network configuration."),
        (flags("service-cluster-ip-range"), "From the control plane's --service-cluster-ip-range."),
        (parse_all([text(kubeadm, "/serviceSubnet")]), "From kubeadm-config."),
        (
            Vec::from_iter(api_service.iter().any(|address| GKE_SERVICES.contains(address)).then_some(GKE_SERVICES)),
            "GKE's default range, which contains the Service kubernetes.",
        ),
    ];
    let service_ranges = write_first(survey, inventory, "serviceCidrs", service_ranges, api_service);

    let may_be_gke_range = inventory.preset().starts_with("gke") && service_ranges.is_empty() && api_service.is_empty();
    write_protected(survey, inventory, &bridges(inventory, &pod_ranges), may_be_gke_range.then_some(GKE_SERVICES));
    let ranges = pod_ranges.iter().chain(&service_ranges).map(IpNet::addr);
    Ok((ranges.chain(pods.iter().chain(api_service).copied()).collect(), service_ranges))
}

/// On an IPv6 EKS cluster, pods get addresses from the VPC's range, which no object in the cluster declares.
fn vpc_ranges(inventory: &Inventory, pods: &[IpAddr]) -> Vec<IpNet> {
    if inventory.preset() != "eks" || !inventory.api_service.iter().chain(pods).any(IpAddr::is_ipv6) {
        return Vec::new();
    }
    let public = Facts::default().public();
    let addresses = inventory.nodes.iter().flat_map(|node| &node.addresses).chain(pods);
    let global = addresses.filter(|address| address.is_ipv6() && public.contains(**address));
    global.filter_map(|address| Some(IpNet::new(*address, VPC_PREFIX).ok()?.trunc())).collect()
}

/// Returns the first address of each node's pod range, which the node uses for its bridge. Calico and Cilium have no
/// such bridge, and may give that address to a pod.
fn bridges(inventory: &Inventory, pod_ranges: &[IpNet]) -> Vec<IpAddr> {
    let nodes = inventory
        .nodes
        .iter()
        .filter(|node| !node.has_own_pools && !inventory.runs("cilium") && !inventory.runs("anetd"));
    let firsts = nodes.flat_map(|node| &node.pod_ranges).filter_map(|range| range.network().successor());
    firsts.filter(|address| pod_ranges.iter().any(|range| range.contains(address))).collect()
}

fn write_protected(survey: &mut Survey<'_>, inventory: &Inventory, bridges: &[IpAddr], range: Option<IpNet>) {
    if inventory.api_servers.is_empty() {
        survey.note("The API server's own IP addresses are unknown: add them to protectedCidrs.");
    }
    let kubeconfig_server = survey.cluster.host.parse().ok().filter(|address: &IpAddr| !address.is_loopback());
    let nodes = inventory.nodes.iter().flat_map(|node| &node.addresses);
    let hosts =
        nodes.chain(&inventory.api_servers).chain(&inventory.api_service).chain(&kubeconfig_server).chain(bridges);
    // The addresses are not merged into ranges, because a `within` that equals a protected range opens all of it.
    let hosts: BTreeSet<IpAddr> = hosts.map(IpAddr::to_canonical).collect();
    let protected = hosts.iter().map(ToString::to_string).chain(range.as_ref().map(address::show));
    let origin =
        "The current nodes, their bridges and the API server. If new nodes get public addresses, add their range.";
    survey.set("protectedCidrs", protected.collect(), origin);
}

/// Writes the first candidate that contains every address in `in_use`. Some CNIs ignore the ranges that Kubernetes is
/// configured with.
fn write_first(
    survey: &mut Survey<'_>,
    inventory: &Inventory,
    key: &str,
    candidates: [Candidate; 5],
    in_use: &[IpAddr],
) -> Vec<IpNet> {
    let mut reason = "the cluster does not declare it".to_owned();
    for (networks, origin) in candidates.iter().filter(|(networks, _)| !networks.is_empty()) {
        let ranges = AddressSet::from_networks(networks);
        if let Some(outside) = in_use.iter().find(|address| !ranges.contains(**address)) {
            reason = format!("{outside} is in use, outside the ranges that the cluster declares");
            continue;
        }
        survey.set(key, ranges.networks().iter().map(address::show).collect(), origin);
        return ranges.networks();
    }
    let unknown = format!("{key} is unknown: {reason}. Set it by hand if the range is not private.");
    match inventory.preset() {
        "generic" => survey.note(&unknown),
        // The preset's range is only the platform's default, and a wrong range would block traffic to pods.
        _ => survey.set(key, json!([]), &unknown),
    }
    let public = Facts::default().public();
    if let Some(address) = in_use.iter().find(|address| public.contains(**address)) {
        let message = format!("{address} is public, and the range that it comes from is not protected");
        survey.warn(Code::UnprotectedRange, &message, &format!("set `{key}` in the profile"));
    }
    Vec::new()
}
