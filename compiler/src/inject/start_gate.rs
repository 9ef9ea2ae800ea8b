//! Adds the start gate to a pod, or removes it.

use serde_json::{Map, Value};

use super::edit::{list_at, map_at, retain};
use crate::spec::problem::Problem;
use crate::spec::start_gate::{self, COPIED_RESOURCES};
use crate::spec::{container, runtime};

/// Adds the start gate as the first init container. Call this after every other edit, which would otherwise give the
/// gate the workload's variables and mounts.
pub(super) fn add(pod: &mut Value, image: &str, arguments: &[String]) -> Result<(), Problem> {
    let mut gate = container::to_json(&start_gate::container(image, arguments));
    // The gate must not run as root, so it cannot inherit that user from the pod.
    if pod.pointer("/spec/securityContext/runAsUser").is_some_and(|user| *user == 0) {
        map_at(&mut gate, "/securityContext")?.insert("runAsUser".to_owned(), runtime::USER.into());
    }
    let resources = resources_of_first_container(pod);
    if !resources.is_empty() {
        *map_at(&mut gate, "/resources")? = resources;
    }
    list_at(pod, "/spec/initContainers")?.insert(0, gate);
    Ok(())
}

pub(super) fn remove(pod: &mut Value) {
    retain(pod, "/spec/initContainers", |container| !start_gate::is_gate(container));
}

/// An init container with the same resources as the first container changes neither the pod's QoS class nor what it
/// reserves, and passes the same LimitRange.
fn resources_of_first_container(pod: &Value) -> Map<String, Value> {
    let mut copied = Map::new();
    for key in ["requests", "limits"] {
        let amounts = pod.pointer(&format!("/spec/containers/0/resources/{key}")).and_then(Value::as_object);
        let mut amounts = amounts.cloned().unwrap_or_default();
        amounts.retain(|name, _| COPIED_RESOURCES.contains(&name.as_str()));
        if !amounts.is_empty() {
            copied.insert(key.to_owned(), amounts.into());
        }
    }
    copied
}
