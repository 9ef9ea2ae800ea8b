//! What the audit keeps of a pod.

use egress_policy::Labels;
use serde_json::Value;

use super::program::Expected;
use super::{Finding, Scope, injection};
use crate::cluster::deployed::{Deployed, Role};
use crate::cluster::injected::has_gate;
use crate::cluster::pod_state::{self, ContainerState};
use crate::inject::hazards::{hazards, secret_leaks};
use crate::inject::{Settings, cautions, container, gate, resolvers};
use crate::json::{self, is_set, text};
use crate::render::{GATEWAY_LABEL, SIDECAR_LABEL, TIER_LABEL};

/// The name of a check, and its message.
pub(super) type Fault = (&'static str, String);

pub(super) struct Pod {
    pub namespace: String,
    pub name: String,
    pub labels: Labels,
    pub host_network: bool,
    /// What is wrong with it, whichever NetworkPolicies select it.
    pub faults: Vec<Fault>,
}

impl Pod {
    /// `None` for a pod that has ended.
    pub fn read(pod: &Value, scope: &Scope<'_>, policies: &[Deployed]) -> Option<Self> {
        if !pod_state::is_live(pod) {
            return None;
        }
        let (namespace, labels) = (text(pod, "/metadata/namespace"), json::labels(pod, "/metadata/labels"));
        let (profile, settings) = (scope.profile, &Settings::new(scope.profile, None));
        let (mut faults, expected) = (Vec::new(), |policy| Expected { policy, images: scope.images, settings });
        if let Some(policy) = labels.get(SIDECAR_LABEL) {
            match expected(policy).sidecar_fault(pod) {
                Some(reason) => faults
                    .push(("label-without-sidecar", format!("is labelled {SIDECAR_LABEL}={policy}, but {reason}"))),
                None => {
                    faults.extend(bypasses(pod, scope, settings).into_iter().map(|message| ("sidecar-bypass", message)))
                }
            }
        }
        if let Some(policy) = labels.get(GATEWAY_LABEL)
            && let Some(reason) = expected(policy).gateway_fault(pod)
        {
            faults.push(("label-without-gateway", format!("is labelled {GATEWAY_LABEL}={policy}, but {reason}")));
        }
        let membership = policies.iter().find_map(|it| Some((it.role_of(namespace, &labels)?, it)));
        match membership {
            Some((role, policy)) if faults.is_empty() => {
                faults.extend(injection::faults(pod, role, policy, settings, scope.images))
            }
            None if labels.contains_key(TIER_LABEL) => faults.extend(missing_gate(pod, scope)),
            _ => {}
        }
        faults.extend(failing_containers(pod));
        let gaps = [cautions::other_network(pod), cautions::without_owner(pod, profile.platform)];
        faults.extend(gaps.into_iter().flatten().map(|gap| ("not-enforced", gap.message)));
        Some(Self {
            namespace: namespace.to_owned(),
            name: text(pod, "/metadata/name").to_owned(),
            host_network: is_set(pod, "/spec/hostNetwork"),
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

/// For a pod with only a tier.
fn missing_gate(pod: &Value, scope: &Scope<'_>) -> Option<Fault> {
    let arguments = gate::for_canary(scope.profile.start_gate.canary()?, &scope.profile.facts);
    let message = "has a tier and no start gate; use `inject --tier`, with a canary that the tier does not allow";
    (!has_gate(pod, &arguments, scope.images)).then(|| ("no-start-gate", message.to_owned()))
}

fn failing_containers(pod: &Value) -> impl Iterator<Item = Fault> {
    let roles = [Role::Sidecar, Role::Gateway, Role::Client].into_iter().filter(|_| !pod_state::is_terminating(pod));
    roles.filter_map(|role| match pod_state::container_state(pod, role) {
        ContainerState::Failing(reason) => {
            Some(("unhealthy", format!("its container {} does not run: {reason}", pod_state::container_name(role))))
        }
        _ => None,
    })
}

fn bypasses(pod: &Value, scope: &Scope<'_>, settings: &Settings) -> Vec<String> {
    let keeps = container::others(pod).into_iter().filter_map(|(_, other)| {
        let kept = container::undropped(other);
        (!kept.is_empty())
            .then(|| format!("the container {} does not drop {}", text(other, "/name"), kept.join(" and ")))
    });
    let has_tier = is_set(pod, &format!("/metadata/labels/{TIER_LABEL}"));
    let tier = has_tier.then(|| format!("the label {TIER_LABEL} adds a tier's rules to the policy's"));
    let hazards = hazards(pod, resolvers(&scope.profile.facts)).into_iter().chain(secret_leaks(pod, settings));
    hazards.map(|hazard| hazard.message).chain(keeps).chain(tier).collect()
}
