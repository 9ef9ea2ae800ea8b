//! Tests `inject` on custom resources: every pod template gets the sidecar, and any other object that runs pods gets a
//! warning.

use egress_tests::kubectl;
use serde_json::{Value, json};

use crate::gateway_inject::{self, PROXIED};
use crate::pods::{inject, injected, plain, with, workload};

const ELASTIC: &str = "elasticsearch.k8s.elastic.co/v1";

fn object(version: &str, kind: &str, spec: Value) -> Value {
    json!({"apiVersion": version, "kind": kind, "metadata": {"name": "mine"}, "spec": spec})
}

fn template() -> Value {
    json!({"spec": plain()["spec"]})
}

fn templates(value: &Value) -> Vec<&Value> {
    match value {
        _ if value["spec"]["containers"].is_array() => vec![value],
        Value::Object(map) => map.values().flat_map(templates).collect(),
        Value::Array(items) => items.iter().flat_map(templates).collect(),
        _ => Vec::new(),
    }
}

/// Returns what `inject` prints on standard error for `object` together with a Deployment.
fn warnings(object: &Value) -> String {
    let run = inject(&[], &format!("{}---\n{object}", workload("deployment.yaml")));
    assert_eq!(run.code, 0, "{run}");
    run.stderr
}

#[test]
fn every_template_of_any_kind_is_injected_once() {
    let once = inject(&["--strict"], &workload("controllers.yaml")).success();
    let output = Value::from(kubectl::parse(&once));
    let pods = templates(&output);
    assert_eq!((output.as_array().unwrap().len(), pods.len()), (3 + 9, 11));
    let sidecar = &injected(&[], &plain())["spec"]["initContainers"][0];
    for pod in pods {
        let labels = &pod["metadata"]["labels"];
        assert!(labels["egress-policy"] == "agent" && labels["egress-sidecar"] == "agent", "{pod}");
        assert!(labels.get("egress-tier").is_none(), "{pod}");
        assert_eq!(pod["spec"]["initContainers"], json!([sidecar]));
        assert_eq!(pod["spec"]["containers"][0]["securityContext"]["capabilities"]["drop"][1], "NET_RAW");
    }
    assert_eq!(inject(&["--strict"], &once).success(), once);
}

#[test]
fn an_unsafe_setting_in_any_template_or_patch_is_rejected() {
    let privileged = with(&template(), "spec/containers/0/securityContext/privileged", json!(true));
    let tiered = with(&template(), "metadata/labels/egress-tier", json!("internet"));
    for (spec, expected) in [
        (json!({"groups": [{"template": template()}, {"template": privileged}]}), "privileged"),
        (json!({"template": template(), "shardPatches": [privileged]}), "privileged"),
        (json!({"template": tiered, "selector": {"matchLabels": {"egress-tier": "internet"}}}), "must change"),
    ] {
        let run = inject(&[], &object("example.com/v1", "Thing", spec).to_string());
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(expected), "{run}");
    }
}

#[test]
fn a_patch_is_left_unchanged_and_gets_a_warning_if_it_adds_a_container() {
    for (name, warns) in [("agent", false), ("extra", true)] {
        let patches = json!([{"spec": {"containers": [{"name": name, "env": [{"name": "SHARD", "value": "1"}]}]}}]);
        let batch = object(
            "sandbox.opensandbox.io/v1alpha1",
            "BatchSandbox",
            json!({"template": template(), "shardPatches": patches}),
        );
        assert_eq!(injected(&[], &batch)["spec"]["shardPatches"], patches);
        assert_eq!(warnings(&batch).contains("[not-injected]"), warns);
    }
}

#[test]
fn object_inside_another_gets_the_policy_in_its_own_namespace() {
    let inner = with(&object("batch/v1", "Job", json!({"template": template()})), "metadata/namespace", json!("inner"));
    let outer = object("kubernetes.crossplane.io/v1alpha2", "Object", json!({"forProvider": {"manifest": inner}}));
    assert_eq!(kubectl::parse(&inject(&[], &outer.to_string()).success())[0]["metadata"]["namespace"], "inner");
    assert!(inject(&["-n", "other"], &outer.to_string()).stderr.contains("for the namespace `other`"));
}

#[test]
fn an_object_that_runs_pods_without_a_template_gets_a_warning() {
    for (version, kind, spec) in [
        ("argoproj.io/v1alpha1", "Workflow", json!({"templates": [{"container": {"image": "agent"}}]})),
        ("argoproj.io/v1alpha1", "CronWorkflow", json!({"workflowSpec": {"workflowTemplateRef": {"name": "a"}}})),
        ("argoproj.io/v1alpha1", "Rollout", json!({"workloadRef": {"name": "elsewhere"}})),
        ("tekton.dev/v1", "Task", json!({"steps": [{"image": "agent"}]})),
        ("tekton.dev/v1", "PipelineRun", json!({"pipelineRef": {"name": "a"}})),
        ("actions.summerwind.dev/v1alpha1", "RunnerDeployment", json!({"template": {"spec": {"repository": "a/b"}}})),
        ("sandbox.opensandbox.io/v1alpha1", "BatchSandbox", json!({"poolRef": "elsewhere"})),
        ("extensions.agents.x-k8s.io/v1alpha1", "SandboxClaim", json!({"sandboxTemplateRef": {"name": "elsewhere"}})),
        ("ray.io/v1", "RayJob", json!({"clusterSelector": {"ray.io/cluster": "elsewhere"}})),
        (
            "ray.io/v1",
            "RayJob",
            json!({"clusterSelector": {"ray.io/cluster": "a"}, "submitterPodTemplate": template()}),
        ),
        ("ray.io/v1", "RayJob", json!({"clusterSelector": {"team": "red"}})),
        (ELASTIC, "Elasticsearch", json!({"nodeSets": [{"count": 1}]})),
        (ELASTIC, "Elasticsearch", json!({"nodeSets": [{"podTemplate": template()}, {"count": 1}]})),
        ("kibana.k8s.elastic.co/v1", "Kibana", json!({"version": "9.0.0", "count": 1})),
        ("argoproj.io/v1alpha1", "Application", json!({"source": {"path": "app"}})),
        ("argoproj.io/v1alpha1", "ApplicationSet", json!({"generators": []})),
        ("kustomize.toolkit.fluxcd.io/v1", "Kustomization", json!({"path": "app"})),
        ("helm.toolkit.fluxcd.io/v2", "HelmRelease", json!({"values": {"podLabels": {"egress-inject": "agent"}}})),
        ("example.com/v1", "Database", json!({"image": "postgres"})),
        ("monitoring.coreos.com/v1", "Prometheus", json!({"replicas": 2})),
        ("example.com/v1", "Bare", plain()["spec"].clone()),
        ("example.com/v1", "Mixed", json!({"template": template(), "podSpec": plain()["spec"]})),
    ] {
        let object = object(version, kind, spec);
        let stderr = warnings(&object);
        assert!(
            stderr.contains(&format!("the {kind} `mine`")) && stderr.contains("admission --inject"),
            "{kind}: {stderr}"
        );
        let strict = inject(&["--strict"], &object.to_string());
        assert_eq!((strict.code, strict.stdout.as_str()), (2, ""), "{kind}");
        let stderr = gateway_inject::inject(PROXIED, "", &object.to_string()).stderr;
        assert!(stderr.contains("[not-injected]") && !stderr.contains("sidecar"), "{kind}: {stderr}");
    }
}

#[test]
fn an_object_that_runs_no_pods_passes_unchanged_without_a_warning() {
    let pattern = json!({"rules": [{"validate": {"pattern": {"spec": {"containers": [{"image": "!*:latest"}]}}}}]});
    for object in [
        object("kyverno.io/v1", "ClusterPolicy", pattern),
        object("apiextensions.k8s.io/v1", "CustomResourceDefinition", json!({"default": template(), "image": {}})),
        object("argoproj.io/v1alpha1", "Rollout", json!({"workloadRef": {"name": "agent"}})),
        with(&object("example.com/v1", "Report", json!({})), "status/last", template()),
        object("keda.sh/v1alpha1", "ScaledObject", json!({"fallback": {"replicas": 2}})),
        object("v1", "Service", json!({"ports": [{"port": 80}]})),
    ] {
        let output = inject(&["--strict"], &format!("{}---\n{object}", workload("deployment.yaml"))).success();
        assert_eq!(kubectl::parse(&output)[4], object);
    }
}

#[test]
fn object_labelled_for_injection_at_admission_gets_the_policys_objects_and_no_warning() {
    let label = json!({"labels": {"egress-inject": "agent"}});
    let knative = object("serving.knative.dev/v1", "Service", json!({"template": template()}));
    let misplaced = object("argoproj.io/v1alpha1", "Workflow", json!({"templates": [{"metadata": label}]}));
    assert!(warnings(&with(&misplaced, "metadata/labels", label["labels"].clone())).contains("[not-injected]"));
    assert!(warnings(&knative).contains("[sidecar-refused]"));
    assert_eq!(injected(&[], &knative)["spec"]["template"]["spec"]["initContainers"][0]["name"], "egress-sidecar");
    for object in [
        object("argoproj.io/v1alpha1", "Workflow", json!({"podMetadata": label})),
        with(&object("tekton.dev/v1", "TaskRun", json!({})), "metadata/labels", label["labels"].clone()),
        with(&knative, "spec/template/metadata", label),
    ] {
        let output = kubectl::parse(&inject(&["--strict"], &object.to_string()).success());
        assert_eq!((&output[2]["kind"], &output[3]), (&json!("ConfigMap"), &object));
    }
}

#[test]
fn only_this_policys_label_on_all_pods_silences_the_warning() {
    let label = |name: &str| json!({"labels": {"egress-inject": name}});
    let (own_label, argo, spark) = (label("agent"), "argoproj.io/v1alpha1", "sparkoperator.k8s.io/v1beta2");
    let node_set = json!({"podTemplate": {"metadata": own_label}});
    for (version, kind, spec, warns) in [
        (argo, "Workflow", json!({"podMetadata": label("nosuch")}), true),
        (argo, "CronWorkflow", json!({"workflowSpec": {"podMetadata": own_label}}), false),
        (spark, "SparkApplication", json!({"driver": own_label, "executor": {}}), true),
        (spark, "SparkApplication", json!({"driver": own_label, "executor": own_label}), false),
        (ELASTIC, "Elasticsearch", json!({"nodeSets": [node_set, {"count": 1}]}), true),
        (ELASTIC, "Elasticsearch", json!({"nodeSets": [node_set, {"podTemplate": template()}]}), false),
        ("serving.kserve.io/v1beta1", "InferenceService", json!({"predictor": own_label}), true),
        ("example.com/v1", "Database", json!({"image": "a", "podLabels": own_label["labels"]}), false),
        ("example.com/v1", "Database", json!({"image": "a", "podLabels": label("nosuch")["labels"]}), true),
        ("example.com/v1", "Database", json!({"image": "a", "peers": {"matchLabels": own_label["labels"]}}), true),
    ] {
        let object = object(version, kind, spec);
        assert_eq!(warnings(&object).contains("[not-injected]"), warns, "{object}");
    }
}

#[test]
fn pods_injected_at_admission_get_the_same_warnings_as_other_pods() {
    let label = json!({"labels": {"egress-inject": "agent"}});
    let multus = with(&label, "annotations", json!({"k8s.v1.cni.cncf.io/networks": "macvlan"}));
    let kata = json!({"runtimeClassName": "kata", "containers": [{"image": "agent"}]});
    let workflow = |metadata: &Value| object("argoproj.io/v1alpha1", "Workflow", json!({"podMetadata": metadata}));
    let knative = |template| object("serving.knative.dev/v1", "Service", json!({"template": template}));
    let task = object("tekton.dev/v1", "TaskRun", json!({"podTemplate": {"runtimeClassName": "kata"}}));
    let hook = json!({"argocd.argoproj.io/hook": "PreSync"});
    for (profile, object, expected) in [
        ("generic", workflow(&multus), "Multus"),
        ("generic", knative(with(&template(), "metadata", multus.clone())), "Multus"),
        ("generic", knative(json!({"metadata": label, "spec": kata})), "Kata's default settings"),
        ("generic", with(&task, "metadata/labels", label["labels"].clone()), "Kata's default settings"),
        ("openshift", workflow(&label), "security context constraints"),
        ("generic", with(&workflow(&label), "metadata/annotations", hook), "this hook's pods"),
    ] {
        let run = inject(&["--profile", profile], &object.to_string());
        assert!(run.code == 0 && run.stderr.matches("warning[").count() == 1 && run.stderr.contains(expected), "{run}");
    }
    let wave = json!({"argocd.argoproj.io/sync-wave": "-2"});
    let early = with(&workflow(&label), "metadata/annotations", wave.clone());
    assert_eq!(
        kubectl::parse(&inject(&["--strict"], &early.to_string()).success())[0]["metadata"]["annotations"],
        wave
    );
}

#[test]
fn a_template_reference_resolves_only_to_the_named_kind_in_the_same_namespace() {
    let reference = json!({"workloadRef": {"kind": "Deployment", "name": "mine"}});
    let rollout = with(&object("argoproj.io/v1alpha1", "Rollout", reference), "metadata/namespace", json!("prod"));
    for (kind, namespace, flags, warns) in [
        ("Deployment", json!("prod"), &[][..], false),
        ("Deployment", Value::Null, &["-n", "prod"], false),
        ("Deployment", Value::Null, &[], true),
        ("Deployment", json!("test"), &[], true),
        ("StatefulSet", json!("prod"), &[], true),
    ] {
        let template_source =
            with(&object("apps/v1", kind, json!({"template": template()})), "metadata/namespace", namespace);
        let run = inject(flags, &format!("{template_source}\n---\n{rollout}"));
        assert!(run.code == 0 && run.stderr.contains("[not-injected]") == warns, "{template_source}: {run}");
    }
    let cluster = object("ray.io/v1", "RayCluster", json!({"headGroupSpec": {"template": template()}}));
    let job = object("ray.io/v1", "RayJob", json!({"clusterSelector": {"ray.io/cluster": "mine"}}));
    inject(&["--strict"], &format!("{cluster}\n---\n{job}")).success();
}

#[test]
fn listener_of_a_runner_set_is_not_injected() {
    let spec = json!({"template": template(), "listenerTemplate": template()});
    let spec = &injected(&["--strict"], &object("actions.github.com/v1alpha1", "AutoscalingRunnerSet", spec))["spec"];
    assert_eq!(spec["template"]["metadata"]["labels"]["egress-sidecar"], "agent");
    assert_eq!(spec["listenerTemplate"], template());
}

#[test]
fn object_inside_another_takes_the_policys_namespace() {
    for (version, outer_namespace) in
        [("kubernetes.crossplane.io/v1alpha2", Value::Null), ("example.com/v1", json!("sandbox"))]
    {
        let outer = object(version, "Object", json!({"forProvider": {"manifest": plain()}}));
        let once = inject(&["--strict", "-n", "sandbox"], &outer.to_string()).success();
        let output = kubectl::parse(&once);
        assert_eq!(output[0]["metadata"]["namespace"], "sandbox");
        assert_eq!(output[3]["spec"]["forProvider"]["manifest"]["metadata"]["namespace"], "sandbox");
        assert_eq!(output[3]["metadata"]["namespace"], outer_namespace);
        assert_eq!(inject(&["--strict", "-n", "sandbox"], &once).success(), once);
    }
}
