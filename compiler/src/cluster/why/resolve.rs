//! Resolves a destination in the cluster: to a Service and the pods behind it, to pods, or to neither.

use std::net::IpAddr;

use egress_policy::{Destination, Diagnostic, Host, Labels, PodSelector, Port, Protocol, labels};
use serde_json::{Value, json};

use super::network_policies::Endpoint;
use super::question::Question;
use crate::cluster::client::{Cluster, ENDPOINT_SLICES, Failure, PODS, SERVICES};
use crate::cluster::{peers, pod_state};
use crate::format::json::{self, is_set, list, text};

/// Replicas almost always get the same verdict, so only a few are evaluated.
const MAX_BACKENDS: usize = 16;
/// Labels that differ between a workload's replicas or versions. A rule that used them would soon stop matching.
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
    InCluster(InCluster),
    /// An ExternalName Service: its fully qualified name, and the destination that it points to.
    Alias(String, Destination),
    External,
    /// The destination appears to be external, but the permission that is named here was needed to be sure.
    Unverified(String),
}

pub(super) struct InCluster {
    /// A description for the user, such as `the Service redis in data`.
    pub title: String,
    /// The fully qualified name for which the pod's DNS lookup succeeds.
    pub name: Option<String>,
    /// The Service's cluster IP. `None` if the pod connects to a backend's own address.
    pub cluster_ip: Option<IpAddr>,
    /// The selector for a pod rule. `None` if the endpoints are managed manually, as the API server's are.
    pub selector: Option<PodSelector>,
    /// Empty if the Service does not have the port, or has no endpoints.
    pub backends: Vec<(Endpoint, Port)>,
    /// Whether no pod is ready, so that the only backend is a hypothetical pod that matches the selector.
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
            let mut fallback = Resolved::External;
            for candidate in search_list_candidates(name.as_str(), pod, domain, question.is_absolute) {
                match by_name(cluster, &candidate, domain, port)? {
                    Resolved::External => {}
                    unknown @ Resolved::Unverified(_) => fallback = unknown,
                    found => return Ok(found),
                }
            }
            Ok(fallback)
        }
        Host::Address(address) => by_address(cluster, *address, port),
        Host::Pod { namespace, labels } => {
            let selector = PodSelector { namespace: Some(namespace.clone()), labels: labels.clone() };
            let pods = cluster.list_all(PODS, Some(namespace), &labels::show(labels))?;
            of_pods(cluster, selector.to_string(), &pods, selector, port).map(Resolved::InCluster)
        }
    }
}

/// Returns the names that the pod's resolver tries. `ndots` is ignored: it only changes when the name is tried as
/// written, and a name outside the cluster domain is never a Service.
fn search_list_candidates(name: &str, pod: &Value, domain: &str, is_absolute: bool) -> Vec<String> {
    let mut search: Vec<String> = match text(pod, "/spec/dnsPolicy") {
        "None" | "Default" => Vec::new(),
        _ => vec![
            format!("{}.svc.{domain}", text(pod, "/metadata/namespace")),
            format!("svc.{domain}"),
            domain.to_owned(),
        ],
    };
    search.extend(
        list(pod, "/spec/dnsConfig/searches").iter().map(|entry| text(entry, "").trim_end_matches('.').to_owned()),
    );
    let searched = search.into_iter().filter(|_| !is_absolute).map(|domain| format!("{name}.{domain}"));
    searched.chain([name.to_owned()]).collect()
}

fn by_name(cluster: &Cluster, name: &str, domain: &str, port: Port) -> Result<Resolved, Diagnostic> {
    let Some(relative) = name.strip_suffix(&format!(".svc.{domain}")) else { return Ok(Resolved::External) };
    let (host, service, namespace) = match *relative.split('.').collect::<Vec<_>>() {
        [service, namespace] => (None, service, namespace),
        [host, service, namespace] => (Some(host), service, namespace),
        _ => return Ok(Resolved::External),
    };
    let service = match cluster.get(SERVICES, Some(namespace), service) {
        Err(Failure::Forbidden(permission)) => return Ok(Resolved::Unverified(permission)),
        answer => answer?,
    };
    let Some(service) = service else { return Ok(Resolved::External) };
    if let (None, Ok(target)) = (host, text(&service, "/spec/externalName").parse()) {
        return Ok(Resolved::Alias(name.to_owned(), Destination { host: Host::Name(target), port }));
    }
    let mut resolved = InCluster { name: Some(name.to_owned()), ..of_service(cluster, &service, host, port)? };
    if let Some(host) = host {
        resolved.title = format!("the pod {host} of {}", resolved.title);
        // The name of a single pod resolves only while that pod is ready.
        resolved.backends.retain(|_| !resolved.is_assumed);
    }
    Ok(Resolved::InCluster(resolved))
}

fn by_address(cluster: &Cluster, address: IpAddr, port: Port) -> Result<Resolved, Diagnostic> {
    let has_address =
        |service: &Value| list(service, "/spec/clusterIPs").iter().any(|ip| text(ip, "").parse() == Ok(address));
    let services = cluster.list(SERVICES, None, "", |service| has_address(service).then(|| service.clone()));
    let (services, mut pods) = match (services, cluster.find(PODS, &format!("status.podIP={address}"))) {
        (Err(Failure::Forbidden(permission)), _) | (_, Err(Failure::Forbidden(permission))) => {
            return Ok(Resolved::Unverified(permission));
        }
        (services, pods) => (services?, pods?),
    };
    if let Some(service) = services.first() {
        return Ok(Resolved::InCluster(InCluster {
            cluster_ip: Some(address),
            ..of_service(cluster, service, None, port)?
        }));
    }
    pods.retain(|pod| pod_state::is_live(pod) && !is_set(pod, "/spec/hostNetwork"));
    let Some(pod) = pods.first() else { return Ok(Resolved::External) };
    let (namespace, mut labels) = (text(pod, "/metadata/namespace"), json::labels(pod, "/metadata/labels"));
    labels.retain(|key, _| !VOLATILE_LABELS.iter().any(|volatile| key.rsplit('/').next() == Some(volatile)));
    let title = format!("the pod {} in {namespace}", text(pod, "/metadata/name"));
    let mut resolved =
        of_pods(cluster, title, &pods, PodSelector { namespace: Some(namespace.to_owned()), labels }, port)?;
    // A pod rule without labels would allow the whole namespace.
    resolved.selector = resolved.selector.filter(|selector| !selector.labels.is_empty());
    Ok(Resolved::InCluster(resolved))
}

fn of_pods(
    cluster: &Cluster,
    title: String,
    pods: &[Value],
    selector: PodSelector,
    port: Port,
) -> Result<InCluster, Diagnostic> {
    let live = pods.iter().filter(|pod| pod_state::is_live(pod)).take(MAX_BACKENDS);
    let mut endpoints = live.map(|pod| Endpoint::of_pod(cluster, pod)).collect::<Result<Vec<_>, _>>()?;
    let is_assumed = endpoints.is_empty();
    if is_assumed {
        endpoints.push(pod_matching(cluster, &selector)?);
    }
    let backends = endpoints.into_iter().map(|endpoint| (endpoint, port)).collect();
    Ok(InCluster { title, name: None, cluster_ip: None, selector: Some(selector), backends, is_assumed })
}

fn pod_matching(cluster: &Cluster, selector: &PodSelector) -> Result<Endpoint, Diagnostic> {
    Endpoint::of_pod(cluster, &json!({"metadata": {"namespace": selector.namespace, "labels": selector.labels}}))
}

/// `host` is given if the name is that of one pod of the Service, as in `redis-0.redis.data`.
fn of_service(cluster: &Cluster, service: &Value, host: Option<&str>, port: Port) -> Result<InCluster, Diagnostic> {
    let (name, namespace) = (text(service, "/metadata/name"), text(service, "/metadata/namespace"));
    let labels: Labels = json::labels(service, "/spec/selector");
    let mut resolved = InCluster {
        title: format!("the Service {name} in {namespace}"),
        name: None,
        cluster_ip: text(service, "/spec/clusterIP").parse().ok().filter(|_| host.is_none()),
        selector: (!labels.is_empty()).then(|| PodSelector { namespace: Some(namespace.to_owned()), labels }),
        backends: Vec::new(),
        is_assumed: false,
    };
    // A connection to a pod's own address, as with a headless Service, keeps its port.
    let declared = list(service, "/spec/ports").iter().find(|declared| port_of(declared, "/port") == Some(port));
    if resolved.cluster_ip.is_some() && declared.is_none() {
        return Ok(resolved);
    }
    let declared = declared.filter(|_| resolved.cluster_ip.is_some());
    for slice in cluster.list_all(ENDPOINT_SLICES, Some(namespace), &format!("kubernetes.io/service-name={name}"))? {
        let is_same =
            |slice_port: &&Value| declared.is_some_and(|declared| text(slice_port, "/name") == text(declared, "/name"));
        let target = list(&slice, "/ports").iter().find(is_same).and_then(|slice_port| port_of(slice_port, "/port"));
        let Some(target) = target.or(declared.is_none().then_some(port)) else { continue };
        for endpoint in list(&slice, "/endpoints") {
            let is_ready = endpoint.pointer("/conditions/ready").is_none_or(|ready| *ready != false);
            let is_named = host.is_none_or(|host| text(endpoint, "/hostname") == host);
            if is_ready && is_named && resolved.backends.len() < MAX_BACKENDS {
                resolved.backends.push((of_endpoint(cluster, namespace, endpoint)?, target));
            }
        }
    }
    let target = declared.map_or(Some(port), |declared| port_of(declared, "/targetPort"));
    if let Some((selector, target)) = resolved.selector.as_ref().zip(target).filter(|_| resolved.backends.is_empty()) {
        (resolved.backends, resolved.is_assumed) = (vec![(pod_matching(cluster, selector)?, target)], true);
    }
    Ok(resolved)
}

fn of_endpoint(cluster: &Cluster, namespace: &str, endpoint: &Value) -> Result<Endpoint, Diagnostic> {
    let pod = match text(endpoint, "/targetRef/kind") {
        "Pod" => cluster.get(PODS, Some(namespace), text(endpoint, "/targetRef/name"))?,
        _ => None,
    };
    let of_pod = pod.map(|pod| Endpoint::of_pod(cluster, &pod)).transpose()?.unwrap_or_default();
    Ok(Endpoint { address: text(endpoint, "/addresses/0").parse().ok(), ..of_pod })
}

/// Reads a port from an entry that has a `protocol`, and the number at the JSON pointer `at`.
fn port_of(entry: &Value, at: &str) -> Option<Port> {
    let protocol: Protocol = peers::protocol(text(entry, "/protocol"));
    Some(Port::new(protocol, entry.pointer(at)?.as_u64()?.try_into().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn candidates(spec: Value, is_absolute: bool) -> Vec<String> {
        search_list_candidates(
            "redis",
            &json!({"metadata": {"namespace": "app"}, "spec": spec}),
            "cluster.local",
            is_absolute,
        )
    }

    #[test]
    fn the_clusters_search_domains_come_before_the_pods_own() {
        let expected = [
            "redis.app.svc.cluster.local",
            "redis.svc.cluster.local",
            "redis.cluster.local",
            "redis.corp.test",
            "redis",
        ];
        assert_eq!(candidates(json!({"dnsConfig": {"searches": ["corp.test."]}}), false), expected);
    }

    #[test]
    fn without_cluster_dns_only_the_pods_own_search_domains_apply() {
        let spec = json!({"dnsPolicy": "None", "dnsConfig": {"searches": ["data.svc.cluster.local"]}});
        assert_eq!(candidates(spec, false), ["redis.data.svc.cluster.local", "redis"]);
        assert_eq!(candidates(json!({"dnsPolicy": "Default"}), false), ["redis"]);
    }

    #[test]
    fn a_name_with_a_final_dot_skips_the_search_list() {
        assert_eq!(candidates(json!({}), true), ["redis"]);
    }
}
