//! The sidecar as a container and its volumes, and the capabilities that every other container gives up.

use egress_tiers::Resources;
use serde_json::{Map, Value, json};

use super::{Problem, Settings, resources};
use crate::json::{items, list, text};
use crate::render::{POLICY_KEY, object_name};
use crate::sidecar;

pub(crate) const NAME: &str = "egress-sidecar";
pub(crate) const POLICY_VOLUME: &str = "egress-policy";
pub(crate) const POLICY_FOLDER: &str = "/etc/egress/policy";
pub(crate) const TOKEN_VOLUME: &str = "egress-token";
pub(crate) const TOKEN_FOLDER: &str = "/etc/egress/token";
pub(crate) const HEALTH_PATH: &str = "/healthz";
/// With either, a container could change the firewall or send packets past it.
pub(crate) const DROPPED: [&str; 2] = ["NET_ADMIN", "NET_RAW"];
/// The Secret's key.
const TOKEN_KEY: &str = "token";

pub(crate) fn arguments(with_token: bool) -> Vec<String> {
    // A Kata guest looks like a host to the sidecar. A pod on the real host's network is refused before it gets here.
    let always = ["--policy-file".into(), format!("{POLICY_FOLDER}/{POLICY_KEY}"), "--allow-host-network".into()];
    let token = ["--token-file".into(), format!("{TOKEN_FOLDER}/{TOKEN_KEY}")];
    always.into_iter().chain(token.into_iter().filter(|_| with_token)).collect()
}

/// Every container of a pod but the sidecar, with its pointer.
pub(crate) fn others(pod: &Value) -> Vec<(String, &Value)> {
    let init = items(pod, "/spec/initContainers").into_iter().filter(|(_, container)| text(container, "/name") != NAME);
    init.chain(items(pod, "/spec/containers")).chain(items(pod, "/spec/ephemeralContainers")).collect()
}

/// Which of [`DROPPED`] a container has yet to drop. Runtimes ignore other spellings, such as `CAP_NET_RAW`.
pub(crate) fn undropped(container: &Value) -> Vec<&'static str> {
    let drops = |name: &str| list(container, "/securityContext/capabilities/drop").iter().any(|it| it == name);
    DROPPED.into_iter().filter(|name| !drops(name) && !drops("ALL")).collect()
}

/// The sidecar's container, less its `resources` if it asks for none.
pub(crate) fn sidecar(settings: &Settings, resources: &Resources) -> Value {
    let mount = |name, path| json!({"name": name, "mountPath": path, "readOnly": true});
    let mut mounts = vec![mount(POLICY_VOLUME, POLICY_FOLDER)];
    mounts.extend(settings.token_secret.as_ref().map(|_| mount(TOKEN_VOLUME, TOKEN_FOLDER)));
    let mut container = json!({
        "name": NAME,
        "image": settings.image,
        "restartPolicy": "Always",
        "args": arguments(settings.token_secret.is_some()),
        "startupProbe": {
            "httpGet": {"path": HEALTH_PATH, "port": sidecar::API_PORT},
            "periodSeconds": 1,
            "failureThreshold": 60,
        },
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": sidecar::USER,
            "runAsGroup": sidecar::USER,
            "readOnlyRootFilesystem": true,
            // On some runtimes `false` voids the file capability that is a non-root user's only way to NET_ADMIN.
            "allowPrivilegeEscalation": true,
            "capabilities": {"drop": ["ALL"], "add": ["NET_ADMIN"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "resources": resources::to_json(resources),
        "volumeMounts": mounts,
    });
    if let Some(fields) = container.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    container
}

/// Adds the sidecar to a pod, in place of any earlier one.
pub(super) fn add(pod: &mut Value, policy: &str, settings: &Settings, resources: &Resources) -> Result<(), Problem> {
    let drops: Vec<_> = others(pod).into_iter().map(|(at, container)| (at, undropped(container))).collect();
    for (at, names) in drops.into_iter().filter(|(_, names)| !names.is_empty()) {
        list_at(pod, &format!("{at}/securityContext/capabilities/drop"))?.extend(names.into_iter().map(Value::from));
    }
    let init = list_at(pod, "/spec/initContainers")?;
    init.retain(|container| text(container, "/name") != NAME);
    init.insert(0, sidecar(settings, resources));

    let volumes = list_at(pod, "/spec/volumes")?;
    volumes.retain(|volume| ![POLICY_VOLUME, TOKEN_VOLUME].contains(&text(volume, "/name")));
    volumes.push(json!({"name": POLICY_VOLUME, "configMap": {"name": object_name(policy)}}));
    if let Some(secret) = &settings.token_secret {
        let keys = json!([{"key": TOKEN_KEY, "path": TOKEN_KEY}]);
        volumes.push(json!({"name": TOKEN_VOLUME, "secret": {"secretName": secret, "items": keys}}));
    }
    Ok(())
}

/// The map at a pointer, made if it is absent or null.
pub(super) fn map_at<'a>(root: &'a mut Value, pointer: &str) -> Result<&'a mut Map<String, Value>, Problem> {
    slot(root, pointer, json!({}))?.as_object_mut().ok_or_else(|| misshapen(pointer, "a map"))
}

fn list_at<'a>(root: &'a mut Value, pointer: &str) -> Result<&'a mut Vec<Value>, Problem> {
    slot(root, pointer, json!([]))?.as_array_mut().ok_or_else(|| misshapen(pointer, "a list"))
}

fn slot<'a>(root: &'a mut Value, pointer: &str, empty: Value) -> Result<&'a mut Value, Problem> {
    if let Some((parent, key)) = pointer.rsplit_once('/').filter(|_| root.pointer(pointer).is_none_or(Value::is_null)) {
        let map = map_at(root, parent)?;
        let position = if key == "metadata" && !map.contains_key(key) { 0 } else { map.len() };
        match map.get_mut(key) {
            Some(null) => *null = empty,
            None => drop(map.shift_insert(position, key.to_owned(), empty)),
        }
    }
    root.pointer_mut(pointer).ok_or_else(|| misshapen(pointer, "a map"))
}

fn misshapen(pointer: &str, shape: &str) -> Problem {
    Problem::new(pointer, format!("this must be {shape}"), "check the indentation, and any `-` before it")
}
