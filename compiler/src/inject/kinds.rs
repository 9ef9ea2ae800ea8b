//! The kinds of object that run pods, and where each keeps its pod and its selector.

use serde_json::Value;

use crate::json::text;

/// JSON pointers into a workload.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// To the pod's `metadata` and `spec`.
    pub pod: &'static str,
    /// To the spec around the pod, which may hold `selector` and `volumeClaimTemplates`.
    pub owner: &'static str,
}

/// The API group and the kind.
pub(super) fn of(object: &Value) -> (&str, &str) {
    (text(object, "/apiVersion").rsplit_once('/').map_or("", |(group, _)| group), text(object, "/kind"))
}

pub(super) const SANDBOX_TEMPLATE: (&str, &str) = ("extensions.agents.x-k8s.io", "SandboxTemplate");

pub(super) fn layout(object: &Value) -> Option<Layout> {
    let (pod, owner) = match of(object) {
        ("", "Pod") => ("", "/spec"),
        ("apps", "Deployment" | "StatefulSet" | "DaemonSet" | "ReplicaSet")
        | ("batch", "Job")
        | ("", "ReplicationController") => ("/spec/template", "/spec"),
        ("batch", "CronJob") => ("/spec/jobTemplate/spec/template", "/spec/jobTemplate/spec"),
        ("agents.x-k8s.io", "Sandbox") | SANDBOX_TEMPLATE => ("/spec/podTemplate", "/spec"),
        _ => return None,
    };
    Some(Layout { pod, owner })
}
