//! Reads a live pod, and finds what is wrong with it regardless of which NetworkPolicies select it.

use egress_policy::{ClaimState, Labels};
use serde_json::Value;

use super::finding::{Fault, Finding, Scope};
use super::injection;
use crate::cluster::deployed::Deployed;
use crate::cluster::pod_claim::{self, Unenforced};
use crate::cluster::pod_state::{self, ContainerState};
use crate::format::json::{self, is_set, text};
use crate::inject::pod_warnings;
use crate::spec::layout::PodRole;
use crate::spec::names::{GATEWAY_LABEL, SIDECAR_LABEL, TIER_LABEL};
use crate::spec::requirements::{self, Context, OnInject};
use crate::spec::settings::ContainerSettings;
use crate::spec::start_gate::{arguments_for_canary, has_expected_gate};

/// The fields of a live pod that the audit needs, and what is wrong with the pod itself.
pub(super) struct Pod {
    pub namespace: String,
    pub name: String,
    pub labels: Labels,
    pub host_network: bool,
    /// The service account, if the pod is a workload of a pool.
    pub pool_account: Option<String>,
    pub faults: Vec<Fault>,
}

impl Pod {
    /// Returns `None` for a pod that has terminated. `policies` is `None` if they could not be listed.
    pub fn read(pod: &Value, scope: &Scope<'_>, policies: Option<&[Deployed]>) -> Option<Self> {
        if !pod_state::is_live(pod) {
            return None;
        }
        let (namespace, labels) = (text(pod, "/metadata/namespace"), json::labels(pod, "/metadata/labels"));
        let (profile, settings) = (scope.profile, &ContainerSettings::new(scope.profile, None));
        let mut faults = Vec::new();
        if let Some(policy) = labels.get(SIDECAR_LABEL) {
            faults.extend(sidecar_faults(
                pod,
                policy,
                &Context::sidecar(settings, &profile.facts).with_images(scope.images),
            ));
        }
        if let Some(policy) = labels.get(GATEWAY_LABEL) {
            faults.extend(gateway_fault(pod, policy, &Context::gateway(settings).with_images(scope.images)));
        }
        let membership =
            policies.into_iter().flatten().find_map(|policy| Some((policy.role_of(namespace, &labels)?, policy)));
        match membership {
            Some((role, policy)) if faults.is_empty() => {
                faults.extend(injection::faults(pod, role, policy, settings, scope.images))
            }
            None if labels.contains_key(TIER_LABEL) => faults.extend(tier_without_start_gate(pod, scope)),
            _ => {}
        }
        let workload = membership.filter(|(role, _)| *role != PodRole::Gateway);
        faults.extend(policies.and_then(|_| claim_fault(pod, workload)));
        faults.extend(failing_containers(pod));
        let cni_gaps = [pod_warnings::for_multus(pod), pod_warnings::for_pod_without_owner(pod, profile.platform)];
        faults.extend(cni_gaps.into_iter().flatten().map(|gap| ("not-enforced", gap.message)));
        Some(Self {
            namespace: namespace.to_owned(),
            name: text(pod, "/metadata/name").to_owned(),
            host_network: is_set(pod, "/spec/hostNetwork"),
            pool_account: workload
                .and_then(|(_, policy)| policy.claims())
                .map(|_| text(pod, "/spec/serviceAccountName").to_owned()),
            faults,
            labels,
        })
    }

    pub fn finding(&self, check: &'static str, message: impl Into<String>) -> Finding {
        Finding {
            namespace: self.namespace.clone(),
            object: format!("pod/{}", self.name),
            check,
            message: message.into(),
        }
    }
}

/// Reports the sidecar if it is missing or altered. Otherwise, reports each way in which the workload could bypass it.
fn sidecar_faults(pod: &Value, policy: &str, context: &Context<'_>) -> Vec<Fault> {
    let violations = requirements::check(pod, context);
    match violations.iter().find(|violation| violation.requirement.on_inject == OnInject::Generates) {
        Some(altered) => {
            vec![(
                "label-without-sidecar",
                format!("is labelled {SIDECAR_LABEL}={policy}, but {}", altered.problem.message),
            )]
        }
        None => violations.into_iter().map(|violation| ("sidecar-bypass", violation.problem.message)).collect(),
    }
}

fn gateway_fault(pod: &Value, policy: &str, context: &Context<'_>) -> Option<Fault> {
    let first = requirements::check(pod, context).into_iter().next()?;
    Some(("label-without-gateway", format!("is labelled {GATEWAY_LABEL}={policy}, but {}", first.problem.message)))
}

/// Reports a claim that nothing enforces, or that is invalid. `workload` is the pod's role and policy, if it has one.
fn claim_fault(pod: &Value, workload: Option<(PodRole, &Deployed)>) -> Option<Fault> {
    let state = pod_claim::state(pod);
    if matches!(state, ClaimState::Absent) {
        return None;
    }
    let unenforced =
        |reason: &str| Some(("claim-not-enforced", format!("has a claim that is not enforced: it {reason}")));
    let Some((role, policy)) = workload else { return unenforced("has no policy with a sidecar or a gateway") };
    let compiled = policy.compiled.as_ref()?;
    let reason = match (Unenforced::of(pod, role, compiled.claims()), state) {
        (Some(reason), _) => return unenforced(&format!("{}; {}", reason.problem(), reason.fix())),
        (None, ClaimState::Valid(claim)) => policy.evaluator()?.narrowed_by(&claim).err()?.message,
        (None, ClaimState::Invalid(reason)) => reason,
        (None, _) => return None,
    };
    Some(("bad-claim", format!("has an invalid claim, so all domains and IP addresses are denied: {reason}")))
}

fn tier_without_start_gate(pod: &Value, scope: &Scope<'_>) -> Option<Fault> {
    let arguments = arguments_for_canary(scope.profile.start_gate.canary()?, &scope.profile.facts);
    let message = "has a tier and no start gate; use `inject --tier`, with a canary that the tier does not allow";
    (!has_expected_gate(pod, &arguments, scope.images)).then(|| ("no-start-gate", message.to_owned()))
}

fn failing_containers(pod: &Value) -> impl Iterator<Item = Fault> {
    let roles = [PodRole::Sidecar, PodRole::Gateway, PodRole::Client];
    roles.into_iter().filter(|_| !pod_state::is_terminating(pod)).filter_map(|role| {
        let ContainerState::Failing(reason) = pod_state::container_state(pod, role) else { return None };
        Some(("unhealthy", format!("its container {} is not running: {reason}", pod_state::container_name(role))))
    })
}
