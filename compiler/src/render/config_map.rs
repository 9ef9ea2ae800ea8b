//! The compiled policy as the ConfigMap that the sidecar mounts.

use std::collections::BTreeMap;

use egress_authority::roots::EXTRA_ROOTS_FILE;
use egress_policy::{Canary, CompiledPolicy, merge_addresses, write};
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

pub(super) fn config_map(
    metadata: ObjectMeta,
    compiled: &CompiledPolicy,
    canary: Option<&Canary>,
    extra_roots: Option<&str>,
) -> ConfigMap {
    let mut compiled = compiled.clone();
    compiled.canary = canary.cloned();
    let mut text = sidecar_text(&compiled);
    // Only then, since the sidecar's API and log should show the rules as they were written.
    if text.len() + extra_roots.map_or(0, str::len) > super::objects::MAX_OBJECT_BYTES {
        compiled.policy.rules = merge_addresses(compiled.policy.rules, &compiled.facts);
        text = sidecar_text(&compiled);
    }
    let mut data = BTreeMap::from([(super::POLICY_KEY.to_owned(), text)]);
    data.extend(extra_roots.map(|roots| (EXTRA_ROOTS_FILE.to_owned(), roots.to_owned())));
    ConfigMap { metadata, data: Some(data), ..ConfigMap::default() }
}

pub(super) fn sidecar_text(compiled: &CompiledPolicy) -> String {
    // The workload can read the sidecar's policy, and editing a test or a note should not touch the cluster.
    let mut compiled = compiled.clone();
    crate::layout::spell_out(&mut compiled);
    compiled.policy.tests.clear();
    compiled.policy.description = None;
    for rule in compiled.policy.rules.iter_mut().chain(&mut compiled.tier.rules).filter(|rule| !rule.is_implied()) {
        rule.description = None;
    }
    write::to_text(&write::compiled(&compiled))
}
