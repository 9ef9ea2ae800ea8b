//! Finds what a destination is in the cluster: a Service with the pods behind it, some pods, or neither.

use std::net::IpAddr;

use egress_policy::{Destination, Diagnostic, Host, Labels, PodSelector, Port, Protocol, labels};
use serde_json::{Value, json};

use super::Question;
use super::network_policies::End;
use crate::cluster::client::{ENDPOINT_SLICES, Failure, PODS, SERVICES};
use crate::cluster::{Cluster, peers, pod_state};
use crate::json::{self, is_set, list, text};

/// Replicas are judged alike, so a few stand for all.
const MAX_BACKENDS: usize = 16;
/// Labels that differ between the replicas or the versions of a workload, and so make a rule that soon stops matching.
const VOLATILE_LABELS: [&str; 6] = [
    "pod-template-hash",
    "controller-revision-hash",
    "pod-template-generation",
    "controller-uid",
    "pod-index",
    "pod-name",
];

pub(super) enum Resolved {
    Loopback,
    Inside(Inside),
    /// An ExternalName Service by its full name, and the name that it stands for.
    Alias(String, Destination),
    Outside,
    /// It is outside, unless this permission would have shown otherwise.
    Unread(String),
}

pub(super) struct Inside {
    /// What it is, such as `the Service redis in data`.
    pub title: String,
    /// The name that the pod's lookup succeeds with.
    pub name: Option<String>,
    /// The address that the pod connects to, if that is not the backend's own.
    pub cluster_ip: Option<IpAddr>,
    /// What a pod rule would have to name. `None` where the addresses are given by hand, as the API server's are.
    pub selector: Option<PodSelector>,
    /// Empty if the Service does not have the port, or nothing is behind it.
    pub backends: Vec<(End, Port)>,
    /// The backend is only what the selector describes, since no such pod is ready.
    pub is_assumed: bool,
}

pub(super) fn resolve(
    cluster: &Cluster,
    pod: &Value,
    domain: &str,
    question: &Question<'_>,
) -> Result<Resolved, Diagnostic> {
    let port = question.to.port;
    match &question.to.host {
        Host::Name(name) if name.as_str() == "localhost" => Ok(Resolved::Loopback),
        Host::Address(address) if address.is_loopback() => Ok(Resolved::Loopback),
        Host::Name(name) => {
            let mut outside = Resolved::Outside;
            for candidate in candidates(name.as_str(), pod, domain, question.is_absolute) {
                match by_name(cluster, &candidate, domain, port)? {
                    Resolved::Outside => {}
                    unread @ Resolved::Unread(_) => outside = unread,
                    found => return Ok(found),
                }
            }
            Ok(outside)
        }
        Host::Address(address) => by_address(cluster, *address, port),
        Host::Pod { namespace, labels } => {
            let selector = PodSelector { namespace: Some(namespace.clone()), labels: labels.clone() };
            let pods = cluster.list_all(PODS, Some(namespace), &labels::show(labels))?;
            of_pods(cluster, selector.to_string(), &pods, selector, port).map(Resolved::Inside)
        }
    }
}

/// The names that the pod's resolver tries. Those outside the cluster's domain are never Services, so their order does
/// not matter.
fn candidates(name: &str, pod: &Value, domain: &str, is_absolute: bool) -> Vec<String> {
    let mut search: Vec<String> = match text(pod, "/spec/dnsPolicy") {
        "None" | "Default" => Vec::new(),
        _ => vec![
            format!("{}.svc.{domain}", text(pod, "/metadata/namespace")),
            format!("svc.{domain}"),
            domain.to_owned(),
        ],
    };
    search.extend(list(pod, "/spec/dnsConfig/searches").iter().map(|it| text(it, "").trim_end_matches('.').to_owned()));
    let searched = search.into_iter().filter(|_| !is_absolute).map(|domain| format!("{name}.{domain}"));
    searched.chain([name.to_owned()]).collect()
}

fn by_name(cluster: &Cluster, name: &str, domain: &str, port: Port) -> Result<Resolved, Diagnostic> {
    let Some(relative) = name.strip_suffix(&format!(".svc.{domain}")) else { return Ok(Resolved::Outside) };
    let (host, service, namespace) = match *relative.split('.').collect::<Vec<_>>() {
        [service, namespace] => (None, service, namespace),
        [host, service, namespace] => (Some(host), service, namespace),
        _ => return Ok(Resolved::Outside),
    };
    let service = match cluster.get(SERVICES, Some(namespace), service) {
        Err(Failure::Forbidden(permission)) => return Ok(Resolved::Unread(permission)),
        answer => answer?,
    };
    let Some(service) = service else { return Ok(Resolved::Outside) };
    if let (None, Ok(target)) = (host, text(&service, "/spec/externalName").parse()) {
        return Ok(Resolved::Alias(name.to_owned(), Destination { host: Host::Name(target), port }));
    }
    let mut inside = Inside { name: Some(name.to_owned()), ..of_service(cluster, &service, host, port)? };
    if let Some(host) = host {
        inside.title = format!("the pod {host} of {}", inside.title);
        // Such a name exists only while its pod is ready.
        inside.backends.retain(|_| !inside.is_assumed);
    }
    Ok(Resolved::Inside(inside))
}

fn by_address(cluster: &Cluster, address: IpAddr, port: Port) -> Result<Resolved, Diagnostic> {
    let has_address =
        |service: &Value| list(service, "/spec/clusterIPs").iter().any(|it| text(it, "").parse() == Ok(address));
    let services = cluster.list(SERVICES, None, "", |service| has_address(service).then(|| service.clone()));
    let (services, mut pods) = match (services, cluster.find(PODS, &format!("status.podIP={address}"))) {
        (Err(Failure::Forbidden(permission)), _) | (_, Err(Failure::Forbidden(permission))) => {
            return Ok(Resolved::Unread(permission));
        }
        (services, pods) => (services?, pods?),
    };
    if let Some(service) = services.first() {
        return Ok(Resolved::Inside(Inside { cluster_ip: Some(address), ..of_service(cluster, service, None, port)? }));
    }
    pods.retain(|pod| pod_state::is_live(pod) && !is_set(pod, "/spec/hostNetwork"));
    let Some(pod) = pods.first() else { return Ok(Resolved::Outside) };
    let (namespace, mut labels) = (text(pod, "/metadata/namespace"), json::labels(pod, "/metadata/labels"));
    labels.retain(|key, _| !VOLATILE_LABELS.iter().any(|volatile| key.rsplit('/').next() == Some(volatile)));
    let title = format!("the pod {} in {namespace}", text(pod, "/metadata/name"));
    let mut inside =
        of_pods(cluster, title, &pods, PodSelector { namespace: Some(namespace.to_owned()), labels }, port)?;
    // With no labels, a pod rule would open the whole namespace.
    inside.selector = inside.selector.filter(|selector| !selector.labels.is_empty());
    Ok(Resolved::Inside(inside))
}

fn of_pods(
    cluster: &Cluster,
    title: String,
    pods: &[Value],
    selector: PodSelector,
    port: Port,
) -> Result<Inside, Diagnostic> {
    let live = pods.iter().filter(|pod| pod_state::is_live(pod)).take(MAX_BACKENDS);
    let mut ends = live.map(|pod| End::of_pod(cluster, pod)).collect::<Result<Vec<_>, _>>()?;
    let is_assumed = ends.is_empty();
    if is_assumed {
        ends.push(described_by(cluster, &selector)?);
    }
    let backends = ends.into_iter().map(|end| (end, port)).collect();
    Ok(Inside { title, name: None, cluster_ip: None, selector: Some(selector), backends, is_assumed })
}

fn described_by(cluster: &Cluster, selector: &PodSelector) -> Result<End, Diagnostic> {
    End::of_pod(cluster, &json!({"metadata": {"namespace": selector.namespace, "labels": selector.labels}}))
}

/// `host` is the first label of a name for one pod of the Service.
fn of_service(cluster: &Cluster, service: &Value, host: Option<&str>, port: Port) -> Result<Inside, Diagnostic> {
    let (name, namespace) = (text(service, "/metadata/name"), text(service, "/metadata/namespace"));
    let labels: Labels = json::labels(service, "/spec/selector");
    let mut inside = Inside {
        title: format!("the Service {name} in {namespace}"),
        name: None,
        cluster_ip: text(service, "/spec/clusterIP").parse().ok().filter(|_| host.is_none()),
        selector: (!labels.is_empty()).then(|| PodSelector { namespace: Some(namespace.to_owned()), labels }),
        backends: Vec::new(),
        is_assumed: false,
    };
    // Nothing translates the port of a connection to a pod's own address.
    let declared = list(service, "/spec/ports").iter().find(|declared| port_of(declared, "/port") == Some(port));
    if inside.cluster_ip.is_some() && declared.is_none() {
        return Ok(inside);
    }
    let declared = declared.filter(|_| inside.cluster_ip.is_some());
    for slice in cluster.list_all(ENDPOINT_SLICES, Some(namespace), &format!("kubernetes.io/service-name={name}"))? {
        let is_same = |it: &&Value| declared.is_some_and(|declared| text(it, "/name") == text(declared, "/name"));
        let target = list(&slice, "/ports").iter().find(is_same).and_then(|it| port_of(it, "/port"));
        let Some(target) = target.or(declared.is_none().then_some(port)) else { continue };
        for endpoint in list(&slice, "/endpoints") {
            let is_ready = endpoint.pointer("/conditions/ready").is_none_or(|ready| *ready != false);
            let is_named = host.is_none_or(|host| text(endpoint, "/hostname") == host);
            if is_ready && is_named && inside.backends.len() < MAX_BACKENDS {
                inside.backends.push((of_endpoint(cluster, namespace, endpoint)?, target));
            }
        }
    }
    let target = declared.map_or(Some(port), |declared| port_of(declared, "/targetPort"));
    if let Some((selector, target)) = inside.selector.as_ref().zip(target).filter(|_| inside.backends.is_empty()) {
        (inside.backends, inside.is_assumed) = (vec![(described_by(cluster, selector)?, target)], true);
    }
    Ok(inside)
}

fn of_endpoint(cluster: &Cluster, namespace: &str, endpoint: &Value) -> Result<End, Diagnostic> {
    let pod = match text(endpoint, "/targetRef/kind") {
        "Pod" => cluster.get(PODS, Some(namespace), text(endpoint, "/targetRef/name"))?,
        _ => None,
    };
    let end = pod.map(|pod| End::of_pod(cluster, &pod)).transpose()?.unwrap_or_default();
    Ok(End { address: text(endpoint, "/addresses/0").parse().ok(), ..end })
}

/// The port whose number is at `at` in an entry that also has a `protocol`.
fn port_of(entry: &Value, at: &str) -> Option<Port> {
    let protocol: Protocol = peers::protocol(text(entry, "/protocol"));
    Some(Port::new(protocol, entry.pointer(at)?.as_u64()?.try_into().ok()?))
}
