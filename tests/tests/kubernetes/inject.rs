//! Tests the output of `inject`.

use egress_tests::kubectl;
use egress_tests::programs::{compile, objects};
use serde_json::{Value, json};

use crate::pods::{inject, injected, plain, with, workload};

fn pod_of(object: &Value) -> &Value {
    let pointers = ["/spec/template", "/spec/jobTemplate/spec/template", "/spec/podTemplate", ""];
    pointers.iter().find_map(|at| object.pointer(at)).unwrap()
}

fn identities(stream: &str) -> Vec<String> {
    let identity = |object: &Value| {
        let parts = [&object["metadata"]["namespace"], &object["kind"], &object["metadata"]["name"]];
        parts.map(|part| part.as_str().unwrap_or("-")).join(" ")
    };
    kubectl::parse(stream).iter().map(identity).collect()
}

#[test]
fn deployment_matches_the_snapshot() {
    let run = inject(&["--token-secret", "api-token", "tests/workloads/deployment.yaml"], "");
    insta::with_settings!({snapshot_path => "../../../snapshots/inject", prepend_module_to_snapshot => false, omit_expression => true}, {
        insta::assert_snapshot!("deployment", run);
    });
}

#[test]
fn every_kind_gets_the_sidecar_first_and_loses_its_tier() {
    let run = inject(&["--image", "registry.test/sidecar:1"], &workload("every-kind.yaml"));
    assert_eq!(run.stderr, "");
    let output = kubectl::parse(&run.success());
    assert_eq!(output[..3], objects(&[], include_str!("../../../examples/policy.json")));
    assert_eq!(output.len(), 3 + 10);
    for pod in output[3..].iter().map(pod_of) {
        let (labels, spec) = (&pod["metadata"]["labels"], &pod["spec"]);
        assert_eq!([&labels["egress-policy"], &labels["egress-sidecar"]], ["agent", "agent"], "{pod}");
        assert!(labels.get("egress-tier").is_none(), "{pod}");
        assert_eq!(spec["initContainers"][0]["image"], "registry.test/sidecar:1", "{pod}");
        assert_eq!(spec["volumes"], json!([{"name": "egress-policy", "configMap": {"name": "egress-agent"}}]));
        for other in
            spec["initContainers"].as_array().unwrap()[1..].iter().chain(spec["containers"].as_array().unwrap())
        {
            let dropped = &other["securityContext"]["capabilities"]["drop"];
            assert!(*dropped == json!(["ALL"]) || *dropped == json!(["NET_ADMIN", "NET_RAW"]), "{pod}");
            assert!(other.get("volumeMounts").is_none(), "{pod}");
        }
    }
    // The last two objects are custom resources, which have no published schema.
    kubectl::validate(&output[..output.len() - 2], "1.29");
}

#[test]
fn injecting_the_output_again_changes_no_byte() {
    let stream = ["every-kind.yaml", "odd-yaml.yaml", "deployment.yaml"].map(workload).join("---\n")
        + "---\n# Ours.\napiVersion: v1\nkind:   Namespace\nmetadata: {name: a}";
    for flags in [&[][..], &["-o", "json"], &["-n", "sandbox", "--token-secret", "token"]] {
        let once = inject(flags, &stream).success();
        assert_eq!(inject(flags, &once).success(), once, "{flags:?}");
    }
}

#[test]
fn changed_policy_replaces_everything_that_the_earlier_one_added() {
    let original = workload("deployment.yaml");
    let earlier = inject(&["--token-secret", "token", "--image", "old"], &original).success();
    for (name, warns) in [("agent", false), ("renamed", true)] {
        let arguments = ["inject", "--policy", "examples/registries.txt", "--name", name];
        let again = compile(&arguments, &earlier);
        assert_eq!(again.stderr.contains("earlier policy `agent` stay in the cluster"), warns, "{again}");
        assert_eq!(again.success(), compile(&arguments, &original).success());
    }
}

#[test]
fn earlier_objects_are_replaced_after_helm_has_relabelled_them() {
    let once = inject(&[], &workload("deployment.yaml")).success();
    assert_eq!(inject(&[], &once.replace("managed-by: egress-compile", "managed-by: Helm")).success(), once);
}

#[test]
fn objects_go_to_each_workloads_namespace_after_the_namespace_itself() {
    let pod = |name: &str, namespace: &str| with(&plain(), "metadata", json!({"name": name, "namespace": namespace}));
    let namespace = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "b"}});
    let list =
        json!({"apiVersion": "v1", "kind": "List", "items": [pod("x", "b"), namespace, pod("y", "a"), pod("z", "b")]});
    let objects = |namespace| {
        ["NetworkPolicy egress-agent", "NetworkPolicy egress-agent-names", "ConfigMap egress-agent"]
            .map(|object| format!("{namespace} {object}"))
    };
    let expected = [
        &["- Namespace b".to_owned()][..],
        &objects("a"),
        &objects("b"),
        &["b Pod x", "a Pod y", "b Pod z"].map(String::from),
    ];
    assert_eq!(identities(&inject(&[], &list.to_string()).success()), expected.concat());
    assert_eq!(injected(&["-n", "sandbox"], &plain())["metadata"]["namespace"], "sandbox");
}

#[test]
fn items_of_a_typed_list_are_injected() {
    let item = with(&with(&plain(), "kind", Value::Null), "apiVersion", Value::Null);
    assert_eq!(
        injected(&[], &json!({"apiVersion": "v1", "kind": "PodList", "items": [item]})),
        injected(&[], &plain())
    );
}

#[test]
fn pods_get_the_labels_of_a_custom_selector() {
    let policy = "{name: web, podSelector: {app: agent, team: red}}";
    let output = compile(&["inject", "--policy", "-", "tests/workloads/deployment.yaml"], policy).success();
    let labels = &kubectl::parse(&output)[3]["spec"]["template"]["metadata"]["labels"];
    assert_eq!(*labels, json!({"app": "agent", "team": "red", "egress-sidecar": "web"}));
}

#[test]
fn giving_a_namespace_later_replaces_the_objects_that_had_none() {
    let plain = crate::pods::plain().to_string();
    let earlier = crate::pods::inject(&[], &plain).success();
    assert_eq!(crate::pods::inject(&["-n", "sandbox"], &earlier).success().matches("kind: NetworkPolicy").count(), 2);
}

#[test]
fn other_namespaced_objects_get_the_workloads_namespace() {
    let others = "
# The account of the agent.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: agent
---
{apiVersion: cert-manager.io/v1, kind: Certificate, metadata: {name: agent}}
---
{apiVersion: v1, kind: Secret, metadata: {name: agent, namespace: other}}
---
{apiVersion: rbac.authorization.k8s.io/v1, kind: ClusterRole, metadata: {name: agent}}
---
";
    let input = others.to_owned() + &workload("deployment.yaml");
    let namespaces = |output: &str| -> Value {
        kubectl::parse(output).iter().skip(3).map(|object| object["metadata"]["namespace"].clone()).collect()
    };
    let output = inject(&["-n", "sandbox"], &input).success();
    assert_eq!(namespaces(&output), json!(["sandbox", "sandbox", "other", null, "sandbox"]));
    assert!(output.contains("# The account of the agent."));
    assert_eq!(inject(&["-n", "sandbox"], &output).success(), output);
    assert_eq!(namespaces(&inject(&[], &input).success()), json!([null, null, "other", null, null]));
}

#[test]
fn workloads_only_leaves_out_the_policys_objects_and_nothing_else() {
    let [whole, workloads] = [&[][..], &["--workloads-only"]]
        .map(|flags| kubectl::parse(&inject(flags, &workload("deployment.yaml")).success()));
    assert_eq!(workloads, whole[3..]);
}
