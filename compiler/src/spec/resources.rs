//! The default CPU and memory of the sidecar and the gateway.

use std::collections::BTreeMap;

use egress_tiers::{Quantity, Resources};
use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::apimachinery::pkg::api::resource;
use serde_json::Value;

use super::runtime::{CPU_LIMIT, CPU_REQUEST_MILLIS, MEMORY_LIMIT_MIB, MEMORY_REQUEST_MIB};
use crate::format::key_order;

/// The resources that decide a pod's QoS class.
pub(crate) const QOS_RESOURCES: [&str; 2] = ["cpu", "memory"];
pub(crate) const GATEWAY_MEMORY_LIMIT_MIB: u32 = 512;
/// In a Guaranteed pod the request equals the limit, so the usual limit would reserve a whole CPU that is seldom used.
const GUARANTEED_CPU_MILLIS: u32 = 250;

pub(crate) fn sidecar_default() -> Resources {
    let requests = [("cpu", format!("{CPU_REQUEST_MILLIS}m")), ("memory", format!("{MEMORY_REQUEST_MIB}Mi"))];
    resources(&requests, &[("cpu", CPU_LIMIT.to_string()), ("memory", format!("{MEMORY_LIMIT_MIB}Mi"))])
}

/// Returns the sidecar's resources for a pod whose QoS class is Guaranteed.
pub(crate) fn sidecar_guaranteed() -> Resources {
    let amounts = [("cpu", format!("{GUARANTEED_CPU_MILLIS}m")), ("memory", format!("{MEMORY_LIMIT_MIB}Mi"))];
    resources(&amounts, &amounts)
}

pub(super) fn gateway_default() -> Resources {
    let requests = [("cpu", "100m".to_owned()), ("memory", "64Mi".to_owned())];
    resources(&requests, &[("memory", format!("{GATEWAY_MEMORY_LIMIT_MIB}Mi"))])
}

fn resources(requests: &[(&str, String)], limits: &[(&str, String)]) -> Resources {
    let parse = |amounts: &[(&str, String)]| {
        amounts.iter().filter_map(|(name, text)| Some(((*name).to_owned(), text.parse().ok()?))).collect()
    };
    let mut resources = Resources::default();
    (resources.requests, resources.limits) = (parse(requests), parse(limits));
    resources
}

/// Converts resources to a container's `resources` field. Returns `None` if there are no requests and no limits.
pub(crate) fn to_requirements(resources: &Resources) -> Option<ResourceRequirements> {
    let convert = |amounts: &BTreeMap<String, Quantity>| {
        let entries = amounts.iter().map(|(name, amount)| (name.clone(), resource::Quantity(amount.text.clone())));
        (!amounts.is_empty()).then(|| entries.collect())
    };
    let (requests, limits) = (convert(&resources.requests), convert(&resources.limits));
    let is_empty = requests.is_none() && limits.is_none();
    (!is_empty).then(|| ResourceRequirements { requests, limits, ..ResourceRequirements::default() })
}

/// Serializes the result of [`to_requirements`].
pub(crate) fn to_json(resources: &Resources) -> Option<Value> {
    to_requirements(resources).map(|requirements| key_order::field_to_json("resources", &requirements))
}
