//! Tests the pods and inputs that `inject` refuses.

use egress_tests::programs::{Run, compile};
use serde_json::json;

use crate::pods::{inject, plain, unsafe_edits, with, workload};

#[track_caller]
fn assert_refused(run: &Run, words: &str) {
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(words), "expected `{words}` in {run}");
}

#[test]
fn each_unsafe_pod_is_refused_with_its_reason() {
    for (path, value, words) in unsafe_edits() {
        let run = inject(&["--token-secret", "token"], &format!("{:#}", with(&plain(), &path, value)));
        assert_refused(&run, words);
    }
}

#[test]
fn all_reasons_are_shown_at_their_lines() {
    let unsafe_lines = "      hostPID: yes
      initContainers:
        - name: setup
          securityContext:
            capabilities: {add: [CHOWN, NET_ADMIN]}
";
    let run = inject(&[], &(workload("deployment.yaml").replace("app: agent", "egress-tier: internet") + unsafe_lines));
    insta::with_settings!({snapshot_path => "../../../snapshots/inject", prepend_module_to_snapshot => false, omit_expression => true}, {
        insta::assert_snapshot!("refusals", run);
    });
}

#[test]
fn selector_that_depends_on_the_tier_is_refused_in_every_form() {
    let template = with(&plain(), "metadata/labels", json!({"egress-tier": "internet"}));
    let selectors = [
        ("apps/v1", "DaemonSet", json!({"matchExpressions": [{"key": "egress-tier", "operator": "Exists"}]})),
        (
            "apps/v1",
            "StatefulSet",
            json!({"matchExpressions": [{"key": "egress-tier", "operator": "In", "values": ["internet"]}]}),
        ),
        ("v1", "ReplicationController", json!({"egress-tier": "internet"})),
    ];
    for (version, kind, selector) in selectors {
        let object = json!({"apiVersion": version, "kind": kind, "spec": {"selector": selector, "template": template}});
        assert_refused(&inject(&[], &object.to_string()), "`egress-tier` must change");
    }
}

#[test]
fn users_own_values_are_never_overwritten() {
    let cases = [
        (with(&plain(), "spec/containers/0/name", json!("egress-sidecar")), "sidecar's name"),
        (with(&plain(), "spec/initContainers/0/name", json!("egress-sidecar")), "needs this name"),
        (with(&plain(), "spec/volumes/-", json!({"name": "egress-policy", "emptyDir": {}})), "needs this name"),
        (with(&plain(), "metadata/namespace", json!("other")), "for the namespace `sandbox`"),
        (with(&plain(), "metadata/labels", json!(["app"])), "must be a map"),
        (with(&plain(), "spec/volumes", json!({"name": "data"})), "must be a list"),
        (with(&plain(), "spec/containers", json!(["agent"])), "must be a map"),
        (with(&plain(), "spec/containers", json!([])), "no containers"),
    ];
    for (pod, words) in cases {
        assert_refused(&inject(&["-n", "sandbox"], &pod.to_string()), words);
    }
    let deployment = workload("deployment.yaml");
    let own_map = "---\n{apiVersion: v1, kind: ConfigMap, metadata: {name: egress-agent}}";
    assert_refused(&inject(&[], &(deployment.clone() + own_map)), "would replace");
    let claim = "  volumeClaimTemplates: [{metadata: {name: egress-policy}}]";
    assert_refused(&inject(&[], &(deployment.replace("Deployment", "StatefulSet") + claim)), "needs this name");
}

#[test]
fn policy_must_be_one_and_fit_the_workload() {
    let with_policy = |policy| compile(&["inject", "--policy", "-", "tests/workloads/deployment.yaml"], policy);
    assert_refused(&with_policy("podSelector: {app: other}"), "has another value");
    assert_refused(&with_policy("podSelector: {egress-tier: internet}"), "that tier's rules");
    assert_refused(&with_policy("name: a\n---\nname: b"), "one policy");
    assert_refused(&compile(&["inject", "--policy", "-"], "{}"), "cannot provide both");
}

#[test]
fn input_that_kubectl_would_read_differently_is_refused() {
    let pod = "apiVersion: v1\nkind: Pod\n";
    let cases = [
        (String::new(), "no Kubernetes object"),
        ("# nothing\n---\n".to_owned(), "no Kubernetes object"),
        ("egress: []".to_owned(), "not a Kubernetes object"),
        (format!("{pod}x: .inf"), "no such number"),
        (format!("{pod}x: {{1.50: a}}"), "not a string"),
        (format!("{pod}x: {{<<: 1}}"), "only a map"),
        (format!("{pod}# hidden\u{2028}spec: {{}}"), "line break"),
    ];
    for (input, words) in cases {
        assert_refused(&inject(&[], &input), words);
    }
}
