//! Reads the fields of a pod or pod template that decide how well it is isolated.
//!
//! A user's pod stays untyped JSON, so that fields of any Kubernetes version pass through unchanged.

use serde_json::Value;

use super::container::SIDECAR_NAME;
use crate::format::json::{child, is_set, items, list, text};

/// Every workload container must drop these capabilities. With either, it could change the firewall or send packets
/// that bypass it.
pub(crate) const DROPPED_CAPABILITIES: [&str; 2] = ["NET_ADMIN", "NET_RAW"];

/// Returns every container of a pod except the sidecar, each with its JSON pointer.
pub(crate) fn workload_containers(pod: &Value) -> Vec<(String, &Value)> {
    let mut containers = items(pod, "/spec/initContainers");
    containers.retain(|(_, container)| text(container, "/name") != SIDECAR_NAME);
    containers.extend(items(pod, "/spec/containers"));
    containers.extend(items(pod, "/spec/ephemeralContainers"));
    containers
}

pub(crate) fn label_pointer(key: &str) -> String {
    child("/metadata/labels", key)
}

pub(crate) fn has_label(pod: &Value, key: &str) -> bool {
    is_set(pod, &label_pointer(key))
}

/// Returns the first volume with this name.
pub(crate) fn volume<'a>(pod: &'a Value, name: &str) -> Option<&'a Value> {
    list(pod, "/spec/volumes").iter().find(|volume| text(volume, "/name") == name)
}

/// Returns whether the pod's `runtimeClassName` contains one of `words`, in any letter case.
pub(crate) fn runtime_class_contains(pod: &Value, words: &[&str]) -> bool {
    let runtime_class = text(pod, "/spec/runtimeClassName").to_ascii_lowercase();
    words.iter().any(|word| runtime_class.contains(word))
}

/// Returns whether a container drops a capability by exactly this name. Runtimes ignore other spellings, such as
/// `CAP_NET_RAW`.
pub(crate) fn drops_capability(container: &Value, name: &str) -> bool {
    list(container, "/securityContext/capabilities/drop").iter().any(|dropped| dropped == name)
}

/// Returns those of [`DROPPED_CAPABILITIES`] that a container does not drop.
pub(crate) fn undropped_capabilities(container: &Value) -> Vec<&'static str> {
    let is_dropped = |name: &str| drops_capability(container, name) || drops_capability(container, "ALL");
    DROPPED_CAPABILITIES.into_iter().filter(|name| !is_dropped(name)).collect()
}

/// Returns the capabilities that a container adds, in upper case and without `CAP_`. Each comes with its JSON pointer
/// relative to the container.
pub(crate) fn added_capabilities(container: &Value) -> Vec<(String, String)> {
    let normalise = |(at, added): (String, &Value)| {
        let name = text(added, "").to_ascii_uppercase();
        (at, name.strip_prefix("CAP_").unwrap_or(&name).to_owned())
    };
    items(container, "/securityContext/capabilities/add").into_iter().map(normalise).collect()
}

/// Returns whether a container explicitly adds a capability, by its name or through `ALL`.
pub(crate) fn adds_capability(container: &Value, name: &str) -> bool {
    added_capabilities(container).iter().any(|(_, added)| added == name || added == "ALL")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn drop_counts_only_in_the_spelling_that_runtimes_accept_and_add_counts_in_any() {
        let container = json!({
            "securityContext": {"capabilities": {"drop": ["NET_ADMIN", "CAP_NET_RAW"], "add": ["cap_net_raw"]}},
        });
        assert_eq!(undropped_capabilities(&container), ["NET_RAW"]);
        assert!(adds_capability(&container, "NET_RAW") && !adds_capability(&container, "NET_ADMIN"));
    }
}
