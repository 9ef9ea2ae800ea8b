//! Writes the compiled policy as the JSON text that the sidecar or the gateway reads.

use egress_policy::{CompiledPolicy, write};

use super::gateway_key::gateway_settings;
use crate::spec::layout::Layout;

pub(crate) fn to_text(compiled: &CompiledPolicy) -> String {
    let mut compiled = compiled.clone();
    match Layout::of(&compiled) {
        // Without these keys, a sidecar of any release can read the policy.
        Layout::Sidecar => (compiled.policy.layout, compiled.policy.gateway) = (None, None),
        Layout::Gateway(_) => gateway_settings(&mut compiled).replicas = Some(compiled.gateway_replicas()),
    }
    // The workload can read the sidecar's policy, and editing a test or a note should not change the cluster.
    compiled.policy.tests.clear();
    compiled.policy.description = None;
    let ceiling = compiled.guardrails.ceiling.iter_mut();
    let ceiling_rules = ceiling.flat_map(|ceiling| ceiling.policy.rules.iter_mut().chain(&mut ceiling.tier.rules));
    let rules = compiled.policy.rules.iter_mut().chain(&mut compiled.tier.rules).chain(ceiling_rules);
    for rule in rules.filter(|rule| !rule.is_implied()) {
        (rule.description, rule.owner) = (rule.description.clone().filter(|_| rule.limits_additions()), None);
    }
    write::to_text(&write::compiled(&compiled))
}
