//! Tests what `inject` accepts with a warning, and rejects under `--strict`.

use serde_json::{Value, json};

use crate::pods::{inject, plain, with};

fn annotated(key: &str, value: &str) -> Value {
    with(&plain(), "metadata/annotations", json!({key: value}))
}

fn labelled(key: &str, value: &str) -> Value {
    with(&plain(), "metadata/labels", json!({key: value}))
}

fn in_namespace(label: &str, value: &str, workloads: &str) -> Value {
    let namespace =
        json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "a", "labels": {label: value}}});
    json!({"apiVersion": "v1", "kind": "List", "items": [namespace, with(&plain(), "metadata/namespace", json!(workloads))]})
}

const POD_SECURITY: &str = "pod-security.kubernetes.io/enforce";

#[test]
fn each_risk_is_a_warning_that_strict_rejects_and_ignore_silences() {
    let template = json!({
        "apiVersion": "extensions.agents.x-k8s.io/v1alpha1",
        "kind": "SandboxTemplate",
        "spec": {"podTemplate": {"spec": plain()["spec"]}},
    });
    let node_path = with(&plain(), "spec/volumes/-", json!({"name": "run", "hostPath": {"path": "/run"}}));
    for (profile, object, code, expected) in [
        ("generic", template, "unsupported", "public internet"),
        ("generic", json!({"apiVersion": "v1", "kind": "Service"}), "empty", "no workload"),
        ("generic", labelled("sidecar.istio.io/inject", "true"), "unsupported", "service mesh"),
        ("generic", labelled("istio.io/dataplane-mode", "ambient"), "unsupported", "service mesh"),
        ("generic", in_namespace("istio.io/dataplane-mode", "ambient", "a"), "unsupported", "service mesh"),
        ("generic", annotated("linkerd.io/inject", "enabled"), "unsupported", "service mesh"),
        ("generic", node_path, "unsupported", "hostPath volume"),
        ("generic", with(&plain(), "spec/dnsPolicy", json!("Default")), "unsupported", "node's resolvers"),
        ("generic", annotated("k8s.v1.cni.cncf.io/networks", "macvlan"), "not-enforced", "Multus"),
        ("generic", annotated("v1.multus-cni.io/default-network", "sriov"), "not-enforced", "Multus"),
        ("eks", plain(), "not-enforced", "bare Pod"),
        ("generic", with(&plain(), "spec/runtimeClassName", json!("kata-qemu")), "sidecar-refused", "3.23"),
        ("aks", with(&plain(), "spec/runtimeClassName", json!("kata-vm-isolation")), "sidecar-refused", "--xattr"),
        ("openshift", plain(), "sidecar-refused", "security context constraints"),
        ("gke-autopilot", plain(), "sidecar-refused", "allow-net-admin"),
        ("generic", in_namespace(POD_SECURITY, "baseline", "a"), "sidecar-refused", "Pod Security"),
    ] {
        let run = |flags: &[&str]| inject(&[&["--profile", profile], flags].concat(), &object.to_string());
        let (lax, strict) = (run(&[]), run(&["--strict"]));
        assert!(
            lax.code == 0 && lax.stderr.contains(&format!("warning[{code}]")) && lax.stderr.contains(expected),
            "{lax}"
        );
        assert!(
            strict.code == 2 && strict.stdout.is_empty() && strict.stderr.contains(&format!("error[{code}]")),
            "{strict}"
        );
        assert!(code != "sidecar-refused" || lax.stderr.contains("`layout: gateway`"), "{lax}");
        assert_eq!(run(&["--strict", "--ignore", code]).success(), lax.stdout);
    }
}

#[test]
fn similar_but_safe_settings_pass_under_strict() {
    let owner = json!({"apiVersion": "batch/v1", "kind": "Job", "name": "a", "uid": "1"});
    let xattr = annotated("io.katacontainers.config.hypervisor.virtio_fs_extra_args", "[\"--xattr\"]");
    for (profile, object) in [
        ("generic", labelled("sidecar.istio.io/inject", "false")),
        ("generic", labelled("istio.io/dataplane-mode", "none")),
        ("generic", annotated("k8s.v1.cni.cncf.io/networks", "")),
        ("generic", in_namespace(POD_SECURITY, "privileged", "a")),
        ("generic", in_namespace(POD_SECURITY, "restricted", "b")),
        ("generic", with(&xattr, "spec/runtimeClassName", json!("kata"))),
        ("eks", with(&plain(), "metadata/ownerReferences/-", owner)),
        ("eks", json!({"apiVersion": "batch/v1", "kind": "Job", "spec": {"template": {"spec": plain()["spec"]}}})),
        ("gke", plain()),
        ("openshift", annotated("openshift.io/required-scc", "egress-sidecar")),
    ] {
        inject(&["--strict", "--profile", profile], &object.to_string()).success();
    }
}

#[test]
fn strict_covers_the_policys_own_warnings_and_honours_a_comment() {
    let run = |policy| {
        egress_tests::programs::compile(
            &["inject", "--strict", "--policy", "-", "tests/workloads/deployment.yaml"],
            policy,
        )
    };
    assert_eq!(["audit: true", "audit: true # egress-ignore: audit-mode"].map(|policy| run(policy).code), [2, 0]);
}

#[test]
fn sandbox_template_passes_in_the_documented_form_and_not_with_egress_of_its_own() {
    let pod = json!({"spec": {"containers": [{"name": "agent", "image": "agent"}]}});
    let template = |keys: &str| {
        let keys: String = keys.lines().map(|line| format!("  {line}\n")).collect();
        format!(
            "apiVersion: extensions.agents.x-k8s.io/v1alpha1\nkind: SandboxTemplate\nmetadata: {{name: a}}\n\
             spec:\n  podTemplate: {pod}\n{keys}"
        )
    };
    let safe = egress_tests::recipes::block("kubernetes", "In a SandboxTemplate's spec");
    for policy in ["{}", crate::gateway_inject::ADDRESSED] {
        let strictly =
            |keys: &str| crate::gateway_inject::inject(policy, "--strict --profile k3s -n a", &template(keys));
        strictly(&safe).success();
        for run in [strictly(""), strictly(&safe.replace("egress: []", "egress: [{}]"))] {
            assert!(run.code == 2 && run.stderr.contains("egress: []") && !run.stderr.contains("Unmanaged"), "{run}");
        }
    }
}
