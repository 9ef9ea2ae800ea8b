//! Reads in a live pod what `inject` gave it: its start gate, its variables, and its way to a gateway.

use egress_policy::CompiledPolicy;
use serde_json::Value;

use crate::inject::container::NAME;
use crate::inject::gate;
use crate::inject::route::Route;
use crate::json::{list, text};
use crate::render::object_name;

/// Whether the pod starts with a gate that has these arguments, and runs one of `images` if there are any.
pub(super) fn has_gate(pod: &Value, arguments: &[String], images: &[String]) -> bool {
    let written = list(pod, "/spec/initContainers/0/args").iter().map(|word| text(word, ""));
    let image = text(pod, "/spec/initContainers/0/image");
    gate::is_gated(pod)
        && written.filter(|word| !word.starts_with("--fail-after=")).eq(arguments)
        && (images.is_empty() || images.iter().any(|known| known == image))
}

/// The containers that `inject` gives variables to.
pub(super) fn workload(pod: &Value) -> impl Iterator<Item = &Value> {
    let containers = list(pod, "/spec/containers").iter().chain(list(pod, "/spec/initContainers"));
    containers.filter(|container| ![gate::NAME, NAME].contains(&text(container, "/name")))
}

pub(super) fn variable<'a>(container: &'a Value, name: &str) -> Option<&'a Value> {
    list(container, "/env").iter().find(|variable| text(variable, "/name") == name)
}

pub(super) fn is_led_to_gateway(pod: &Value, policy: &CompiledPolicy) -> bool {
    match Route::new(policy, None) {
        Route::Resolver { address, .. } => {
            let mut servers = list(pod, "/spec/dnsConfig/nameservers").iter();
            text(pod, "/spec/dnsPolicy") == "None"
                && servers.len() == 1
                && servers.all(|it| text(it, "").parse() == Ok(address))
        }
        Route::Proxy(_) => workload(pod).all(|container| {
            let url = variable(container, "HTTPS_PROXY").map_or("", |variable| text(variable, "/value"));
            url.strip_prefix("http://").and_then(|host| host.split(['.', ':']).next())
                == Some(&object_name(policy.name()))
        }),
    }
}
