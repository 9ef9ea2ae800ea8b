//! Finds the cluster's DNS: its pods, their port, the cluster domain, and NodeLocal DNSCache.

use std::net::IpAddr;

use egress_policy::{Diagnostic, DomainName, labels};
use serde_json::{Map, Value};

use super::{SYSTEM, Survey, flag, parse_all};
use crate::cluster::client::{CONFIG_MAPS, PODS, Resource};
use crate::json::{self, is_set, list, text};

const SERVICES: Resource = Resource("v1", "services");
const DAEMON_SETS: Resource = Resource("apps/v1", "daemonsets");
/// The namespace and name of the DNS Service in the distributions that are known.
const KNOWN: [(&str, &str); 4] = [
    ("kube-system", "kube-dns"),
    ("kube-system", "coredns"),
    ("kube-system", "rke2-coredns-rke2-coredns"),
    ("openshift-dns", "dns-default"),
];

#[derive(Default)]
pub(super) struct Dns {
    /// The profile's `dns`, as far as it is known.
    fields: Map<String, Value>,
    /// The Service's namespace and name.
    service: Option<(&'static str, &'static str)>,
    pub pod_addresses: Vec<IpAddr>,
}

pub(super) fn find(survey: &mut Survey<'_>) -> Result<Dns, Diagnostic> {
    for (namespace, name) in KNOWN {
        let service = survey.get(SERVICES, Some(namespace), name)?;
        let selector = json::labels(&service, "/spec/selector");
        if selector.is_empty() {
            continue;
        }
        let pods = survey.list(PODS, Some(namespace), &labels::show(&selector))?;
        let mut fields =
            Map::from_iter([("namespace".into(), namespace.into()), ("labels".into(), serde_json::json!(selector))]);
        fields.extend(pod_port(&service, &pods).map(|port| ("port".to_owned(), port)));
        let own_network = pods.iter().filter(|pod| !is_set(pod, "/spec/hostNetwork"));
        let pod_addresses = parse_all(own_network.map(|pod| text(pod, "/status/podIP")));
        return Ok(Dns { fields, service: Some((namespace, name)), pod_addresses });
    }
    Ok(Dns::default())
}

/// A NetworkPolicy sees the pods' port, which the Service may give by name.
fn pod_port(service: &Value, pods: &[Value]) -> Option<Value> {
    let is_dns = |port: &&Value| port.get("port").is_some_and(|it| it == 53) && text(port, "/protocol") == "UDP";
    let target = list(service, "/spec/ports").iter().find(is_dns)?.get("targetPort")?;
    if target.is_number() {
        return Some(target.clone());
    }
    let mut ports = pods.iter().flat_map(|pod| list(pod, "/spec/containers")).flat_map(|it| list(it, "/ports"));
    ports.find(|port| port.get("name") == Some(target))?.get("containerPort").cloned()
}

pub(super) fn write(survey: &mut Survey<'_>, kubeadm: &Value, mut dns: Dns) -> Result<(), Diagnostic> {
    write_domain(survey, kubeadm, dns.service)?;
    let mut origins = Vec::new();
    match dns.service {
        Some((namespace, name)) => origins.push(format!("From the Service {namespace}/{name}.")),
        None => survey.note("The DNS pods are unknown, so k8s-app=kube-dns in kube-system applies. Check that."),
    }
    if dns.service.is_some() && !dns.fields.contains_key("port") {
        survey.note("The DNS pods' port is unknown, so 53 applies. Check that.");
    }
    let daemons = survey.list(DAEMON_SETS, SYSTEM, "")?;
    let caches: Vec<IpAddr> =
        parse_all(daemons.iter().filter_map(|it| flag(it.pointer("/spec/template/spec")?, "localip")));
    if caches.is_empty() {
        survey
            .note("No NodeLocal DNSCache was found. If pods ask a resolver that is no pod, list it in dns.addresses.");
    } else {
        dns.fields.insert("addresses".into(), caches.iter().map(ToString::to_string).collect());
        origins.push("The addresses are NodeLocal DNSCache's.".to_owned());
    }
    if !dns.fields.is_empty() {
        survey.set("dns", dns.fields.into(), &origins.join(" "));
    }
    Ok(())
}

fn write_domain(survey: &mut Survey<'_>, kubeadm: &Value, service: Option<(&str, &str)>) -> Result<(), Diagnostic> {
    let (namespace, name) = service.filter(|(_, name)| *name != "kube-dns").unwrap_or(("kube-system", "coredns"));
    let coredns = survey.get(CONFIG_MAPS, Some(namespace), name)?;
    let zone = text(&coredns, "/data/Corefile").lines().find_map(|line| {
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
    Ok(())
}
