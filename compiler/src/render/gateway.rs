//! The gateway's own objects: its Deployment, its Service and its PodDisruptionBudget.

use std::net::IpAddr;

use egress_policy::sidecar_ports::{API, CANARY, GATEWAY_DNS, PROXY};
use egress_policy::{CompiledPolicy, Evaluator};
use egress_tiers::Profile;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Value, json};

use super::{GATEWAY_LABEL, Manifest, POLICY_KEY};
use crate::inject::container::{self, HEALTH_PATH, POLICY_FOLDER};
use crate::inject::{Settings, extra_roots, resources};
use crate::json::{is_set, list, text};
use crate::plan::gateway::gateway_labels;

pub(crate) const CONTAINER: &str = "egress-gateway";
pub(crate) const ADDRESS_FLAG: &str = "--gateway-address";
/// Lets a process with no capability listen on 53, 80 and 443. Kubernetes counts it as safe.
pub(crate) const LOW_PORTS: &str = "net.ipv4.ip_unprivileged_port_start";
pub(crate) const MEMORY_LIMIT_MIB: u32 = 512;
/// The gateway serves for up to 25 s after SIGTERM.
pub(crate) const GRACE_SECONDS: u32 = 30;

/// What follows [`arguments`] for a gateway that has a canary.
pub(crate) fn canary_arguments() -> [String; 2] {
    ["--canary-addr".to_owned(), format!(":{CANARY}")]
}

/// The container's arguments, but for its canary and then its address, which come last.
pub(crate) fn arguments(settings: &Settings) -> Vec<String> {
    let always = ["--mode", "gateway", "--policy-file", &format!("{POLICY_FOLDER}/{POLICY_KEY}")].map(str::to_owned);
    [always.to_vec(), settings.arguments()].concat()
}

/// The policy whose gateway a pod or a template runs, if it runs that and nothing else. Its image is not looked at.
pub(crate) fn policy_of(pod: &Value) -> Option<&str> {
    let policy = pod.pointer("/metadata/labels")?.get(GATEWAY_LABEL)?.as_str()?;
    let [only] = list(pod, "/spec/containers") else { return None };
    let is_alone = ["/spec/initContainers", "/spec/ephemeralContainers"].iter().all(|at| list(pod, at).is_empty());
    let runs_gateway = text(only, "/name") == CONTAINER
        && [text(only, "/args/0"), text(only, "/args/1")] == ["--mode", "gateway"]
        && !["/command", "/envFrom", "/lifecycle"].iter().any(|at| is_set(only, at));
    (is_alone && runs_gateway).then_some(policy)
}

pub(super) fn objects(
    evaluator: &Evaluator,
    metadata: &ObjectMeta,
    settings: &Settings,
    profile: &Profile,
) -> [Manifest; 3] {
    let compiled = evaluator.compiled();
    let (pods, settings) = (gateway_labels(compiled.name()), &settings.for_policy(compiled));
    let manifest = |version: &str, kind: &str, comment: &str, spec: Value| {
        let mut manifest = Manifest::new(comment, &json!({"apiVersion": version, "kind": kind, "metadata": metadata}));
        if let Some(object) = manifest.object.as_object_mut() {
            object.insert("spec".to_owned(), spec);
        }
        manifest
    };
    let resources = match &profile.sidecar_resources {
        Some(given) => resources::to_json(given).unwrap_or_else(|| json!({})),
        None => json!({
            "requests": {"cpu": "100m", "memory": "64Mi"},
            "limits": {"memory": format!("{MEMORY_LIMIT_MIB}Mi")},
        }),
    };
    let annotations =
        profile.extra_roots.as_deref().map(|roots| json!({extra_roots::ANNOTATION: extra_roots::fingerprint(roots)}));
    let pod_metadata = container::without_nulls(json!({"labels": pods, "annotations": annotations}));
    let deployment = json!({
        "replicas": compiled.gateway_replicas(),
        "selector": {"matchLabels": pods},
        "strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 0, "maxSurge": 1}},
        // Not the policy's label: the gateway is none of the policy's pods.
        "template": {"metadata": pod_metadata, "spec": pod_spec(compiled, settings, resources)},
    });
    // A budget of `minAvailable` would keep a node with the only replica from ever being drained.
    let budget =
        json!({"maxUnavailable": 1, "unhealthyPodEvictionPolicy": "AlwaysAllow", "selector": {"matchLabels": pods}});
    [
        manifest("v1", "Service", "Where the policy's pods find the gateway.", service_spec(evaluator)),
        manifest("apps/v1", "Deployment", "The gateway, which enforces the policy by name.", deployment),
        manifest("policy/v1", "PodDisruptionBudget", "A drain takes one gateway at a time.", budget),
    ]
}

fn port(name: &str, protocol: &str, number: u16) -> Value {
    json!({"name": name, "protocol": protocol, "port": number, "targetPort": number})
}

fn service_spec(evaluator: &Evaluator) -> Value {
    let compiled = evaluator.compiled();
    let (selector, mut ports) = (gateway_labels(compiled.name()), vec![port("proxy", "TCP", PROXY)]);
    let Some(address) = compiled.gateway_address() else { return json!({"selector": selector, "ports": ports}) };
    ports.extend([port("dns", "UDP", GATEWAY_DNS), port("dns-tcp", "TCP", GATEWAY_DNS)]);
    ports.extend(evaluator.gateway_listeners().into_keys().map(|number| port(&format!("tcp-{number}"), "TCP", number)));
    json!({"clusterIP": address, "selector": selector, "ports": ports})
}

fn pod_spec(policy: &CompiledPolicy, settings: &Settings, resources: Value) -> Value {
    let address = policy.gateway_address();
    // There is no `runAsUser`: OpenShift picks one, and elsewhere the image's own is not root.
    let mut security = json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}});
    if let Some(security) = security.as_object_mut().filter(|_| address.is_some()) {
        security.insert("sysctls".to_owned(), json!([{"name": LOW_PORTS, "value": "0"}]));
    }
    json!({
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": GRACE_SECONDS,
        "nodeSelector": {"kubernetes.io/os": "linux"},
        "securityContext": security,
        "topologySpreadConstraints": [{
            "maxSkew": 1,
            "topologyKey": "kubernetes.io/hostname",
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": {"matchLabels": gateway_labels(policy.name())},
        }],
        "containers": [gateway_container(address, settings, resources)],
        "volumes": container::volumes(policy.name(), settings),
    })
}

/// It declares no `ports`, so that a policy with other listeners restarts nothing.
fn gateway_container(address: Option<IpAddr>, settings: &Settings, resources: Value) -> Value {
    let mut arguments = arguments(settings);
    if settings.has_gate {
        arguments.extend(canary_arguments());
    }
    if let Some(address) = address {
        arguments.extend([ADDRESS_FLAG.to_owned(), address.to_string()]);
    }
    container::without_nulls(json!({
        "name": CONTAINER,
        "image": settings.image,
        "args": arguments,
        "env": settings.variables(),
        "readinessProbe": {"httpGet": {"path": HEALTH_PATH, "port": API}, "periodSeconds": 2, "timeoutSeconds": 2},
        // Not `/healthz`, which fails while the gateway drains.
        "livenessProbe": {"tcpSocket": {"port": API}, "periodSeconds": 10, "timeoutSeconds": 5, "failureThreshold": 6},
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
        "resources": resources,
        "volumeMounts": container::mounts(settings),
    }))
}
