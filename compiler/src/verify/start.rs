//! Tests what happens when a pod starts: whether the CNI enforces late, and whether the start gates' canaries are
//! usable.

use egress_policy::{Canary, Evaluator};
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::role::{Role, Run};
use super::{WAIT_SECONDS, probe_template};
use crate::inject::route;
use crate::layout;
use crate::plan::EgressRule;
use crate::plan::canary::Gate;
use crate::render::Manifest;

/// Whether the policy's injected pods are protected even before the CNI enforces their NetworkPolicy.
pub(crate) fn is_safe_at_start(policy: &Evaluator, profile: &Profile) -> bool {
    match layout::is_gateway(policy.compiled()) {
        true => profile.start_gate.is_on(),
        false => policy.delegated().is_empty() || Gate::of_sidecar(policy, profile).canary().is_some(),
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
    Gate::under(rules, profile.start_gate.canary()?, policy).canary()
}

/// Returns an unrestricted Job that must reach the profile's canary and the gateway's, or `None` if there is neither.
pub(super) fn canary_job(run: &Run<'_>, copy: &Evaluator, profile: &Profile) -> Option<Manifest> {
    let compiled = copy.compiled();
    let has_gateway_canary = layout::is_gateway(compiled) && profile.start_gate.is_on();
    let mut arguments = Vec::new();
    if has_gateway_canary {
        let gateway = route::proxy_endpoint(compiled, None);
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
    let mut template = probe_template(run, Role::Canary, &arguments, profile);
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
    let mut manifest = run.network_policy(Role::Canary, "Everything, for the pod that tries the canaries.", &[]);
    if let Some(spec) = manifest.object.get_mut("spec").and_then(Value::as_object_mut) {
        spec.insert("egress".to_owned(), json!([{}]));
    }
    manifest
}
