//! What is known of kinds of object: which keep a pod in a fixed place, build their own pods, or only talk of pods.

use serde_json::Value;

use crate::json::{items, list, text};

/// An API group and a kind.
pub(super) type Kind<'a> = (&'a str, &'a str);

pub(super) fn of(object: &Value) -> Kind<'_> {
    (text(object, "/apiVersion").rsplit_once('/').map_or("", |(group, _)| group), text(object, "/kind"))
}

pub(super) const NAMESPACE: Kind<'_> = ("", "Namespace");
pub(super) const SANDBOX_TEMPLATE: Kind<'_> = ("extensions.agents.x-k8s.io", "SandboxTemplate");
pub(super) const ELASTICSEARCH: Kind<'_> = ("elasticsearch.k8s.elastic.co", "Elasticsearch");
pub(super) const RAY_JOB: Kind<'_> = ("ray.io", "RayJob");
pub(super) const RUNNER_SET: Kind<'_> = ("actions.github.com", "AutoscalingRunnerSet");
/// It carries another object, and is in no namespace itself.
pub(super) const CROSSPLANE_OBJECT: Kind<'_> = ("kubernetes.crossplane.io", "Object");
pub(super) const KNATIVE: &str = "serving.knative.dev";

/// The pointer to the one pod of a kind that must have one.
pub(super) fn fixed_pod(kind: Kind<'_>) -> Option<&'static str> {
    match kind {
        ("", "Pod") => Some(""),
        ("apps", "Deployment" | "StatefulSet" | "DaemonSet" | "ReplicaSet")
        | ("batch", "Job")
        | ("", "ReplicationController") => Some("/spec/template"),
        ("batch", "CronJob") => Some("/spec/jobTemplate/spec/template"),
        ("agents.x-k8s.io", "Sandbox") | SANDBOX_TEMPLATE => Some("/spec/podTemplate"),
        _ => None,
    }
}

/// Kinds that may hold the shape of a pod, or an image's name, as data or as a pattern to match. They run nothing.
pub(super) fn is_inert((group, kind): Kind<'_>) -> bool {
    let groups =
        ["apiextensions.k8s.io", "admissionregistration.k8s.io", "image.toolkit.fluxcd.io", "image.openshift.io"];
    let is_under = |domain: &str| group.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
    matches!((group, kind), ("", "ConfigMap" | "Secret"))
        || groups.contains(&group)
        || ["kyverno.io", "gatekeeper.sh"].into_iter().any(is_under)
}

/// Whether an object's controller makes pods, or containers, that no template in it shows.
pub(super) fn builds_its_pods(object: &Value) -> bool {
    let kind = of(object);
    if kind == ELASTICSEARCH {
        return !bare_node_sets(object).is_empty();
    }
    matches!(
        kind,
        ("argoproj.io", "Workflow" | "WorkflowTemplate" | "ClusterWorkflowTemplate" | "CronWorkflow")
            | ("tekton.dev", "Task" | "ClusterTask" | "TaskRun" | "Pipeline" | "PipelineRun")
            | ("triggers.tekton.dev", "TriggerTemplate" | "EventListener")
            | ("actions.summerwind.dev", "Runner" | "RunnerDeployment" | "RunnerReplicaSet" | "RunnerSet")
            | ("sparkoperator.k8s.io", "SparkApplication" | "ScheduledSparkApplication")
            | ("kubevirt.io", "VirtualMachine" | "VirtualMachineInstance")
            | ("serving.kserve.io", "InferenceService")
            | ("trainer.kubeflow.org", "TrainJob")
            | ("build.openshift.io", "Build" | "BuildConfig")
    )
}

/// Pointers to the node sets of an Elasticsearch that have no pod template.
pub(super) fn bare_node_sets(object: &Value) -> Vec<String> {
    let sets = items(object, "/spec/nodeSets").into_iter();
    sets.filter(|(_, set)| list(set, "/podTemplate/spec/containers").is_empty()).map(|(at, _)| at).collect()
}

/// Kinds whose controllers apply a chart or a repository.
pub(super) fn deploys_manifests(kind: Kind<'_>) -> bool {
    matches!(
        kind,
        ("argoproj.io", "Application" | "ApplicationSet")
            | ("helm.toolkit.fluxcd.io", "HelmRelease")
            | ("kustomize.toolkit.fluxcd.io", "Kustomization")
            | ("helm.cattle.io", "HelmChart")
    )
}

/// The kind and the name of the object in the same namespace that holds this one's pod template, if it borrows one.
pub(super) fn lender(object: &Value) -> Option<(&str, &str)> {
    let places: &[(&str, &str)] = match of(object) {
        ("argoproj.io", "Rollout") => {
            let kind = object.pointer("/spec/workloadRef/kind").and_then(Value::as_str);
            &[(kind.unwrap_or("Deployment"), "/spec/workloadRef/name")]
        }
        ("sandbox.opensandbox.io", "BatchSandbox") => &[("Pool", "/spec/poolRef")],
        ("extensions.agents.x-k8s.io", _) => {
            &[("SandboxTemplate", "/spec/sandboxTemplateRef/name"), ("SandboxWarmPool", "/spec/warmPoolRef/name")]
        }
        RAY_JOB => &[("RayCluster", "/spec/clusterSelector/ray.io~1cluster")],
        _ => &[],
    };
    places.iter().map(|(kind, at)| (*kind, text(object, at))).find(|(_, name)| !name.is_empty())
}
