//! Determines whether one pod enforces the revision of its policy that is in the cluster, and its claim.

use serde_json::Value;

use super::claim_status::ClaimStatus;
use crate::cluster::pod_api::{EnforcedClaim, Reply, Revision};
use crate::cluster::pod_state::{self, ContainerState};
use crate::format::json::{list, text};
use crate::spec::layout::PodRole;
use crate::spec::start_gate;
use crate::spec::volumes::credential_secrets;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Current,
    Behind,
    /// The pod is behind and is being deleted. The kubelet does not refresh the volumes of such a pod, so it stays
    /// behind until it exits.
    Terminating,
    /// The pod is scheduled, but does not serve yet.
    Starting,
    /// Our container in the pod is not running, or does not answer.
    Unhealthy,
    /// The pod is not scheduled, so it runs nothing. It will read the policy when it starts.
    Pending,
    /// The pod runs a release that does not report its revision.
    Unknown,
}

impl State {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Current => "current",
            Self::Behind => "behind",
            Self::Terminating => "terminating",
            Self::Starting => "starting",
            Self::Unhealthy => "unhealthy",
            Self::Pending => "pending",
            Self::Unknown => "unknown",
        }
    }

    /// Whether `status --wait` keeps waiting while a pod is in this state.
    pub fn is_awaited(self) -> bool {
        matches!(self, Self::Behind | Self::Terminating | Self::Starting | Self::Unhealthy)
    }
}

#[derive(Clone)]
pub(crate) struct PodStatus {
    pub name: String,
    pub role: PodRole,
    pub state: State,
    pub revision: Option<String>,
    pub errors: Vec<String>,
    /// `None` for a gateway, and for a pod that has no claim and is in no pool.
    pub claim: Option<ClaimStatus>,
    pub(super) uid: String,
    pub(super) is_ready: bool,
    /// Whether its sidecar or gateway is running, and must be queried for its revision.
    pub(super) is_running: bool,
    pub(super) has_credentials: bool,
    is_terminating: bool,
}

impl PodStatus {
    /// Reads the state from the pod's status alone. Returns `None` for a pod that has finished, or that is terminating
    /// and no longer runs our container.
    pub(super) fn read(pod: &Value, role: PodRole) -> Option<Self> {
        let (container, is_terminating) = (pod_state::container_state(pod, role), pod_state::is_terminating(pod));
        let is_running = container == ContainerState::Running && role != PodRole::Client;
        let (state, error) = match (container, role) {
            _ if !pod_state::is_live(pod) || (is_terminating && !is_running) => return None,
            _ if text(pod, "/spec/nodeName").is_empty() => (State::Pending, None),
            (ContainerState::Completed, PodRole::Client) => (State::Current, None),
            (_, PodRole::Client) if !start_gate::is_gated(pod) => (State::Current, None),
            (ContainerState::Running, PodRole::Client) => (State::Starting, Some("start-gate".to_owned())),
            (ContainerState::Running, _) => (State::Starting, None),
            (ContainerState::NotStarted, _) if has_expected_container(pod, role) => (State::Starting, None),
            (ContainerState::NotStarted, _) => (State::Unhealthy, Some(format!("no-{}", role.as_str()))),
            (ContainerState::Completed, _) => (State::Unhealthy, Some("Completed".to_owned())),
            (ContainerState::Failing(reason), _) => (State::Unhealthy, Some(reason)),
        };
        Some(Self {
            name: text(pod, "/metadata/name").to_owned(),
            role,
            state,
            revision: None,
            errors: Vec::from_iter(error),
            claim: None,
            uid: text(pod, "/metadata/uid").to_owned(),
            is_ready: pod_state::is_ready(pod),
            is_running,
            has_credentials: !credential_secrets(pod).is_empty(),
            is_terminating,
        })
    }

    /// Sets the state from the pod's reply to `GET /revision`. `wanted` is the ConfigMap's revision, if there is one.
    pub(super) fn apply_reply(&mut self, reply: Reply, wanted: Option<&str>) {
        match reply {
            Reply::Json(reply) => {
                let reported = Revision::read(&reply);
                let is_unready_gateway = self.role == PodRole::Gateway && !self.is_ready && !self.is_terminating;
                self.state = match wanted == Some(&reported.hash) {
                    false if self.is_terminating => State::Terminating,
                    false => State::Behind,
                    true if reported.has_error("starting") || is_unready_gateway => State::Starting,
                    true => State::Current,
                };
                self.errors = reported.errors.into_iter().filter(|code| code != "starting").collect();
                self.revision = Some(reported.hash);
                self.apply_enforced_claims(&[reported.claim]);
            }
            Reply::Unavailable => self.state = State::Unknown,
            Reply::Failed(reason) if self.is_ready => (self.state, self.errors) = (State::Unhealthy, vec![reason]),
            // The API's port opens only after the firewall rules are installed, so a pod that is not ready is still
            // starting.
            Reply::Failed(reason) => self.errors = vec![reason],
        }
    }

    pub(super) fn with_claim(self, claim: Option<ClaimStatus>) -> Self {
        Self { claim, ..self }
    }

    pub(super) fn has_same_claim(&self, other: &Self) -> bool {
        self.claim.as_ref().map(ClaimStatus::hash) == other.claim.as_ref().map(ClaimStatus::hash)
    }

    /// Compares the pod's claim with the one that its sidecar, or each ready replica of its gateway, reports.
    pub(super) fn apply_enforced_claims(&mut self, reports: &[Option<EnforcedClaim>]) {
        let Some(claim) = &mut self.claim else { return };
        claim.compare_with(reports);
        if claim.is_awaited() && self.state == State::Current {
            self.state = if self.is_terminating { State::Terminating } else { State::Behind };
        }
    }

    /// Returns the errors that the kubelet and our container report, and the one of the pod's claim.
    pub fn all_errors(&self) -> Vec<&str> {
        let mut errors: Vec<&str> = self.errors.iter().map(String::as_str).collect();
        errors.extend(self.claim.as_ref().and_then(ClaimStatus::error).filter(|error| !errors.contains(error)));
        errors
    }

    pub fn is_healthy(&self) -> bool {
        !self.state.is_awaited() && self.all_errors().is_empty()
    }
}

/// Whether the pod has the container that its role requires.
fn has_expected_container(pod: &Value, role: PodRole) -> bool {
    let mut containers = list(pod, "/spec/initContainers").iter().chain(list(pod, "/spec/containers"));
    containers.any(|container| text(container, "/name") == pod_state::container_name(role))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Builds a scheduled pod whose sidecar has this container state.
    fn pod(state: Value) -> Value {
        let name = pod_state::container_name(PodRole::Sidecar);
        json!({
            "spec": {"nodeName": "node", "initContainers": [{"name": name}]},
            "status": {"initContainerStatuses": [{"name": name, "state": state}]},
        })
    }

    #[test]
    fn the_state_follows_the_container_status() {
        let read =
            |pod: Value| PodStatus::read(&pod, PodRole::Sidecar).map(|status| (status.state, status.errors.join(",")));
        assert_eq!(read(json!({})), Some((State::Pending, String::new())));
        assert_eq!(read(json!({"status": {"phase": "Succeeded"}})), None);
        assert_eq!(read(json!({"spec": {"nodeName": "node"}})), Some((State::Unhealthy, "no-sidecar".to_owned())));
        assert_eq!(
            read(pod(json!({"waiting": {"reason": "PodInitializing"}}))),
            Some((State::Starting, String::new()))
        );
        assert_eq!(
            read(pod(json!({"waiting": {"reason": "CrashLoopBackOff"}}))),
            Some((State::Unhealthy, "CrashLoopBackOff".to_owned()))
        );
    }

    #[test]
    fn the_reported_revision_is_compared_with_the_config_maps() {
        let state = |reply, is_terminating| {
            let mut status = PodStatus {
                is_terminating,
                ..PodStatus::read(&pod(json!({"running": {}})), PodRole::Sidecar).unwrap()
            };
            status.apply_reply(reply, Some("new"));
            status.state
        };
        let reporting = |revision| Reply::Json(json!({"revision": revision}));
        assert_eq!(state(reporting("new"), false), State::Current);
        assert_eq!(state(reporting("old"), false), State::Behind);
        assert_eq!(state(reporting("old"), true), State::Terminating);
        assert_eq!(state(Reply::Unavailable, false), State::Unknown);
    }
}
