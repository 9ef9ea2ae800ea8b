//! Reads from a live pod what `inject` gave it: its variables, and the settings by which it finds its gateway.

use egress_policy::{CompiledPolicy, UrlParts};
use serde_json::Value;

use crate::format::json::{list, text};
use crate::spec::client::GatewayRoute;
use crate::spec::container::{SIDECAR_NAME, START_GATE_NAME};
use crate::spec::names::object_name;

/// Returns the containers that `inject` gives environment variables to.
pub(super) fn injected_containers(pod: &Value) -> impl Iterator<Item = &Value> {
    let containers = list(pod, "/spec/containers").iter().chain(list(pod, "/spec/initContainers"));
    containers.filter(|container| ![START_GATE_NAME, SIDECAR_NAME].contains(&text(container, "/name")))
}

pub(super) fn variable<'a>(container: &'a Value, name: &str) -> Option<&'a Value> {
    list(container, "/env").iter().find(|variable| text(variable, "/name") == name)
}

/// Returns whether a pod's DNS settings or proxy variables point at the policy's gateway.
pub(super) fn uses_gateway(pod: &Value, policy: &CompiledPolicy) -> bool {
    match GatewayRoute::new(policy, None) {
        GatewayRoute::Resolver { address, .. } => {
            let nameservers = list(pod, "/spec/dnsConfig/nameservers");
            text(pod, "/spec/dnsPolicy") == "None"
                && matches!(nameservers, [only] if text(only, "").parse() == Ok(address))
        }
        GatewayRoute::Proxy(_) => injected_containers(pod).all(|container| {
            let url = variable(container, "HTTPS_PROXY").and_then(|variable| UrlParts::split(text(variable, "/value")));
            let service = url.filter(|url| url.scheme == "http").and_then(|url| url.host.split('.').next());
            service == Some(&object_name(policy.name()))
        }),
    }
}
