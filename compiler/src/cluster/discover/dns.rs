//! Discovers the cluster's DNS: its pods, their port, the cluster domain, and NodeLocal DNSCache.

use std::net::IpAddr;

use egress_policy::{Diagnostic, DomainName, Point, labels};
use egress_tiers::tenth_address;
use serde_json::{Map, Value, json};

use super::fields::{command_flag, parse_all, texts};
use super::inventory::Inventory;
use super::survey::Survey;
use crate::cluster::client::{CONFIG_MAPS, PODS, SERVICES};
use crate::format::json::{self, is_set, list, text};

/// The namespace and name of the DNS Service in the known Kubernetes distributions.
const KNOWN_DNS_SERVICES: [(&str, &str); 4] = [
    ("kube-system", "kube-dns"),
    ("kube-system", "coredns"),
    ("kube-system", "rke2-coredns-rke2-coredns"),
    ("openshift-dns", "dns-default"),
];

#[derive(Default)]
pub(super) struct Dns {
    /// The fields of the profile's `dns` key that are known so far.
    fields: Map<String, Value>,
    /// The Service's namespace and name.
    service: Option<(&'static str, &'static str)>,
    pub pod_addresses: Vec<IpAddr>,
    /// CoreDNS's configuration, or an empty string.
    pub corefile: String,
}

pub(super) fn find(survey: &mut Survey<'_>) -> Result<Dns, Diagnostic> {
    let mut dns = find_service(survey)?;
    let (namespace, name) = dns.service.filter(|(_, name)| *name != "kube-dns").unwrap_or(("kube-system", "coredns"));
    dns.corefile = text(&survey.get(CONFIG_MAPS, Some(namespace), name)?, "/data/Corefile").to_owned();
    Ok(dns)
}

fn find_service(survey: &mut Survey<'_>) -> Result<Dns, Diagnostic> {
    for (namespace, name) in KNOWN_DNS_SERVICES {
        let service = survey.get(SERVICES, Some(namespace), name)?;
        let selector = json::labels(&service, "/spec/selector");
        if selector.is_empty() {
            continue;
        }
        let pods = survey.list(PODS, Some(namespace), &labels::show(&selector))?;
        let mut fields = Map::from_iter([("namespace".into(), namespace.into()), ("labels".into(), json!(selector))]);
        fields.extend(pod_port(&service, &pods).map(|port| ("port".to_owned(), port)));
        let on_pod_network = pods.iter().filter(|pod| !is_set(pod, "/spec/hostNetwork"));
        let pod_addresses = parse_all(
            on_pod_network.flat_map(|pod| texts(pod, "/status/podIPs", "/ip").chain([text(pod, "/status/podIP")])),
        );
        return Ok(Dns { fields, service: Some((namespace, name)), pod_addresses, corefile: String::new() });
    }
    Ok(Dns::default())
}

/// Returns the DNS pods' own port, which is the one that a NetworkPolicy sees. The Service may refer to it by name.
fn pod_port(service: &Value, pods: &[Value]) -> Option<Value> {
    let is_dns =
        |port: &&Value| port.get("port").is_some_and(|number| number == 53) && text(port, "/protocol") == "UDP";
    let target = list(service, "/spec/ports").iter().find(is_dns)?.get("targetPort")?;
    if target.is_number() {
        return Some(target.clone());
    }
    let mut ports =
        pods.iter().flat_map(|pod| list(pod, "/spec/containers")).flat_map(|container| list(container, "/ports"));
    ports.find(|port| port.get("name") == Some(target))?.get("containerPort").cloned()
}

pub(super) fn write(survey: &mut Survey<'_>, inventory: &Inventory, mut dns: Dns) {
    write_domain(survey, &inventory.kubeadm, &dns.corefile);
    let mut origins = Vec::new();
    match dns.service {
        Some((namespace, name)) => origins.push(format!("From the Service {namespace}/{name}.")),
        None => survey.note(
            "The DNS pods are unknown, so the default applies: k8s-app=kube-dns in kube-system. Check that it is \
             right.",
        ),
    }
    if dns.service.is_some() && !dns.fields.contains_key("port") {
        survey.note("The DNS pods' port is unknown, so the default applies: 53. Check that it is right.");
    }
    let caches: Vec<&Value> = inventory.daemon_sets.iter().filter(|daemon_set| is_node_local_dns(daemon_set)).collect();
    let pods: Vec<Value> = caches.iter().filter_map(|cache| cache_pods(cache)).collect();
    let specs = caches.iter().filter_map(|cache| cache.pointer("/spec/template/spec"));
    let mut addresses: Vec<IpAddr> = parse_all(specs.filter_map(|spec| command_flag(spec, "localip")));
    // A cache that is not on the host network listens on 0.0.0.0, which is not an address to allow.
    addresses.retain(|address| !address.is_unspecified());
    if caches.is_empty() {
        survey.note(
            "No NodeLocal DNSCache was found. If pods use a resolver that is not a pod, list it in dns.addresses.",
        );
    }
    if !addresses.is_empty() {
        origins.push("The addresses are NodeLocal DNSCache's.".to_owned());
    }
    if !pods.is_empty() {
        dns.fields.insert("pods".into(), pods.into());
        origins.push("The pods are NodeLocal DNSCache's.".to_owned());
    }
    // The Service `kubernetes` has the first address of the Service range.
    let on_each_node = inventory.api_service.first().and_then(|address| tenth_address(address.predecessor()?));
    if let Some(address) = on_each_node.filter(|address| inventory.preset() == "eks" && !addresses.contains(address)) {
        addresses.push(address);
        origins.push(format!("Under EKS Auto Mode, each node answers DNS queries at {address}."));
    }
    if !addresses.is_empty() {
        dns.fields.insert("addresses".into(), addresses.iter().map(ToString::to_string).collect());
    }
    if !dns.fields.is_empty() {
        survey.set("dns", dns.fields.into(), &origins.join(" "));
    }
}

fn is_node_local_dns(daemon_set: &Value) -> bool {
    text(daemon_set, "/metadata/name") == "node-local-dns"
        || daemon_set.pointer("/spec/template/spec").is_some_and(|spec| command_flag(spec, "localip").is_some())
}

/// Returns an entry of `dns.pods` for a cache that is not on the host network.
fn cache_pods(cache: &Value) -> Option<Value> {
    let selector = json::labels(cache, "/spec/selector/matchLabels");
    if selector.is_empty() || is_set(cache, "/spec/template/spec/hostNetwork") {
        return None;
    }
    Some(json!({"namespace": text(cache, "/metadata/namespace"), "labels": selector, "port": 53}))
}

fn write_domain(survey: &mut Survey<'_>, kubeadm: &Value, corefile: &str) {
    let zone = corefile.lines().find_map(|line| {
        let mut words = line.strip_prefix(char::is_whitespace)?.split_whitespace();
        words.next().filter(|plugin| *plugin == "kubernetes")?;
        words.find(|zone| !zone.trim_end_matches('.').ends_with(".arpa"))
    });
    let candidates =
        [(zone.unwrap_or_default(), "From CoreDNS's Corefile."), (text(kubeadm, "/dnsDomain"), "From kubeadm-config.")];
    match candidates.iter().find_map(|(domain, origin)| Some((domain.parse::<DomainName>().ok()?, origin))) {
        Some((domain, origin)) => survey.set("clusterDomain", domain.to_string().into(), origin),
        None => survey.note("clusterDomain is unknown, so cluster.local applies."),
    }
}
