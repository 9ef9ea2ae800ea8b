//! Tests what happens when a pod starts: whether the CNI enforces late, and whether the start gates' canaries are
//! usable.

use egress_policy::{Canary, Evaluator};
use egress_tiers::Profile;
use k8s_openapi::api::networking::v1::NetworkPolicyEgressRule;
use serde_json::Value;

use super::role::{Role, Run, WAIT_SECONDS};
use crate::compile::canary::CanaryStatus;
use crate::compile::plan::rules::EgressRule;
use crate::format::manifest::Manifest;
use crate::spec::client::proxy_endpoint;
use crate::spec::layout::Layout;

/// Whether the policy's injected pods are protected even before the CNI enforces their NetworkPolicy.
pub(crate) fn is_safe_at_start(policy: &Evaluator, profile: &Profile) -> bool {
    match Layout::of(policy.compiled()) {
        Layout::Gateway(_) => profile.start_gate.is_on(),
        Layout::Sidecar => {
            policy.delegated().is_empty() || CanaryStatus::for_sidecar(policy, profile).usable_canary().is_some()
        }
    }
}

pub(super) fn window_arguments(
    forbidden: &str,
    policy: &Evaluator,
    profile: &Profile,
    is_allowed: bool,
) -> Vec<String> {
    let mut arguments = vec![format!("--start-window={forbidden}")];
    if is_safe_at_start(policy, profile) {
        arguments.push("--gated".to_owned());
        arguments.extend(is_allowed.then(|| "--allow-start-window".to_owned()));
    }
    arguments
}

/// Returns the profile's canary, unless `rules` allow it.
pub(super) fn forbidden_canary<'a>(
    rules: &[EgressRule],
    policy: &Evaluator,
    profile: &'a Profile,
) -> Option<&'a Canary> {
    CanaryStatus::under_rules(rules, profile.start_gate.canary()?, policy).usable_canary()
}

/// Returns an unrestricted Job that must reach the profile's canary and the gateway's, or `None` if there is neither.
pub(super) fn canary_job(run: &Run<'_>, copy: &Evaluator, profile: &Profile) -> Option<Manifest> {
    let compiled = copy.compiled();
    let has_gateway_canary = match Layout::of(compiled) {
        Layout::Gateway(_) => profile.start_gate.is_on(),
        Layout::Sidecar => false,
    };
    let mut arguments = Vec::new();
    if has_gateway_canary {
        let gateway = proxy_endpoint(compiled, None);
        arguments.extend([format!("--wait-for={gateway}"), format!("--gateway-canary={gateway}")]);
    }
    if let Some(canary) = profile.start_gate.canary() {
        // Some CNIs block all traffic until they know a pod, so the first check retries.
        arguments.push(if has_gateway_canary { format!("--open={canary}") } else { format!("--wait-for={canary}") });
    }
    if arguments.is_empty() {
        return None;
    }
    arguments.push(format!("--seconds={WAIT_SECONDS}"));
    let mut template = run.template(Role::Canary, &arguments, profile);
    // A gateway accepts connections only from its policy's pods, so the Job needs their labels.
    if let Some(Value::Object(labels)) = template.pointer_mut("/metadata/labels").filter(|_| has_gateway_canary) {
        labels.extend(compiled.pod_selector().into_iter().map(|(key, value)| (key, value.into())));
    }
    Some(run.job(
        Role::Canary,
        "Has no restriction. Fails if a canary is silent, since a gate would open too soon.",
        template,
    ))
}

pub(super) fn canary_policy(run: &Run<'_>) -> Manifest {
    let mut policy = run.network_policy(Role::Canary, &[]);
    // A rule without peers and ports allows everything.
    policy.spec.get_or_insert_default().egress = Some(vec![NetworkPolicyEgressRule::default()]);
    Manifest::new("Everything, for the pod that tries the canaries.", &policy)
}
