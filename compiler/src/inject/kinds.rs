//! What is known of kinds of object: which keep a pod in a fixed place, build their own pods, or only talk of pods.

use serde_json::Value;

use crate::json::text;

/// An API group and a kind.
pub(super) type Kind<'a> = (&'a str, &'a str);

pub(super) fn of(object: &Value) -> Kind<'_> {
    (text(object, "/apiVersion").rsplit_once('/').map_or("", |(group, _)| group), text(object, "/kind"))
}

pub(super) const NAMESPACE: Kind<'_> = ("", "Namespace");
pub(super) const SANDBOX_TEMPLATE: Kind<'_> = ("extensions.agents.x-k8s.io", "SandboxTemplate");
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

/// Kinds whose controllers make pods, or containers, that no template in them shows.
pub(super) fn builds_its_pods(kind: Kind<'_>) -> bool {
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
            | ("helm.toolkit.fluxcd.io", "HelmRelease")
            | ("helm.cattle.io", "HelmChart")
    )
}

/// The name of the object that holds this one's pod template, if it borrows one.
pub(super) fn borrowed_template(object: &Value) -> Option<&str> {
    let places: &[&str] = match of(object) {
        ("argoproj.io", "Rollout") => &["/spec/workloadRef/name"],
        ("sandbox.opensandbox.io", "BatchSandbox") => &["/spec/poolRef"],
        ("extensions.agents.x-k8s.io", _) => &["/spec/sandboxTemplateRef/name", "/spec/warmPoolRef/name"],
        _ => &[],
    };
    places.iter().map(|at| text(object, at)).find(|name| !name.is_empty())
}
