//! Evaluates the admission policy's expressions with a real CEL implementation.

use std::collections::BTreeSet;
use std::process::Command;

use egress_tests::kubectl;
use egress_tests::programs::{Run, Scratch, compile, root, tool};
use egress_tests::recipes::block;
use serde_json::{Value, json};

use crate::pods::{injected, plain, safe_edits, unsafe_edits, with};

const TOKEN: [&str; 2] = ["--token-secret", "token"];

fn policy(flags: &[&str]) -> Value {
    kubectl::parse(&compile(&[&["admission"], flags].concat(), "").success()).remove(0)
}

pub fn create(pod: Value) -> Value {
    json!({"object": pod, "oldObject": null})
}

pub fn update(old: &Value, path: &str, value: Value) -> Value {
    json!({"object": with(old, path, value), "oldObject": old})
}

/// Returns the messages with which each request is refused.
pub fn evaluate(policy: &Value, requests: &[Value]) -> Vec<Vec<String>> {
    let task = json!({"policy": policy, "requests": requests}).to_string();
    let answer = Run::of(Command::new(tool("python3")).arg(root().join("tests/admit.py")), task).success();
    serde_json::from_str(&answer).unwrap()
}

#[track_caller]
fn assert_admitted(policy: &Value, requests: &[Value]) {
    assert_eq!(evaluate(policy, requests), vec![Vec::<String>::new(); requests.len()]);
}

fn debugger() -> Value {
    json!({"name": "debug", "image": "busybox", "securityContext": {"capabilities": {"drop": ["ALL"]}}})
}

pub fn safe_creations() -> Vec<Value> {
    let mut pods = vec![plain(), injected(&[], &plain()), injected(&TOKEN, &plain()), crate::decryption::pod()];
    pods.extend(safe_edits().into_iter().map(|(path, value)| injected(&TOKEN, &with(&plain(), path, value))));
    // The API server adds these fields before admission policies run.
    let account = json!({"name": "kube-api-access-x", "mountPath": "/var/run/secrets/kubernetes.io/serviceaccount"});
    let defaults = [
        ("spec/initContainers/0/volumeMounts/-", account),
        (
            "spec/volumes/-",
            json!({"name": "kube-api-access-x", "projected": {"sources": [{"serviceAccountToken": {"path": "token"}}]}}),
        ),
        ("spec/initContainers/0/terminationMessagePath", json!("/dev/termination-log")),
        ("spec/initContainers/0/startupProbe/httpGet/scheme", json!("HTTP")),
        ("spec/volumes/0/configMap/defaultMode", json!(420)),
    ];
    pods.push(defaults.into_iter().fold(pods[2].clone(), |pod, (path, value)| with(&pod, path, value)));
    pods.into_iter().map(create).collect()
}

#[test]
fn injected_pods_and_harmless_updates_are_admitted() {
    assert_admitted(&policy(&[]), &[safe_creations(), safe_updates()].concat());
}

pub fn safe_updates() -> Vec<Value> {
    let pod = injected(&[], &plain());
    let outdated = injected(&["--image", "egress-sidecar:0.0.1"], &plain());
    vec![
        update(&pod, "metadata/labels/team", json!("red")),
        update(&pod, "metadata/labels/egress-sidecar", Value::Null),
        update(&pod, "metadata/labels", Value::Null),
        update(&pod, "spec/containers/0/image", json!("agent:2")),
        update(&pod, "spec/ephemeralContainers/-", debugger()),
        update(&outdated, "status/phase", json!("Running")),
        update(&with(&outdated, "metadata/finalizers/-", json!("a.test/b")), "metadata/finalizers", Value::Null),
    ]
}

/// Returns edits of an injected pod that admission must refuse, and that injecting the pod again would repair.
fn repairable_edits() -> Vec<(String, Value, &'static str)> {
    let cleanup = json!({"exec": {"command": ["/egress-sidecar", "cleanup"]}});
    let of_sidecar = [
        ("name", json!("other"), "first init container"),
        ("restartPolicy", Value::Null, "restartPolicy"),
        ("image", json!("egress-sidecar:0.3.0-evil"), "image"),
        ("args/-", json!("--mode=dns"), "arguments"),
        ("args", Value::Null, "arguments"),
        ("command", json!(["/other"]), "may not have"),
        ("env/-", json!({"name": "OPENSANDBOX_EGRESS_NAMESERVER_EXEMPT", "value": "203.0.113.53"}), "may not have"),
        ("envFrom/-", json!({"configMapRef": {"name": "settings"}}), "may not have"),
        ("lifecycle/postStart", cleanup.clone(), "may not have"),
        ("livenessProbe", cleanup.clone(), "may not have"),
        ("readinessProbe", cleanup.clone(), "may not have"),
        ("workingDir", json!("/tmp"), "may not have"),
        ("volumeDevices/-", json!({"name": "disk", "devicePath": "/etc/resolv.conf"}), "may not have"),
        ("terminationMessagePath", json!("/etc/resolv.conf"), "terminationMessagePath"),
        ("startupProbe", Value::Null, "probe"),
        ("startupProbe", cleanup, "probe"),
        ("startupProbe/httpGet/host", json!("203.0.113.1"), "probe"),
        ("startupProbe/httpGet/path", json!("/metrics"), "probe"),
        ("startupProbe/httpGet/port", json!(80), "probe"),
        ("securityContext", Value::Null, "securityContext"),
        ("securityContext/runAsUser", json!(0), "securityContext"),
        ("securityContext/runAsGroup", json!(0), "securityContext"),
        ("securityContext/readOnlyRootFilesystem", json!(false), "securityContext"),
        ("securityContext/privileged", json!(true), "securityContext"),
        ("securityContext/capabilities/add/-", json!("SYS_ADMIN"), "securityContext"),
        ("securityContext/capabilities/drop", Value::Null, "securityContext"),
        ("volumeMounts", Value::Null, "mounts"),
        ("volumeMounts/0/name", json!("other"), "mounts"),
        ("volumeMounts/0/subPath", json!("policy.json"), "mounts"),
        ("volumeMounts/0/subPathExpr", json!("x"), "mounts"),
        ("volumeMounts/-", json!({"name": "lists", "mountPath": "/var/egress/rules"}), "mounts"),
        ("volumeMounts/-", json!({"name": "egress-token", "mountPath": "/var/egress/rules"}), "mounts"),
    ];
    let of_pod = [
        ("spec/initContainers", Value::Null, "first init container"),
        ("spec/volumes", Value::Null, "whole ConfigMap"),
        ("spec/volumes/0", json!({"name": "egress-policy", "emptyDir": {}}), "whole ConfigMap"),
        ("spec/volumes/0/configMap/name", json!("egress-wider"), "whole ConfigMap"),
        ("spec/volumes/0/configMap/optional", json!(true), "whole ConfigMap"),
        ("spec/volumes/0/configMap/items/-", json!({"key": "other", "path": "policy.json"}), "whole ConfigMap"),
        ("spec/volumes/2", json!({"name": "egress-api-state", "configMap": {"name": "wider"}}), "emptyDir"),
        ("spec/volumes/-", json!({"name": "egress-claim", "emptyDir": {}}), "only the annotation"),
        ("spec/volumes/1", json!({"name": "egress-token", "configMap": {"name": "known"}}), "arguments"),
        ("metadata/labels/egress-sidecar", json!("wider"), "whole ConfigMap"),
        ("metadata/labels/egress-tier", json!("internet"), "egress-tier"),
        ("spec/containers/0/securityContext", Value::Null, "must drop"),
        ("spec/containers/0/securityContext/capabilities/drop", json!(["NET_ADMIN", "CAP_NET_RAW"]), "must drop"),
    ];
    let of_sidecar = of_sidecar.map(|(path, value, words)| (format!("spec/initContainers/0/{path}"), value, words));
    of_sidecar.into_iter().chain(of_pod.map(|(path, value, words)| (path.to_owned(), value, words))).collect()
}

fn unsafe_updates(pod: &Value) -> Vec<(Value, &'static str)> {
    let labelled = |old: Value| json!({"object": pod, "oldObject": old});
    let debug = |path, value| update(pod, "spec/ephemeralContainers/-", with(&debugger(), path, value));
    vec![
        (update(&plain(), "metadata/labels/egress-sidecar", json!("agent")), "first init container"),
        (labelled(with(pod, "metadata/labels", Value::Null)), "cannot be added"),
        (labelled(with(pod, "metadata/labels/egress-sidecar", json!("other"))), "cannot be added"),
        (update(pod, "metadata/labels/egress-tier", json!("internet")), "egress-tier"),
        (update(pod, "spec/initContainers/0/image", json!("busybox")), "image"),
        (debug("securityContext", Value::Null), "must drop"),
        (debug("securityContext/privileged", json!(true)), "privileged"),
        (debug("securityContext/capabilities/add/-", json!("NET_ADMIN")), "capability"),
        (debug("securityContext/runAsUser", json!(15353)), "user 15353"),
        (debug("targetContainerName", json!("egress-sidecar")), "target"),
        (debug("envFrom/-", json!({"secretRef": {"name": "token"}})), "token"),
    ]
}

/// Returns requests that must be refused, each with some words of the expected message.
pub fn unsafe_requests() -> Vec<(Value, &'static str)> {
    let pod = injected(&TOKEN, &plain());
    let edits = unsafe_edits().into_iter().chain(repairable_edits());
    let mut cases: Vec<_> = edits.map(|(path, value, words)| (create(with(&pod, &path, value)), words)).collect();
    let init = &pod["spec"]["initContainers"];
    cases.push((create(with(&pod, "spec/initContainers", json!([init[1], init[0]]))), "first init container"));
    cases.extend(unsafe_updates(&pod));
    cases.extend(crate::decryption::unsafe_pods().into_iter().map(|(pod, words)| (create(pod), words)));
    cases
}

#[test]
fn each_way_of_breaking_a_pod_is_refused() {
    let (policy, cases) = (policy(&[]), unsafe_requests());
    let requests: Vec<Value> = cases.iter().map(|(request, _)| request.clone()).collect();
    let verdicts = evaluate(&policy, &requests);
    for ((request, words), messages) in cases.iter().zip(&verdicts) {
        assert!(messages.iter().any(|message| message.contains(words)), "`{words}` not in {messages:?} for {request}");
    }
    let raised: BTreeSet<&String> = verdicts.iter().flatten().collect();
    assert_eq!(raised.len(), policy["spec"]["validations"].as_array().unwrap().len(), "a validation is never tested");
    // A field that is misspelt in both the policy and this test would pass the checks above, so validate the pods too.
    kubectl::validate(&requests.iter().map(|request| request["object"].clone()).collect::<Vec<_>>(), "1.30");
}

#[test]
fn images_and_nameservers_follow_the_configuration() {
    let profile = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&profile, "{sidecarImage: \"a.test/sidecar:1\", dns: {addresses: [198.51.100.53]}}").unwrap();
    let flags = ["--profile", profile.path().to_str().unwrap()];
    let pod = create(injected(&flags, &with(&plain(), "spec/dnsConfig/nameservers/-", json!("198.51.100.53"))));
    assert_admitted(&policy(&flags), std::slice::from_ref(&pod));
    assert_eq!(evaluate(&policy(&[]), &[pod])[0].len(), 2);
    let both = ["old", "new"].map(|image| create(injected(&["--image", image], &plain())));
    assert_admitted(&policy(&["--image", "old", "--image", "new"]), &both);
}

#[test]
fn mutating_policy_is_added_beside_an_unchanged_validating_one() {
    let objects = kubectl::parse(
        &compile(&["admission", "--inject", "examples/policy.json", "examples/denylist.yaml"], "").success(),
    );
    assert_eq!((objects.len(), &objects[0]), (12, &policy(&[])));
    kubectl::validate(&objects, "1.36");
    for (policies, words) in [
        ("name: a\n---\nname: a", "two policies"),
        (crate::decryption::WITH_CREDENTIAL, "cannot mount the Secrets"),
        ("{ explainDenials: true }", "`explainDenials`"),
        ("podSelector: {egress-tier: a}", "tier's rules"),
    ] {
        let run = compile(&["admission", "--inject", "-"], policies);
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(words), "{run}");
    }
}

#[test]
fn documented_rules_reach_the_api_server_through_both_layers() {
    let scratch = Scratch::with(&[
        ("policy.yaml", &block("kubernetes", "Reach the API server")),
        ("profile.yaml", "{preset: k3s, protectedCidrs: [10.43.0.1, 192.168.0.5]}"),
    ]);
    scratch.run("check --strict --profile profile.yaml policy.yaml").success();
    for to in ["10.43.0.1:443", "192.168.0.5:6443"] {
        scratch.run(&format!("explain --profile profile.yaml policy.yaml {to}")).success();
    }
}
