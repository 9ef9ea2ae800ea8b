//! What we know about particular kinds of object: where their pod template is, and whether they run pods at all.

use serde_json::Value;

use crate::format::json::{items, list, text};

/// An API group and a kind.
pub(super) type Kind<'a> = (&'a str, &'a str);

pub(super) fn of(object: &Value) -> Kind<'_> {
    (text(object, "/apiVersion").rsplit_once('/').map_or("", |(group, _)| group), text(object, "/kind"))
}

/// Returns an object's namespace, or the empty string if it has none.
pub(super) fn namespace(object: &Value) -> &str {
    text(object, "/metadata/namespace")
}

pub(super) const NAMESPACE: Kind<'_> = ("", "Namespace");
pub(super) const SANDBOX_TEMPLATE: Kind<'_> = ("extensions.agents.x-k8s.io", "SandboxTemplate");
pub(super) const SANDBOX_CLAIM: Kind<'_> = ("extensions.agents.x-k8s.io", "SandboxClaim");
pub(super) const OPENSANDBOX_POOL: Kind<'_> = ("sandbox.opensandbox.io", "Pool");
pub(super) const ELASTICSEARCH: Kind<'_> = ("elasticsearch.k8s.elastic.co", "Elasticsearch");
pub(super) const RAY_JOB: Kind<'_> = ("ray.io", "RayJob");
pub(super) const RUNNER_SET: Kind<'_> = ("actions.github.com", "AutoscalingRunnerSet");
/// This kind embeds another object, and is cluster-scoped itself.
pub(super) const CROSSPLANE_OBJECT: Kind<'_> = ("kubernetes.crossplane.io", "Object");
pub(super) const KNATIVE: &str = "serving.knative.dev";

/// Returns the JSON pointer to the pod template, for the kinds that always have exactly one.
pub(super) fn template_pointer(kind: Kind<'_>) -> Option<&'static str> {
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

/// Returns whether a kind runs nothing, although it may contain a pod's spec or an image's name as data or as a
/// pattern.
pub(super) fn never_runs_pods((group, kind): Kind<'_>) -> bool {
    let groups =
        ["apiextensions.k8s.io", "admissionregistration.k8s.io", "image.toolkit.fluxcd.io", "image.openshift.io"];
    let is_under = |domain: &str| group.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
    matches!((group, kind), ("", "ConfigMap" | "Secret"))
        || groups.contains(&group)
        || ["kyverno.io", "gatekeeper.sh"].into_iter().any(is_under)
}

/// Returns whether an object's controller creates pods or containers that no template in the object describes.
pub(super) fn builds_its_pods(object: &Value) -> bool {
    let kind = of(object);
    if kind == ELASTICSEARCH {
        return !node_sets_without_template(object).is_empty();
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

/// Returns the pointers to the node sets of an Elasticsearch object that have no pod template.
pub(super) fn node_sets_without_template(object: &Value) -> Vec<String> {
    let sets = items(object, "/spec/nodeSets").into_iter();
    sets.filter(|(_, set)| list(set, "/podTemplate/spec/containers").is_empty()).map(|(at, _)| at).collect()
}

/// Returns whether a kind's controller applies the manifests of a chart or a repository.
pub(super) fn deploys_manifests(kind: Kind<'_>) -> bool {
    matches!(
        kind,
        ("argoproj.io", "Application" | "ApplicationSet")
            | ("helm.toolkit.fluxcd.io", "HelmRelease")
            | ("kustomize.toolkit.fluxcd.io", "Kustomization")
            | ("helm.cattle.io", "HelmChart")
    )
}

/// If an object takes its pod template from another object in the same namespace, returns that object's kind and name.
pub(super) fn template_source(object: &Value) -> Option<(&str, &str)> {
    let references: &[(&str, &str)] = match of(object) {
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
    references.iter().map(|(kind, at)| (*kind, text(object, at))).find(|(_, name)| !name.is_empty())
}
