//! Tests `audit` against a real API server.

use egress_tests::apiserver::ApiServer;
use egress_tests::programs::compile;
use serde_json::{Value, json};

use crate::admission::{safe_creations, unsafe_requests};
use crate::gateway_admission;
use crate::pods::{injected, plain, with};

pub fn create(server: &ApiServer, namespace: &str, objects: &[Value]) {
    let list = json!({"apiVersion": "v1", "kind": "List", "items": objects}).to_string();
    server.kubectl(&["create", "-n", namespace, "-f", "-"], &list).success();
}

fn pod(name: &str, labels: Value) -> Value {
    with(&plain(), "metadata", json!({"name": name, "labels": labels}))
}

fn protected(name: &str) -> Value {
    injected(&[], &pod(name, json!({})))
}

fn network_policy(name: &str, rule: Value) -> Value {
    let spec = json!({"podSelector": {"matchLabels": {"egress-sidecar": "agent"}}, "policyTypes": ["Egress"], "egress": [rule]});
    json!({"apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": {"name": name}, "spec": spec})
}

/// Returns each finding's check and object, sorted by the check.
#[track_caller]
pub fn findings(server: &ApiServer, arguments: &[&str]) -> Vec<String> {
    let run = server.compiler(&[&["audit", "-o", "json"], arguments].concat());
    let report: Value = serde_json::from_str(&run.stdout).unwrap_or_else(|_| panic!("{run}"));
    let line = |finding: &Value| ["check", "object"].map(|key| finding[key].as_str().unwrap()).join(" ");
    let mut lines: Vec<String> = report["findings"].as_array().unwrap().iter().map(line).collect();
    assert_eq!(run.code, i32::from(!lines.is_empty()), "{run}");
    lines.sort();
    lines
}

/// Starts a cluster with no findings in `sandbox`. It has the policy `agent`, one pod of that policy, and the pods that
/// its tier allows.
fn healthy_cluster() -> ApiServer {
    let server = ApiServer::start();
    let namespace = |name| json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}});
    create(&server, "default", &["sandbox", "inference", "monitoring"].map(namespace));
    create(&server, "kube-system", &[pod("dns", json!({"k8s-app": "kube-dns"}))]);
    create(&server, "inference", &[pod("vllm", json!({"app": "vllm"}))]);
    create(&server, "monitoring", &[pod("otel", json!({"app": "otel-collector"}))]);
    server.apply(&compile(&["-n", "sandbox", "examples/policy.json"], "").success());
    create(&server, "sandbox", &[protected("good")]);
    assert_eq!(findings(&server, &["-n", "sandbox", "examples/policy.json"]), [""; 0]);
    server
}

#[test]
#[ignore = "needs an API server"]
fn each_kind_of_gap_is_found() {
    let server = healthy_cluster();
    let ingress_only =
        with(&network_policy("ingress", json!({})), "spec", json!({"podSelector": {}, "policyTypes": ["Ingress"]}));
    let to_block = |cidr, port| json!({"to": [{"ipBlock": {"cidr": cidr}}], "ports": [{"port": port}]});
    let to_pods = |namespace, labels| {
        let namespace = json!({"matchLabels": {"kubernetes.io/metadata.name": namespace}});
        json!({"to": [{"namespaceSelector": namespace, "podSelector": {"matchLabels": labels}}], "ports": [{"port": 8000}]})
    };
    let objects = [
        pod("bare", json!({})),
        pod("ended", json!({})),
        with(&pod("host", json!({"egress-policy": "agent"})), "spec/hostNetwork", json!(true)),
        pod("forgotten", json!({"egress-policy": "agent"})),
        pod("impostor", json!({"egress-policy": "agent", "egress-sidecar": "agent"})),
        with(&protected("other-map"), "spec/volumes/0/configMap/name", json!("egress-wider")),
        with(&protected("other-arguments"), "spec/initContainers/0/args", json!(["cleanup"])),
        with(&protected("other-image"), "spec/initContainers/0/image", json!("busybox")),
        with(&protected("privileged"), "spec/containers/0/securityContext/privileged", json!(true)),
        with(&protected("two-tiers"), "metadata/labels/egress-tier", json!("internet")),
        with(&protected("narrow-tier"), "metadata/labels/egress-tier", json!("isolated")),
        ingress_only,
        network_policy("everything", json!({})),
        network_policy("inside", to_block("198.51.100.0/25", json!(5432))),
        network_policy("other-port", to_block("198.51.100.0/25", json!(22))),
        network_policy("named-port", to_block("198.51.100.0/25", json!("postgres"))),
        network_policy("private", to_block("10.0.0.0/8", json!(443))),
        network_policy("fewer-pods", to_pods("inference", json!({"app": "vllm", "model": "small"}))),
        network_policy("more-pods", to_pods("inference", json!({}))),
    ];
    create(&server, "sandbox", &objects);
    server.apply(&compile(&["tiers", "-n", "sandbox"], "").success());
    server.set_status("/api/v1/namespaces/sandbox/pods/ended", json!({"phase": "Succeeded"}));
    server.set_status("/api/v1/namespaces/inference/pods/vllm", json!({"phase": "Failed"}));
    let expected = [
        "label-without-sidecar pod/impostor",
        "label-without-sidecar pod/other-arguments",
        "label-without-sidecar pod/other-image",
        "label-without-sidecar pod/other-map",
        "needs-sidecar pod/forgotten",
        "no-such-pods networkpolicy/egress-agent",
        "no-such-pods networkpolicy/sandbox-egress-internet",
        "no-such-pods networkpolicy/sandbox-egress-restricted",
        "sidecar-bypass pod/narrow-tier",
        "sidecar-bypass pod/privileged",
        "sidecar-bypass pod/two-tiers",
        "unprotected pod/bare",
        "unprotected pod/host",
        "widened networkpolicy/everything",
        "widened networkpolicy/more-pods",
        "widened networkpolicy/named-port",
        "widened networkpolicy/other-port",
        "widened networkpolicy/private",
        "widened networkpolicy/sandbox-egress-internet",
    ];
    assert_eq!(findings(&server, &["-n", "sandbox", "--image", "egress-sidecar:0.3.0"]), expected);
    let text = server.compiler(&["audit", "-A"]);
    assert!(
        text.code == 1
            && text.stdout.contains("unprotected: kube-system pod/dns: no NetworkPolicy limits its egress\n"),
        "{text}"
    );
}

#[test]
#[ignore = "needs an API server"]
fn drift_is_found_on_every_page_and_missing_permissions_are_named() {
    let server = healthy_cluster();
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("agent.json"), include_str!("../../../examples/policy.json")).unwrap();
    let kubectl =
        |line: &str| server.kubectl(&line.split(' ').chain(["-n", "sandbox"]).collect::<Vec<_>>(), "").success();
    kubectl(r#"patch networkpolicy egress-agent --type=json -p [{"op":"add","path":"/spec/egress/-","value":{}}]"#);
    kubectl(r#"patch configmap egress-agent -p {"data":{"policy.json":"{}"}}"#);
    kubectl("delete networkpolicy egress-agent-names");
    server.apply(&compile(&["-n", "sandbox", "-"], "name: stray").success());
    let drift = |arguments: &[&str]| {
        let lines = findings(&server, arguments);
        lines.iter().filter_map(|line| line.strip_prefix("drift ")).map(str::to_owned).collect::<Vec<_>>()
    };
    let ours = ["configmap/egress-agent", "networkpolicy/egress-agent", "networkpolicy/egress-agent-names"];
    assert_eq!(drift(&["-n", "sandbox", "examples/policy.json"]), ours);
    let stray = ["networkpolicy/egress-stray", "networkpolicy/egress-stray-names"];
    assert_eq!(drift(&["-A", folder.path().to_str().unwrap()]), [&ours[..], &stray].concat());

    // The API server returns this many pods in more than one page.
    create(&server, "default", &(0..510).map(|index| pod(&format!("pod-{index}"), json!({}))).collect::<Vec<_>>());
    assert_eq!(findings(&server, &[]).len(), 510);

    kubectl("create role pods --verb=list --resource=pods");
    kubectl("create rolebinding pods --role=pods --user=guest");
    let refused = server.compiler(&["audit", "--context", "guest"]);
    let words = "no permission to list networkpolicies.networking.k8s.io in the namespace sandbox";
    assert!(refused.code == 2 && refused.stdout.is_empty() && refused.stderr.contains(words), "{refused}");
}

#[test]
#[ignore = "needs an API server"]
fn no_change_of_labels_hides_an_allow_all() {
    let server = healthy_cluster();
    let kubectl =
        |line: &str| server.kubectl(&line.split(' ').chain(["-n", "sandbox"]).collect::<Vec<_>>(), "").success();
    create(&server, "sandbox", &[network_policy("everything", json!({}))]);
    for relabelling in [
        "label networkpolicy --all --overwrite app.kubernetes.io/managed-by=Helm",
        "label networkpolicy --all --overwrite egress-policy=agent",
        "label networkpolicy --all --overwrite app.kubernetes.io/managed-by=egress-compile",
    ] {
        kubectl(relabelling);
        assert_eq!(findings(&server, &["-n", "sandbox"]), ["widened networkpolicy/everything"], "{relabelling}");
    }
    kubectl("delete networkpolicy egress-agent egress-agent-names");
    assert_eq!(findings(&server, &["-n", "sandbox"]), ["unprotected pod/good"]);
}

#[test]
#[ignore = "needs an API server"]
fn platform_decides_which_pods_the_cni_misses_and_which_resolvers_may_be_absent() {
    let server = healthy_cluster();
    let audit = |profile| {
        server.apply(&compile(&["--profile", profile, "-n", "sandbox", "examples/policy.json"], "").success());
        findings(&server, &["-n", "sandbox", "--profile", profile])
    };
    assert_eq!(audit("gke"), [""; 0]);
    server.set_status("/api/v1/namespaces/kube-system/pods/dns", json!({"phase": "Failed"}));
    assert_eq!(audit("eks"), ["not-enforced pod/good"]);
    let multus = json!({"k8s.v1.cni.cncf.io/networks": "storage"});
    create(&server, "sandbox", &[with(&protected("two-networks"), "metadata/annotations", multus)]);
    assert_eq!(audit("generic"), ["no-such-pods networkpolicy/egress-agent", "not-enforced pod/two-networks"]);
}

#[test]
#[ignore = "needs an API server"]
fn every_pod_that_admission_would_refuse_is_found_and_no_other() {
    let server = healthy_cluster();
    for name in ["gvisor", "runsc-kvm", "kata-qemu"] {
        server.apply(&format!(
            "{{apiVersion: node.k8s.io/v1, kind: RuntimeClass, metadata: {{name: {name}}}, handler: a}}"
        ));
    }
    let (_, safe_gateways, unsafe_gateways) = gateway_admission::cases("{}");
    let created = |requests: Vec<Value>| -> Vec<Value> {
        let pods = requests.into_iter().filter(|it| it["oldObject"].is_null()).map(|mut it| it["object"].take());
        pods.map(|pod| with(&pod, "metadata/namespace", Value::Null)).collect()
    };
    let safe = created([safe_creations().split_off(1), safe_gateways].concat());
    let tampered = created(unsafe_requests().into_iter().map(|(request, _)| request).chain(unsafe_gateways).collect());
    // The API server refuses a mount or a device whose volume does not exist, so those are added.
    let with_volumes = |pod: &Value| {
        let volumes = [
            json!({"name": "other"}),
            json!({"name": "lists"}),
            json!({"name": "disk", "persistentVolumeClaim": {"claimName": "a"}}),
        ];
        volumes.into_iter().fold(pod.clone(), |pod, volume| with(&pod, "spec/volumes/-", volume))
    };
    let pods: Vec<Value> = safe.iter().chain(&tampered).map(with_volumes).collect();
    let stored = server.create_pods(&["-n", "sandbox"], &pods);
    assert!(stored.iter().filter(|pod| pod.is_none()).count() < 15, "too few of the pods are valid");

    let found = findings(&server, &["-n", "sandbox", "--image", "egress-sidecar:0.3.0"]);
    for (index, pod) in pods.iter().enumerate().filter(|(index, _)| stored[*index].is_some()) {
        let checks = ["label-without-sidecar", "label-without-gateway", "sidecar-bypass"];
        let is_found = checks.iter().any(|check| found.contains(&format!("{check} pod/{index}")));
        assert_eq!(is_found, index >= safe.len(), "{pod}");
    }
}
