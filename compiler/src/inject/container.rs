//! The sidecar as a container and its volumes, and the capabilities that every other container gives up.

use egress_tiers::Resources;
use serde_json::{Map, Value, json};

use super::decryption::Decryption;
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
/// The API server itself mounts this into every container, before any admission policy sees the pod.
pub(crate) const SERVICE_ACCOUNT_FOLDER: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
/// Each of these fields would run another command in the sidecar, or change a setting.
pub(crate) const SIDECAR_LACKS: [&str; 8] =
    ["command", "env", "envFrom", "lifecycle", "livenessProbe", "readinessProbe", "volumeDevices", "workingDir"];
/// The same for the gateway, which has the other two probes.
pub(crate) const GATEWAY_LACKS: [&str; 7] =
    ["command", "env", "envFrom", "lifecycle", "startupProbe", "volumeDevices", "workingDir"];
/// The Secret's key.
pub(super) const TOKEN_KEY: &str = "token";

pub(crate) fn arguments(settings: &Settings) -> Vec<String> {
    // A Kata guest looks like a host to the sidecar. A pod on the real host's network is refused before it gets here.
    let always = ["--policy-file".into(), format!("{POLICY_FOLDER}/{POLICY_KEY}"), "--allow-host-network".into()];
    [always.to_vec(), settings.arguments()].concat()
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
    without_nulls(json!({
        "name": NAME,
        "image": settings.image,
        "restartPolicy": "Always",
        "args": arguments(settings),
        "env": settings.variables(),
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
        "volumeMounts": mounts(settings),
    }))
}

pub(crate) fn without_nulls(mut container: Value) -> Value {
    if let Some(fields) = container.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    container
}

pub(crate) fn mounts(settings: &Settings) -> Vec<Value> {
    let mount = |name, path| json!({"name": name, "mountPath": path, "readOnly": true});
    let mut mounts = vec![mount(POLICY_VOLUME, POLICY_FOLDER)];
    mounts.extend(settings.token_secret.as_ref().map(|_| mount(TOKEN_VOLUME, TOKEN_FOLDER)));
    mounts.extend(settings.decryption.iter().flat_map(Decryption::volumes).map(|(_, mount)| mount));
    mounts
}

pub(crate) fn volumes(policy: &str, settings: &Settings) -> Vec<Value> {
    let mut volumes = vec![json!({"name": POLICY_VOLUME, "configMap": {"name": object_name(policy)}})];
    if let Some(secret) = &settings.token_secret {
        let keys = json!([{"key": TOKEN_KEY, "path": TOKEN_KEY}]);
        volumes.push(json!({"name": TOKEN_VOLUME, "secret": {"secretName": secret, "items": keys}}));
    }
    volumes.extend(settings.decryption.iter().flat_map(Decryption::volumes).map(|(volume, _)| volume));
    volumes
}

/// Has each container drop [`DROPPED`], but for those that `keeps` says it keeps.
pub(super) fn drop_capabilities(pod: &mut Value, keeps: impl Fn(&Value, &str) -> bool) -> Result<(), Problem> {
    let mut drops = Vec::new();
    for (at, container) in others(pod) {
        let names = undropped(container).into_iter().filter(|name| !keeps(container, name));
        drops.extend(names.map(|name| (format!("{at}/securityContext/capabilities/drop"), name)));
    }
    for (at, name) in drops {
        list_at(pod, &at)?.push(name.into());
    }
    Ok(())
}

/// Adds the sidecar to a pod, in place of any earlier one.
pub(super) fn add(pod: &mut Value, policy: &str, settings: &Settings, resources: &Resources) -> Result<(), Problem> {
    drop_capabilities(pod, |_, _| false)?;
    let init = list_at(pod, "/spec/initContainers")?;
    init.retain(|container| text(container, "/name") != NAME);
    init.insert(0, sidecar(settings, resources));

    let written = list_at(pod, "/spec/volumes")?;
    written.retain(|volume| !is_own_volume(volume));
    written.extend(volumes(policy, settings));
    Ok(())
}

/// Takes the sidecar and its volumes out of a pod.
pub(super) fn remove(pod: &mut Value) {
    retain(pod, "/spec/initContainers", |container| text(container, "/name") != NAME);
    retain(pod, "/spec/volumes", |volume| !is_own_volume(volume));
}

fn is_own_volume(volume: &Value) -> bool {
    [POLICY_VOLUME, TOKEN_VOLUME].contains(&text(volume, "/name"))
}

/// Keeps some items of the list at a pointer, and the list only if any are left.
pub(super) fn retain(root: &mut Value, pointer: &str, keep: impl Fn(&Value) -> bool) {
    if let Some(items) = root.pointer_mut(pointer).and_then(Value::as_array_mut) {
        items.retain(keep);
        prune(root, pointer);
    }
}

/// Removes the list or map at a pointer, if it is empty.
pub(super) fn prune(root: &mut Value, pointer: &str) {
    let is_empty = root.pointer(pointer).is_some_and(|value| *value == json!([]) || *value == json!({}));
    if let Some((parent, key)) = pointer.rsplit_once('/').filter(|_| is_empty)
        && let Some(map) = root.pointer_mut(parent).and_then(Value::as_object_mut)
    {
        map.shift_remove(key);
    }
}

/// The map at a pointer, made if it is absent or null.
pub(super) fn map_at<'a>(root: &'a mut Value, pointer: &str) -> Result<&'a mut Map<String, Value>, Problem> {
    slot(root, pointer, json!({}))?.as_object_mut().ok_or_else(|| misshapen(pointer, "a map"))
}

pub(super) fn list_at<'a>(root: &'a mut Value, pointer: &str) -> Result<&'a mut Vec<Value>, Problem> {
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
