//! One pod of a policy, and whether it enforces the revision that the cluster has.

use serde_json::Value;

use crate::cluster::deployed::Role;
use crate::cluster::pod_api::{Reply, Revision};
use crate::cluster::pod_state::{self, ContainerState};
use crate::inject::decryption::sources_of;
use crate::inject::gate;
use crate::json::{list, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Current,
    Behind,
    /// It is behind and is being deleted. The kubelet refreshes no volume of such a pod, so it stays behind until it ends.
    Terminating,
    /// It is on a node, and does not serve yet.
    Starting,
    /// Its container does not run, or does not answer.
    Unhealthy,
    /// It is on no node, so it runs nothing, and will read the policy when it starts.
    Pending,
    /// It is of a release that does not report a revision.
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

    pub fn is_awaited(self) -> bool {
        matches!(self, Self::Behind | Self::Terminating | Self::Starting | Self::Unhealthy)
    }
}

#[derive(Clone)]
pub(crate) struct Member {
    pub name: String,
    pub role: Role,
    pub state: State,
    pub revision: Option<String>,
    pub errors: Vec<String>,
    pub(super) uid: String,
    pub(super) is_ready: bool,
    /// Its program runs, so that its state is not known until it is asked.
    pub(super) is_running: bool,
    pub(super) has_credentials: bool,
    is_terminating: bool,
}

impl Member {
    /// As far as the kubelet's report tells. `None` for a pod that has ended, or whose program has ended with it.
    pub(super) fn read(pod: &Value, role: Role) -> Option<Self> {
        let (container, is_terminating) = (pod_state::container_state(pod, role), pod_state::is_terminating(pod));
        let is_running = container == ContainerState::Running && role != Role::Client;
        let (state, error) = match (container, role) {
            _ if !pod_state::is_live(pod) || (is_terminating && !is_running) => return None,
            _ if text(pod, "/spec/nodeName").is_empty() => (State::Pending, None),
            (ContainerState::Completed, Role::Client) => (State::Current, None),
            (_, Role::Client) if !gate::is_gated(pod) => (State::Current, None),
            (ContainerState::Running, Role::Client) => (State::Starting, Some("start-gate".to_owned())),
            (ContainerState::Running, _) => (State::Starting, None),
            (ContainerState::NotStarted, _) if is_set_up(pod, role) => (State::Starting, None),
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
            uid: text(pod, "/metadata/uid").to_owned(),
            is_ready: pod_state::is_ready(pod),
            is_running,
            has_credentials: !sources_of(pod).is_empty(),
            is_terminating,
        })
    }

    /// Sets the state from the pod's reply to `GET /revision`. `wanted` is the ConfigMap's revision, if there is one.
    pub(super) fn apply_reply(&mut self, reply: Reply, wanted: Option<&str>) {
        match reply {
            Reply::Json(reply) => {
                let reported = Revision::read(&reply);
                let awaits_service = self.role == Role::Gateway && !self.is_ready && !self.is_terminating;
                self.state = match wanted == Some(&reported.hash) {
                    false if self.is_terminating => State::Terminating,
                    false => State::Behind,
                    true if reported.has("starting") || awaits_service => State::Starting,
                    true => State::Current,
                };
                self.errors = reported.errors.into_iter().filter(|code| code != "starting").collect();
                self.revision = Some(reported.hash);
            }
            Reply::Unavailable => self.state = State::Unknown,
            Reply::Failed(reason) if self.is_ready => (self.state, self.errors) = (State::Unhealthy, vec![reason]),
            // Its port opens only once its rules are in.
            Reply::Failed(reason) => self.errors = vec![reason],
        }
    }

    pub fn is_sound(&self) -> bool {
        !self.state.is_awaited() && self.errors.is_empty()
    }
}

/// Whether the pod has the container that its label promises.
fn is_set_up(pod: &Value, role: Role) -> bool {
    let mut containers = list(pod, "/spec/initContainers").iter().chain(list(pod, "/spec/containers"));
    containers.any(|container| text(container, "/name") == pod_state::container_name(role))
}
