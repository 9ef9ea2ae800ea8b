//! The ConfigMap from which the sidecar or the gateway reads its policy.

use std::collections::BTreeMap;

use egress_authority::roots::EXTRA_ROOTS_FILE;
use egress_policy::{Evaluator, merge_addresses};
use egress_tiers::Profile;
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use crate::backend::object_size::MAX_OBJECT_BYTES;
use crate::compile::canary::CanaryStatus;
use crate::compile::sidecar_config;
use crate::spec::extra_roots;
use crate::spec::layout::Layout;
use crate::spec::names::POLICY_KEY;

pub(super) fn config_map(metadata: ObjectMeta, evaluator: &Evaluator, profile: &Profile) -> ConfigMap {
    let mut compiled = evaluator.compiled().clone();
    compiled.canary = match Layout::of(&compiled) {
        Layout::Sidecar => CanaryStatus::for_sidecar(evaluator, profile).usable_canary().cloned(),
        Layout::Gateway(_) => None,
    };
    let roots = extra_roots::for_policy(&compiled, profile.extra_roots.as_deref());
    let mut text = sidecar_config::to_text(&compiled);
    // IP rules are merged only if they do not fit, because the API and the audit log should show them as written.
    if text.len() + roots.map_or(0, str::len) > MAX_OBJECT_BYTES {
        compiled.policy.rules = merge_addresses(compiled.policy.rules, &compiled.facts);
        text = sidecar_config::to_text(&compiled);
    }
    let mut data = BTreeMap::from([(POLICY_KEY.to_owned(), text)]);
    data.extend(roots.map(|roots| (EXTRA_ROOTS_FILE.to_owned(), roots.to_owned())));
    ConfigMap { metadata, data: Some(data), ..ConfigMap::default() }
}
