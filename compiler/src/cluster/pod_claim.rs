//! Reads the claim of a live pod, and finds out whether anything would enforce it.

use egress_policy::{Claim, ClaimState, Claims, Sets};
use serde_json::Value;

use super::{pod_api, pod_state};
use crate::format::json::{child, list, text};
use crate::spec::claim;
use crate::spec::layout::PodRole;

/// Returns the text of a pod's or a template's claim. As for the sidecar, an empty annotation is none.
pub(super) fn annotation(pod: &Value) -> Option<&str> {
    Some(text(pod, &child("/metadata/annotations", Claim::ANNOTATION))).filter(|text| !text.is_empty())
}

/// Returns the hash that a sidecar or a gateway reports once it enforces the pod's claim.
pub(super) fn hash(pod: &Value) -> Option<String> {
    annotation(pod).map(pod_api::hash)
}

/// Reads the claim as a sidecar or a gateway does. They have no profile, and so know only the built-in domain sets.
pub(super) fn state(pod: &Value) -> ClaimState {
    ClaimState::of(annotation(pod), Sets::built_in())
}

/// Returns whether our container in a pod has the flag that it gets only if its policy has `claims`.
pub(super) fn is_made_for_claims(pod: &Value, role: PodRole) -> bool {
    let [claim_file_flag, _] = claim::sidecar_arguments();
    let flag = match role {
        PodRole::Sidecar => &claim_file_flag,
        PodRole::Gateway => claim::WATCH_FLAG,
        PodRole::Client => claim::POD_UID_FLAG,
    };
    let containers = list(pod, "/spec/initContainers").iter().chain(list(pod, "/spec/containers"));
    let ours = containers.filter(|container| text(container, "/name") == pod_state::container_name(role));
    ours.flat_map(|container| list(container, "/args")).any(|word| text(word, "").split('=').next() == Some(flag))
}

/// agent-sandbox lists the annotations that it has copied to a pod, and restores them when they change.
pub(super) fn is_claimed_through_agent_sandbox(pod: &Value) -> bool {
    let keys = text(pod, "/metadata/annotations/agents.x-k8s.io~1propagated-annotations");
    keys.split(',').any(|key| key.trim() == Claim::ANNOTATION)
}

/// Why a claim on a workload pod would not be enforced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unenforced {
    NotAPool,
    InjectedBeforeClaims,
}

impl Unenforced {
    /// `claims` is the setting of the pod's policy.
    pub fn of(pod: &Value, role: PodRole, claims: Option<Claims>) -> Option<Self> {
        match (claims, is_made_for_claims(pod, role)) {
            (Some(_), true) => None,
            (Some(_), false) => Some(Self::InjectedBeforeClaims),
            // A sidecar keeps applying its claim after an edit has removed `claims`, whereas a gateway is replaced.
            (None, true) if role.has_sidecar() => None,
            (None, _) => Some(Self::NotAPool),
        }
    }

    /// Returns a phrase whose subject is the pod.
    pub fn problem(self) -> &'static str {
        match self {
            Self::NotAPool => "has a policy without `claims`",
            Self::InjectedBeforeClaims => "was injected before its policy had `claims`",
        }
    }

    pub fn fix(self) -> &'static str {
        match self {
            Self::NotAPool => "add `claims: required` to the policy, run `inject` again, and replace the pod",
            Self::InjectedBeforeClaims => "run `inject` again, and replace the pod",
        }
    }
}
