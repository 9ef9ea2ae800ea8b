//! How a pod is led to its gateway: by proxy variables, or by having the gateway as its resolver.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use egress_policy::sidecar_ports::PROXY;
use egress_policy::{CompiledPolicy, Point, address};
use ipnet::IpNet;

use crate::render::object_name;

pub(crate) const NO_PROXY: [&str; 2] = ["NO_PROXY", "no_proxy"];
pub(super) const PROXIES: [&str; 4] = ["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"];
/// Node's `fetch` reads the others only with this one set.
pub(crate) const NODE: &str = "NODE_USE_ENV_PROXY";
/// Where the cluster's ranges are, if the profile does not say.
const PRIVATE: [&str; 4] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10"];
/// What the kubelet gives a pod that uses the cluster's DNS.
pub(crate) const NDOTS: &str = "5";

pub(crate) enum Route {
    /// Each variable's name and value.
    Proxy(Vec<(&'static str, String)>),
    Resolver {
        address: IpAddr,
        searches: Vec<String>,
    },
}

pub(super) fn is_variable(name: &str) -> bool {
    name == NODE || PROXIES.contains(&name) || NO_PROXY.contains(&name)
}

/// The proxy port of a gateway's Service as `HOST:PORT`, for a pod in `namespace` if that is known.
pub(crate) fn proxy_endpoint(policy: &CompiledPolicy, namespace: Option<&str>) -> String {
    let service = object_name(policy.name());
    match (policy.gateway_address(), namespace) {
        (Some(address), _) => SocketAddr::new(address, PROXY).to_string(),
        (None, Some(namespace)) => format!("{service}.{namespace}.svc.{}:{PROXY}", policy.facts.cluster_domain),
        (None, None) => format!("{service}:{PROXY}"),
    }
}

impl Route {
    /// `namespace` is the pod's, if that is known.
    pub fn new(policy: &CompiledPolicy, namespace: Option<&str>) -> Self {
        let domain = &policy.facts.cluster_domain;
        let own_domain = namespace.map(|namespace| format!("{namespace}.svc.{domain}"));
        if let Some(address) = policy.gateway_address() {
            let searches = own_domain.into_iter().chain([format!("svc.{domain}"), domain.clone()]).collect();
            return Self::Resolver { address, searches };
        }
        let url = format!("http://{}", proxy_endpoint(policy, namespace));
        let direct = direct(policy, namespace).join(",");
        let mut variables = Vec::from(PROXIES.map(|name| (name, url.clone())));
        variables.extend(NO_PROXY.map(|name| (name, direct.clone())));
        variables.push((NODE, "1".to_owned()));
        Self::Proxy(variables)
    }
}

/// The cluster's names and ranges, which the gateway does not reach.
fn direct(policy: &CompiledPolicy, namespace: Option<&str>) -> Vec<String> {
    let facts = &policy.facts;
    let mut entries = Vec::from(["localhost", "127.0.0.1", "::1", "kubernetes.default", ".svc"].map(str::to_owned));
    entries.push(format!(".{}", facts.cluster_domain));

    // `redis.data` is a Service's name too. But a namespace called `dev` must not take a whole top-level domain.
    let pod_rules = policy.policy.rules.iter().chain(&policy.tier.rules).filter_map(|rule| rule.pods());
    let namespaces: BTreeSet<&str> = pod_rules.filter_map(|pods| pods.namespace.as_deref().or(namespace)).collect();
    let is_top_level = |name: &str| psl::suffix(name.as_bytes()).is_some_and(|suffix| suffix.is_known());
    let ends_a_name = |name: &str| {
        let mut patterns = policy.policy.rules.iter().filter_map(|rule| rule.pattern());
        patterns.any(|pattern| pattern.base.as_str().rsplit('.').next() == Some(name))
    };
    entries
        .extend(namespaces.into_iter().filter(|it| !is_top_level(it) && !ends_a_name(it)).map(|it| format!(".{it}")));

    // httpx takes an IPv6 range for a host and a port, and then cannot create a client at all. It accepts an address,
    // so the one that pods call by number is listed: the API server's, which is the first of the Service range.
    let (ipv4, ipv6) = (|range: &&IpNet| range.addr().is_ipv4(), |range: &&IpNet| range.addr().is_ipv6());
    entries.extend(facts.pod_cidrs.iter().chain(&facts.service_cidrs).filter(ipv4).map(address::show));
    let api_servers = facts.service_cidrs.iter().filter(ipv6).filter_map(|range| range.network().successor());
    entries.extend(api_servers.map(|address| address.to_string()));
    if facts.protect_private && !facts.knows_cluster_ranges() {
        entries.extend(PRIVATE.map(str::to_owned));
    }
    entries
}
