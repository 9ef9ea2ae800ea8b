//! The start gate: a first init container with no privilege, which ends when the pod's NetworkPolicy is seen to work.

use egress_policy::{Canary, CompiledPolicy, Facts};
use serde_json::{Map, Value, json};

use super::container::{list_at, others, retain, without_nulls};
use super::{Problem, route};
use crate::json::{is_set, list, text};
use crate::sidecar;

pub(crate) const NAME: &str = "egress-gate";
pub(crate) const SUBCOMMAND: &str = "gate";
/// The resources that decide a pod's QoS class, or that a quota may require of every container.
pub(crate) const COPIED_RESOURCES: [&str; 3] = ["cpu", "memory", "ephemeral-storage"];

/// The gate's arguments for a client of a gateway. `namespace` is the pod's, if that is known.
pub(crate) fn for_gateway(policy: &CompiledPolicy, namespace: Option<&str>) -> Vec<String> {
    vec![SUBCOMMAND.to_owned(), format!("--gateway={}", route::proxy_endpoint(policy, namespace))]
}

pub(crate) fn for_canary(canary: &Canary, facts: &Facts) -> Vec<String> {
    let lookup = format!("--lookup=kubernetes.default.svc.{}", facts.cluster_domain);
    vec![SUBCOMMAND.to_owned(), format!("--canary={canary}"), lookup]
}

/// It passes Pod Security's `restricted` level, and has no `runAsUser`, since OpenShift picks one.
pub(crate) fn container(image: &str, arguments: &[String]) -> Value {
    json!({
        "name": NAME,
        "image": image,
        "args": arguments,
        "securityContext": {
            "runAsNonRoot": true,
            "readOnlyRootFilesystem": true,
            "allowPrivilegeEscalation": false,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    })
}

/// Whether a container is a gate, whatever its image.
pub(crate) fn is_gate(container: &Value) -> bool {
    text(container, "/name") == NAME && text(container, "/args/0") == SUBCOMMAND && !is_set(container, "/command")
}

/// Whether nothing in a pod starts before its gate has ended.
pub(crate) fn is_gated(pod: &Value) -> bool {
    list(pod, "/spec/initContainers").first().is_some_and(|first| is_gate(first) && !is_set(first, "/restartPolicy"))
}

pub(super) fn remove(pod: &mut Value) {
    retain(pod, "/spec/initContainers", |container| !is_gate(container));
}

/// It comes after every other edit, which would give it the workload's variables and mounts.
pub(super) fn add(pod: &mut Value, image: &str, arguments: &[String]) -> Result<(), Problem> {
    if let Some((at, _)) = others(pod).into_iter().find(|(_, container)| text(container, "/name") == NAME) {
        return Err(Problem::new(at + "/name", "the start gate needs this name", "use another"));
    }
    let mut gate = container(image, arguments);
    let runs_as_root = pod.pointer("/spec/securityContext/runAsUser").is_some_and(|user| *user == 0);
    if let Some(security) = gate.get_mut("securityContext").and_then(Value::as_object_mut).filter(|_| runs_as_root) {
        security.insert("runAsUser".to_owned(), sidecar::USER.into());
    }
    if let Some(fields) = gate.as_object_mut() {
        fields.insert("resources".to_owned(), resources(pod));
    }
    list_at(pod, "/spec/initContainers")?.insert(0, without_nulls(gate));
    Ok(())
}

/// Those of the first container, or null. An init container that asks for the same changes neither the pod's QoS class
/// nor what it reserves, and passes the same LimitRange.
fn resources(pod: &Value) -> Value {
    let mut copied = Map::new();
    for key in ["requests", "limits"] {
        let written = pod.pointer(&format!("/spec/containers/0/resources/{key}")).and_then(Value::as_object);
        let mut amounts = written.cloned().unwrap_or_default();
        amounts.retain(|name, _| COPIED_RESOURCES.contains(&name.as_str()));
        if !amounts.is_empty() {
            copied.insert(key.to_owned(), amounts.into());
        }
    }
    if copied.is_empty() { Value::Null } else { copied.into() }
}
