//! The compiled policy as the ConfigMap that the sidecar mounts.

use egress_policy::{CompiledPolicy, write};
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

pub(super) fn config_map(metadata: ObjectMeta, compiled: &CompiledPolicy) -> ConfigMap {
    ConfigMap {
        metadata,
        data: Some([(super::POLICY_KEY.to_owned(), sidecar_text(compiled))].into()),
        ..ConfigMap::default()
    }
}

pub(super) fn sidecar_text(compiled: &CompiledPolicy) -> String {
    // The workload can read the sidecar's policy, and editing a test or a note should not touch the cluster.
    let mut compiled = compiled.clone();
    crate::layout::spell_out(&mut compiled);
    compiled.policy.tests.clear();
    compiled.policy.description = None;
    for rule in compiled.policy.rules.iter_mut().chain(&mut compiled.tier.rules) {
        rule.description = None;
    }
    write::to_text(&write::compiled(&compiled))
}
