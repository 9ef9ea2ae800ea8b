//! What a client pod needs in order to use its gateway: either proxy variables, or the gateway as its DNS server.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use egress_policy::sidecar_ports::PROXY;
use egress_policy::{CompiledPolicy, Point, address};
use ipnet::IpNet;

use super::names::object_name;

/// The annotation in which `inject` records how it changed a client pod, so that it can undo that.
pub(crate) const ANNOTATION: &str = "egress-compile/gateway";
pub(crate) const NO_PROXY_VARIABLES: [&str; 2] = ["NO_PROXY", "no_proxy"];
pub(crate) const PROXY_VARIABLES: [&str; 4] = ["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"];
/// Node's `fetch` reads the proxy variables only if this one is set.
pub(crate) const NODE_USE_ENV_PROXY: &str = "NODE_USE_ENV_PROXY";
/// These ranges are assumed to contain the cluster's pods and Services if the profile does not list them.
const PRIVATE_RANGES: [&str; 4] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10"];
/// The `ndots` option that the kubelet gives a pod that uses the cluster's DNS.
pub(crate) const NDOTS: &str = "5";

/// How a client pod is configured to send its traffic to the gateway.
pub(crate) enum GatewayRoute {
    /// The pod's containers get these environment variables, each a name and a value.
    Proxy(Vec<(&'static str, String)>),
    /// The pod gets the gateway's address as its only nameserver, and this search list.
    Resolver { address: IpAddr, searches: Vec<String> },
}

pub(crate) fn is_proxy_variable(name: &str) -> bool {
    name == NODE_USE_ENV_PROXY || PROXY_VARIABLES.contains(&name) || NO_PROXY_VARIABLES.contains(&name)
}

/// Returns `HOST:PORT` of the explicit proxy in a gateway's Service. `namespace` is the pod's namespace, if it is
/// known.
pub(crate) fn proxy_endpoint(policy: &CompiledPolicy, namespace: Option<&str>) -> String {
    let service = object_name(policy.name());
    match (policy.gateway_address(), namespace) {
        (Some(address), _) => SocketAddr::new(address, PROXY).to_string(),
        (None, Some(namespace)) => format!("{service}.{namespace}.svc.{}:{PROXY}", policy.facts.cluster_domain),
        (None, None) => format!("{service}:{PROXY}"),
    }
}

impl GatewayRoute {
    /// Chooses the route for a policy's client pods. `namespace` is the pod's namespace, if it is known.
    pub fn new(policy: &CompiledPolicy, namespace: Option<&str>) -> Self {
        let domain = &policy.facts.cluster_domain;
        let namespace_domain = namespace.map(|namespace| format!("{namespace}.svc.{domain}"));
        if let Some(address) = policy.gateway_address() {
            let searches = namespace_domain.into_iter().chain([format!("svc.{domain}"), domain.clone()]).collect();
            return Self::Resolver { address, searches };
        }
        let url = format!("http://{}", proxy_endpoint(policy, namespace));
        let no_proxy = no_proxy_entries(policy, namespace).join(",");
        let mut variables = Vec::from(PROXY_VARIABLES.map(|name| (name, url.clone())));
        variables.extend(NO_PROXY_VARIABLES.map(|name| (name, no_proxy.clone())));
        variables.push((NODE_USE_ENV_PROXY, "1".to_owned()));
        Self::Proxy(variables)
    }
}

/// Returns the entries of `NO_PROXY`: the cluster's own domains and IP ranges, which the gateway does not connect to.
fn no_proxy_entries(policy: &CompiledPolicy, namespace: Option<&str>) -> Vec<String> {
    let facts = &policy.facts;
    let mut entries = Vec::from(["localhost", "127.0.0.1", "::1", "kubernetes.default", ".svc"].map(str::to_owned));
    entries.push(format!(".{}", facts.cluster_domain));

    // A Service can also be reached as `redis.data`, so each namespace of a pod rule gets an entry such as `.data`. A
    // namespace such as `dev` gets none, because that entry would make a whole top-level domain skip the proxy.
    let pod_rules = policy.policy.rules.iter().chain(&policy.tier.rules).filter_map(|rule| rule.pods());
    let namespaces: BTreeSet<&str> = pod_rules.filter_map(|pods| pods.namespace.as_deref().or(namespace)).collect();
    let is_top_level = |name: &str| psl::suffix(name.as_bytes()).is_some_and(|suffix| suffix.is_known());
    let is_last_label_of_a_rule = |name: &str| {
        let mut patterns = policy.policy.rules.iter().filter_map(|rule| rule.pattern());
        patterns.any(|pattern| pattern.base.as_str().rsplit('.').next() == Some(name))
    };
    entries.extend(
        namespaces
            .into_iter()
            .filter(|name| !is_top_level(name) && !is_last_label_of_a_rule(name))
            .map(|name| format!(".{name}")),
    );

    // httpx misreads an IPv6 range as a host and a port, and then cannot create a client at all. It accepts a single
    // address, so we list the one that pods connect to without a name: the API server's, which is the first address of
    // the Service range.
    let (ipv4, ipv6) = (|range: &&IpNet| range.addr().is_ipv4(), |range: &&IpNet| range.addr().is_ipv6());
    entries.extend(facts.pod_cidrs.iter().chain(&facts.service_cidrs).filter(ipv4).map(address::show));
    let api_servers = facts.service_cidrs.iter().filter(ipv6).filter_map(|range| range.network().successor());
    entries.extend(api_servers.map(|address| address.to_string()));
    if facts.protect_private && !facts.knows_cluster_ranges() {
        entries.extend(PRIVATE_RANGES.map(str::to_owned));
    }
    entries
}
