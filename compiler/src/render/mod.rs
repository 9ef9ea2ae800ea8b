//! Renders plans as Kubernetes objects, and objects as YAML or JSON.

pub(crate) mod compose;
mod compose_decryption;
pub(crate) mod compose_gateway;
mod config_map;
pub(crate) mod gateway;
mod network_policy;
mod objects;
pub(crate) mod owner;
pub(crate) mod policy_file;
pub mod yaml;

use egress_policy::{Labels, printable};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Value, json};

pub(crate) use network_policy::{network_policy, written_ports};
pub use objects::{check_objects, policy_objects, tier_objects};
pub(crate) use objects::{excess_size, objects_with};

pub const MANAGED_BY: (&str, &str) = ("app.kubernetes.io/managed-by", "egress-compile");
/// On every object of a policy, and by default on its pods. The value is the policy's name.
pub const POLICY_LABEL: &str = "egress-policy";
/// On pods that run the sidecar. The value is the policy's name.
pub const SIDECAR_LABEL: &str = "egress-sidecar";
/// On the pods of a gateway. The value is the policy's name.
pub const GATEWAY_LABEL: &str = "egress-gateway";
pub const TIER_LABEL: &str = "egress-tier";
/// On pods that the admission policy is to inject. The value is the policy's name.
pub(crate) const INJECT_LABEL: &str = "egress-inject";
/// On namespaces in which admission keeps every container but the sidecar at Pod Security's baseline.
pub(crate) const BASELINE_LABEL: &str = "egress-compile/baseline";
/// The ConfigMap's key.
pub const POLICY_KEY: &str = "policy.json";

/// The name of a policy's first NetworkPolicy and of its ConfigMap.
pub fn object_name(policy: &str) -> String {
    format!("egress-{policy}")
}

fn tier_object_name(tier: &str) -> String {
    format!("sandbox-egress-{tier}")
}

/// The name of a policy's copy for some purpose. No file's stem gives a name with `--` in it.
///
/// It is at most 46 characters, which leaves room in the 63 of a Job's or a Service's name.
pub(crate) fn copy_name(policy: &str, purpose: &str) -> String {
    const MAX_STEM: usize = 38;
    if policy.len() <= MAX_STEM {
        return format!("{policy}--{purpose}");
    }
    // FNV-1a, which gives the same in every release.
    let hash = policy.bytes().fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    let start: String = policy.chars().take(MAX_STEM - 8).collect();
    format!("{start}{hash:08x}--{purpose}")
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Yaml,
    Json,
}

/// One Kubernetes object, and the comment that stands above it in YAML.
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    pub comment: Option<String>,
    pub object: Value,
}

/// The order in which people write the keys that k8s-openapi puts in alphabetical order.
const KEY_ORDER: [&str; 14] = [
    "apiVersion",
    "kind",
    "metadata",
    "name",
    "namespace",
    "namespaceSelector",
    "podSelector",
    "policyTypes",
    "to",
    "from",
    "ports",
    "protocol",
    "port",
    "endPort",
];

impl Manifest {
    pub(crate) fn new(comment: impl Into<String>, object: &impl serde::Serialize) -> Self {
        fn reorder(value: &mut Value) {
            match value {
                Value::Array(items) => items.iter_mut().for_each(reorder),
                Value::Object(map) => {
                    let mut entries: Vec<(String, Value)> = std::mem::take(map).into_iter().collect();
                    entries.sort_by_key(|(key, _)| {
                        KEY_ORDER.iter().position(|known| known == key).unwrap_or(KEY_ORDER.len())
                    });
                    entries.iter_mut().filter(|(key, _)| key != "matchLabels").for_each(|(_, value)| reorder(value));
                    map.extend(entries);
                }
                _ => {}
            }
        }
        let mut object = json!(object);
        reorder(&mut object);
        Self { comment: Some(comment.into()), object }
    }
}

pub(crate) fn metadata(name: String, namespace: Option<&str>, owner: Option<(&str, &str)>) -> ObjectMeta {
    let labels: Labels =
        [MANAGED_BY].into_iter().chain(owner).map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
    ObjectMeta {
        name: Some(name),
        namespace: namespace.map(str::to_owned),
        labels: Some(labels),
        ..ObjectMeta::default()
    }
}

/// A YAML stream, or one JSON `List`.
pub fn to_text<'a>(manifests: impl IntoIterator<Item = &'a Manifest>, format: Format) -> String {
    if format == Format::Json {
        let items: Vec<&Value> = manifests.into_iter().map(|manifest| &manifest.object).collect();
        return format!("{:#}\n", json!({"apiVersion": "v1", "kind": "List", "items": items}));
    }
    let mut text = String::new();
    for manifest in manifests {
        // Every document starts with a separator, so that two outputs can be joined.
        text.push_str("---\n");
        if let Some(comment) = &manifest.comment {
            text.extend(["# ", &printable(comment), "\n"]);
        }
        text.push_str(&yaml::to_string(&manifest.object));
    }
    text
}
