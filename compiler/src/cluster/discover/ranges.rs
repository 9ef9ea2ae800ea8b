//! Finds the pod and Service ranges, and the addresses of the nodes and the API server.

use std::net::IpAddr;

use egress_policy::{AddressSet, Diagnostic, address};
use ipnet::IpNet;
use serde_json::Value;

use super::{SYSTEM, Survey, flag, parse_all};
use crate::cluster::client::{PODS, Resource};
use crate::json::{list, text};

const NODES: Resource = Resource("v1", "nodes");
const SERVICES: Resource = Resource("v1", "services");
const ENDPOINTS: Resource = Resource("v1", "endpoints");
const ENDPOINT_SLICES: Resource = Resource("discovery.k8s.io/v1", "endpointslices");
const SERVICE_CIDRS: Resource = Resource("networking.k8s.io/v1", "servicecidrs");
const OPENSHIFT_NETWORKS: Resource = Resource("config.openshift.io/v1", "networks");

/// Ranges, and the comment that says where they were found.
type Candidate = (Vec<IpNet>, &'static str);

/// `pods` are addresses that pods are known to have.
pub(super) fn write(survey: &mut Survey<'_>, kubeadm: &Value, pods: &[IpAddr]) -> Result<(), Diagnostic> {
    // Without the nodes the profile would leave them unprotected, so this read alone must succeed.
    let nodes = survey.cluster.list(NODES, None, "", |node| {
        let ranges: Vec<IpNet> = parse_all(texts(node, "/spec/podCIDRs", "").chain([text(node, "/spec/podCIDR")]));
        Some((ranges, parse_all::<IpAddr>(texts(node, "/status/addresses", "/address"))))
    })?;
    let (node_ranges, node_addresses): (Vec<_>, Vec<_>) = nodes.into_iter().unzip();
    let control_plane = survey.list(PODS, SYSTEM, "component in (kube-apiserver,kube-controller-manager)")?;
    let flags = |name| parse_all(control_plane.iter().filter_map(|pod| flag(pod.get("spec")?, name)));
    let openshift = survey.get(OPENSHIFT_NETWORKS, None, "cluster")?;
    let service_cidrs = survey.list(SERVICE_CIDRS, None, "")?;
    let api_service = survey.get(SERVICES, Some("default"), "kubernetes")?;
    let api_service: Vec<IpAddr> =
        parse_all(texts(&api_service, "/spec/clusterIPs", "").chain([text(&api_service, "/spec/clusterIP")]));

    let pod_ranges = [
        (parse_all(texts(&openshift, "/status/clusterNetwork", "/cidr")), "From OpenShift's network configuration."),
        (flags("cluster-cidr"), "From the controller manager's --cluster-cidr."),
        (parse_all([text(kubeadm, "/podSubnet")]), "From kubeadm-config."),
        (
            node_ranges.concat(),
            "From today's nodes. A new node gets a new range: widen this to the cluster's whole one.",
        ),
    ];
    write_first(survey, "podCidrs", pod_ranges, pods);
    let service_ranges = [
        (parse_all(service_cidrs.iter().flat_map(|it| texts(it, "/spec/cidrs", ""))), "From the ServiceCIDR objects."),
        (parse_all(texts(&openshift, "/status/serviceNetwork", "")), "From OpenShift's network configuration."),
        (flags("service-cluster-ip-range"), "From the control plane's --service-cluster-ip-range."),
        (parse_all([text(kubeadm, "/serviceSubnet")]), "From kubeadm-config."),
    ];
    write_first(survey, "serviceCidrs", service_ranges, &api_service);

    let api_servers = api_servers(survey)?;
    if api_servers.is_empty() {
        survey.note("The API server's own addresses are unknown: add them to protectedCidrs.");
    }
    let dialled = survey.cluster.host.parse().ok().filter(|address: &IpAddr| !address.is_loopback());
    let hosts = node_addresses.concat().into_iter().chain(api_servers).chain(api_service).chain(dialled);
    // They stay single addresses: a name's `within` opens a protected range that it equals.
    let hosts: std::collections::BTreeSet<IpAddr> = hosts.map(|host| host.to_canonical()).collect();
    let origin = "Today's nodes and the API server. If new nodes get public addresses, put their range here.";
    survey.set("protectedCidrs", hosts.iter().map(ToString::to_string).collect(), origin);
    Ok(())
}

/// One field of each item of a list.
fn texts<'a>(object: &'a Value, at: &str, field: &'a str) -> impl Iterator<Item = &'a str> + use<'a> {
    list(object, at).iter().map(move |item| text(item, field))
}

/// Writes the first candidate that holds every address `in_use`: some CNIs ignore the ranges that Kubernetes is given.
fn write_first(survey: &mut Survey<'_>, key: &str, candidates: [Candidate; 4], in_use: &[IpAddr]) {
    let mut reason = "the cluster does not say".to_owned();
    for (networks, origin) in candidates.iter().filter(|(networks, _)| !networks.is_empty()) {
        let ranges = AddressSet::from_networks(networks);
        match in_use.iter().find(|address| !ranges.contains(**address)) {
            Some(stray) => reason = format!("{stray} is in use, outside the ranges that the cluster declares"),
            None => return survey.set(key, ranges.networks().iter().map(address::show).collect(), origin),
        }
    }
    survey.note(&format!("{key} is unknown: {reason}. Set it by hand if the range is not private."));
}

/// What a NetworkPolicy may see in place of the address of the Service `kubernetes`.
fn api_servers(survey: &mut Survey<'_>) -> Result<Vec<IpAddr>, Diagnostic> {
    let slices = survey.list(ENDPOINT_SLICES, Some("default"), "kubernetes.io/service-name=kubernetes")?;
    let endpoints = slices.iter().flat_map(|slice| list(slice, "/endpoints"));
    let addresses = parse_all(endpoints.flat_map(|endpoint| texts(endpoint, "/addresses", "")));
    if !addresses.is_empty() {
        return Ok(addresses);
    }
    let endpoints = survey.get(ENDPOINTS, Some("default"), "kubernetes")?;
    Ok(parse_all(list(&endpoints, "/subsets").iter().flat_map(|subset| texts(subset, "/addresses", "/ip"))))
}
