//! Tests that the policy's objects are applied before a workload that Helm or Argo CD starts early, as a hook or in a
//! sync wave.

use egress_tests::kubectl;
use egress_tests::model::{NetworkPolicies, Pod};
use egress_tests::programs::Scratch;
use serde_json::{Value, json};

use crate::pods::{inject, plain, workload};

const HELM: &str = "helm.sh/hook";
const WEIGHT: &str = "helm.sh/hook-weight";
const ARGO: &str = "argocd.argoproj.io/hook";
const WAVE: &str = "argocd.argoproj.io/sync-wave";

/// Returns a Deployment, and one Job for each set of annotations.
fn chart(jobs: &[Value]) -> String {
    let job = |(index, annotations)| {
        let metadata = json!({"name": format!("job-{index}"), "annotations": annotations});
        let spec = json!({"template": {"spec": plain()["spec"]}});
        format!("---\n{}\n", json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}))
    };
    workload("deployment.yaml") + &jobs.iter().enumerate().map(job).collect::<String>()
}

/// Returns the annotations on the three objects of the policy whose ConfigMap the workload mounts.
fn annotations_for(output: &[Value], workload: &str) -> Value {
    let workload = output.iter().find(|object| object["metadata"]["name"] == workload).unwrap();
    let template = &workload["spec"]["template"];
    let policy = &template["metadata"]["labels"]["egress-sidecar"];
    let objects: Vec<&Value> =
        output.iter().filter(|object| object["metadata"]["labels"]["egress-policy"] == *policy).collect();
    assert_eq!(objects.len(), 3);
    assert_eq!(objects[2]["metadata"]["name"], template["spec"]["volumes"][0]["configMap"]["name"]);
    assert!(objects.iter().all(|object| object["metadata"]["annotations"] == objects[0]["metadata"]["annotations"]));
    objects[0]["metadata"]["annotations"].clone()
}

#[test]
fn early_hook_gets_objects_that_come_before_it_and_the_release_keeps_its_own() {
    for (jobs, expected) in [
        (vec![json!({HELM: "pre-install"})], json!({HELM: "pre-install", WEIGHT: "-1"})),
        (
            vec![json!({HELM: "post-install, Pre-Upgrade", WEIGHT: "-5"}), json!({HELM: "post-delete", WEIGHT: "3"})],
            json!({HELM: "post-delete,pre-upgrade", WEIGHT: "-6"}),
        ),
        (vec![json!({ARGO: "PreSync", WAVE: "-2"})], json!({ARGO: "PreSync", WAVE: "-3"})),
        (
            vec![json!({ARGO: "PostDelete"}), json!({HELM: "pre-install"})],
            json!({HELM: "pre-install", WEIGHT: "-1", ARGO: "PostDelete,PreSync", WAVE: "-1"}),
        ),
        (vec![json!({HELM: "post-install,test", WEIGHT: "-5"}), json!({ARGO: "PostSync"})], Value::Null),
    ] {
        let once = inject(&["--strict"], &chart(&jobs)).success();
        let output = kubectl::parse(&once);
        assert_eq!(annotations_for(&output, "job-0"), expected, "{jobs:?}");
        assert_eq!(annotations_for(&output, "agent"), Value::Null);
        assert_eq!(inject(&["--strict"], &once).success(), once);
    }
}

#[test]
fn objects_join_the_earliest_wave() {
    let output = kubectl::parse(&inject(&[], &chart(&[json!({WAVE: "-2"}), json!({WAVE: "4"})])).success());
    assert_eq!(
        ["agent", "job-0"].map(|name| annotations_for(&output, name)),
        [json!({WAVE: "-2"}), json!({WAVE: "-2"})]
    );
}

#[test]
fn the_policy_copy_for_a_hook_selects_only_the_hook_whatever_the_policys_name_and_selector() {
    let policy =
        json!({"name": "a".repeat(63), "podSelector": {}, "egress": [{"action": "allow", "target": "198.51.100.7"}]});
    let scratch =
        Scratch::with(&[("p.json", &policy.to_string()), ("chart.yaml", &chart(&[json!({HELM: "pre-install"})]))]);
    let output = kubectl::parse(&scratch.run("inject -n sandbox --policy p.json chart.yaml").success());
    let hooks: Vec<Value> =
        output.iter().filter(|object| object["metadata"]["annotations"][HELM].is_string()).cloned().collect();
    let admits = |workload: &Value, address: &str| {
        let labels: Vec<String> = (workload["spec"]["template"]["metadata"]["labels"].as_object().unwrap().iter())
            .map(|(key, value)| format!("{key}={}", value.as_str().filter(|value| value.len() <= 63).unwrap()))
            .collect();
        let pod = Pod::new(&format!("sandbox/{}", labels.join(",")));
        NetworkPolicies::selecting(&hooks, &pod).admit(address.parse().unwrap(), None, ("tcp", 443))
    };
    let [.., deployment, job] = output.as_slice() else { panic!("{output:?}") };
    assert_eq!([admits(job, "198.51.100.7"), admits(job, "198.51.100.8")], [true, false]);
    assert!(admits(deployment, "198.51.100.8"), "the hook's objects select the Deployment");
}
