//! Reads the kubelet's status of a pod, and of our container in it.

use serde_json::Value;

use crate::format::json::{is_set, list, text};
use crate::spec::container::{GATEWAY_NAME, SIDECAR_NAME, START_GATE_NAME};
use crate::spec::layout::PodRole;

/// The `waiting` reasons of a container that has not started for the first time yet.
const STARTING: [&str; 3] = ["", "ContainerCreating", "PodInitializing"];

#[derive(Debug, PartialEq, Eq)]
pub(super) enum ContainerState {
    NotStarted,
    Running,
    /// The container exited with code 0.
    Completed,
    /// Contains the kubelet's reason, such as `CrashLoopBackOff`.
    Failing(String),
}

pub(super) fn is_live(pod: &Value) -> bool {
    !["Succeeded", "Failed"].contains(&text(pod, "/status/phase"))
}

pub(super) fn is_terminating(pod: &Value) -> bool {
    is_set(pod, "/metadata/deletionTimestamp")
}

pub(super) fn is_ready(pod: &Value) -> bool {
    let says_ready = |condition: &Value| text(condition, "/type") == "Ready" && text(condition, "/status") == "True";
    !is_terminating(pod) && list(pod, "/status/conditions").iter().any(says_ready)
}

/// Returns the name of our container in a pod with this role.
pub(super) fn container_name(role: PodRole) -> &'static str {
    match role {
        PodRole::Gateway => GATEWAY_NAME,
        PodRole::Sidecar => SIDECAR_NAME,
        PodRole::Client => START_GATE_NAME,
    }
}

pub(super) fn container_state(pod: &Value, role: PodRole) -> ContainerState {
    let mut statuses = list(pod, "/status/initContainerStatuses").iter().chain(list(pod, "/status/containerStatuses"));
    let Some(status) = statuses.find(|status| text(status, "/name") == container_name(role)) else {
        return ContainerState::NotStarted;
    };
    if is_set(status, "/state/running") {
        return ContainerState::Running;
    }
    match (status.pointer("/state/terminated"), text(status, "/state/waiting/reason")) {
        (Some(ended), _) if ended.get("exitCode").is_some_and(|code| *code == 0) => ContainerState::Completed,
        (Some(ended), _) => ContainerState::Failing(text(ended, "/reason").to_owned()),
        (None, reason) if STARTING.contains(&reason) => ContainerState::NotStarted,
        (None, reason) => ContainerState::Failing(reason.to_owned()),
    }
}
