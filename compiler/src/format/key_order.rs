//! Serializes the types of `k8s-openapi` with their keys in the order in which people write them.
//!
//! That crate writes keys alphabetically. Users snapshot-test our manifests, so the orders here must never change.

use serde::Serialize;
use serde_json::{Value, json};

/// Returns the keys that come first in the value of the field `parent`. Other keys follow in alphabetical order.
///
/// The `spec` of a whole object is looked up by the object's kind, so `spec` itself means a pod template's.
fn leading_keys(parent: &str) -> &'static [&'static str] {
    match parent {
        "" => &["apiVersion", "kind", "metadata", "type", "data"],
        "metadata" => &["name", "namespace", "labels"],

        "NetworkPolicy" => &["podSelector", "policyTypes"],
        "egress" => &["to"],
        "ports" => &["name", "protocol", "port"],
        "Service" => &["clusterIP", "selector"],
        "PodDisruptionBudget" => &["maxUnavailable", "unhealthyPodEvictionPolicy"],
        "strategy" => &["type"],
        "rollingUpdate" => &["maxUnavailable"],
        "Job" => &["completions", "parallelism", "backoffLimit", "activeDeadlineSeconds", "ttlSecondsAfterFinished"],

        "spec" => &[
            "serviceAccountName",
            "serviceAccount",
            "automountServiceAccountToken",
            "enableServiceLinks",
            "terminationGracePeriodSeconds",
            "nodeSelector",
            "securityContext",
            "topologySpreadConstraints",
        ],
        "topologySpreadConstraints" => &["maxSkew", "topologyKey", "whenUnsatisfiable"],
        "containers" => &[
            "name",
            "image",
            "restartPolicy",
            "args",
            "env",
            "startupProbe",
            "readinessProbe",
            "livenessProbe",
            "securityContext",
        ],
        "startupProbe" | "readinessProbe" | "livenessProbe" => {
            &["httpGet", "tcpSocket", "periodSeconds", "timeoutSeconds"]
        }
        "securityContext" => &["runAsNonRoot", "runAsUser", "runAsGroup", "readOnlyRootFilesystem"],
        "capabilities" => &["drop"],
        "resources" => &["requests"],
        "volumes" | "volumeMounts" | "secretKeyRef" => &["name"],
        "secret" => &["secretName"],

        "ValidatingAdmissionPolicy" | "MutatingAdmissionPolicy" => {
            &["failurePolicy", "reinvocationPolicy", "matchConstraints", "matchConditions", "variables"]
        }
        "matchConditions" | "variables" => &["name"],
        "validations" => &["message"],
        _ => &[],
    }
}

/// Serializes a whole Kubernetes object.
pub(crate) fn object_to_json(object: &impl Serialize) -> Value {
    let mut object = json!(object);
    let kind = object.get("kind").and_then(Value::as_str).unwrap_or_default().to_owned();
    for (key, value) in object.as_object_mut().into_iter().flatten() {
        sort_recursively(if key == "spec" { &kind } else { key }, value);
    }
    move_to_front(&mut object, "", leading_keys(""));
    object
}

/// Serializes a part of an object, such as one container, that belongs under the key `field`.
pub(crate) fn field_to_json(field: &str, part: &impl Serialize) -> Value {
    let mut part = json!(part);
    sort_recursively(field, &mut part);
    part
}

fn sort_recursively(field: &str, value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| sort_recursively(field, item)),
        Value::Object(map) => {
            map.iter_mut().for_each(|(key, child)| sort_recursively(key, child));
            move_to_front(value, "", leading_keys(field));
        }
        _ => {}
    }
}

/// Moves `keys` to the front of the map at a JSON pointer, in the order given. The other keys keep their order.
pub(crate) fn move_to_front(root: &mut Value, pointer: &str, keys: &[&str]) {
    let Some(map) = root.pointer_mut(pointer).and_then(Value::as_object_mut) else { return };
    for key in keys.iter().rev() {
        if let Some(value) = map.shift_remove(*key) {
            map.shift_insert(0, (*key).to_owned(), value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_fields_are_reordered_and_label_keys_are_not() {
        let labels = json!({"app": "a", "name": "b"});
        let service = json!({
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": {"labels": labels, "name": "web"},
            "spec": {"ports": [{"port": 80, "protocol": "TCP"}], "selector": labels},
        });
        let expected = concat!(
            r#"{"apiVersion":"v1","kind":"Service","metadata":{"name":"web","labels":{"app":"a","name":"b"}},"#,
            r#""spec":{"selector":{"app":"a","name":"b"},"ports":[{"protocol":"TCP","port":80}]}}"#
        );
        assert_eq!(object_to_json(&service).to_string(), expected);
    }

    #[test]
    fn moving_keys_skips_absent_ones_and_keeps_the_order_of_the_rest() {
        let mut value = json!({"inner": {"d": 1, "c": 2, "b": 3, "a": 4}});
        move_to_front(&mut value, "/inner", &["a", "missing", "b"]);
        assert_eq!(value.to_string(), r#"{"inner":{"a":4,"b":3,"d":1,"c":2}}"#);
    }
}
