//! What `inject` lets through with a warning.

use serde_json::Value;

use super::Problem;
use super::kinds::{self, SANDBOX_TEMPLATE};
use crate::json::{self, is_set, items, list, text};

/// Labels and annotations that ask a service mesh for its proxy.
const MESH_KEYS: [&str; 6] = [
    "sidecar.istio.io/inject",
    "istio-injection",
    "istio.io/rev",
    "linkerd.io/inject",
    "consul.hashicorp.com/connect-inject",
    "kuma.io/sidecar-injection",
];

/// The pointers are into `object`.
pub(super) fn cautions(object: &Value) -> Vec<Problem> {
    let kind = kinds::of(object);
    let Some(layout) = kinds::layout(object) else {
        let message = format!("this {} seems to run pods, and passes through without the sidecar", kind.1);
        let help = "inject a Pod with the same spec, and copy the labels, the sidecar and its volume from that";
        return match kind {
            ("", "Namespace") => mesh(object, "").into_iter().collect(),
            _ if holds_containers(object) => vec![Problem::new("/kind", message, help)],
            _ => Vec::new(),
        };
    };
    let mut found: Vec<Problem> = mesh(object, layout.pod).into_iter().collect();
    if kind == SANDBOX_TEMPLATE && text(object, "/spec/networkPolicyManagement") != "Unmanaged" {
        let message = "this template's controller adds a NetworkPolicy, which by default allows the public internet";
        let help = "NetworkPolicies add up; set `spec.networkPolicyManagement: Unmanaged`";
        found.push(Problem::new("/kind", message, help));
    }
    let dns_policy = format!("{}/spec/dnsPolicy", layout.pod);
    if text(object, &dns_policy) == "Default" {
        let help = "remove it, or list the node's resolvers under `dns.addresses` in the profile";
        found.push(Problem::new(dns_policy, "lookups go to the node's resolvers, which may be blocked", help));
    }
    for (at, volume) in items(object, &format!("{}/spec/volumes", layout.pod)) {
        if is_set(volume, "/hostPath") {
            let message = "a path of the node may give the workload a way out that is not the network";
            found.push(Problem::new(at + "/hostPath", message, "make sure that it holds no socket and no pod's files"));
        }
    }
    found
}

fn mesh(object: &Value, owner: &str) -> Option<Problem> {
    ["labels", "annotations"].iter().find_map(|field| {
        let at = format!("{owner}/metadata/{field}");
        let entries = json::labels(object, &at);
        let asks = |key: &&&str| entries.get(**key).is_some_and(|value| !["false", "disabled"].contains(&&**value));
        let key = MESH_KEYS.iter().find(asks)?;
        let message = "a service mesh's proxy would compete with the sidecar for the pod's traffic";
        let help = "turn the mesh off for these pods; the admission policy refuses a mesh's NET_ADMIN container";
        Some(Problem::new(format!("{at}/{}", key.replace('/', "~1")), message, help))
    })
}

fn holds_containers(value: &Value) -> bool {
    let mut below = value.as_object().into_iter().flat_map(|map| map.values()).chain(list(value, ""));
    list(value, "/containers").iter().any(|container| is_set(container, "/image")) || below.any(holds_containers)
}
