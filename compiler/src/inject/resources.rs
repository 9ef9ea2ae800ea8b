//! Chooses the sidecar's `resources`, so that a pod keeps its QoS class and stays within every limit on it.

use std::collections::BTreeMap;

use egress_policy::Code;
use egress_tiers::{Quantity, Resources};
use serde_json::{Map, Value};

use super::Problem;
use super::container::others;
use crate::sidecar;

/// The resources that decide a pod's QoS class.
pub(crate) const COMPUTE: [&str; 2] = ["cpu", "memory"];
/// In a Guaranteed pod the request is the limit, and a whole CPU would be reserved for little.
const GUARANTEED_CPU_MILLIS: u32 = 250;

fn amounts(cpu: String, memory_mib: u32) -> BTreeMap<String, Quantity> {
    let texts = COMPUTE.into_iter().zip([cpu, format!("{memory_mib}Mi")]);
    texts.filter_map(|(name, text)| Some((name.to_owned(), text.parse().ok()?))).collect()
}

pub(crate) fn usual() -> Resources {
    let mut resources = Resources::default();
    resources.requests = amounts(format!("{}m", sidecar::CPU_REQUEST_MILLIS), sidecar::MEMORY_REQUEST_MIB);
    resources.limits = amounts(sidecar::CPU_LIMIT.to_string(), sidecar::MEMORY_LIMIT_MIB);
    resources
}

pub(crate) fn guaranteed() -> Resources {
    let mut resources = Resources::default();
    resources.limits = amounts(format!("{GUARANTEED_CPU_MILLIS}m"), sidecar::MEMORY_LIMIT_MIB);
    resources.requests = resources.limits.clone();
    resources
}

/// `None` if it asks for nothing.
pub(crate) fn to_json(resources: &Resources) -> Option<Value> {
    let mut object = Map::new();
    for (key, amounts) in [("requests", &resources.requests), ("limits", &resources.limits)] {
        if !amounts.is_empty() {
            object.insert(key.to_owned(), amounts.iter().map(|(name, it)| (name.clone(), it.text.clone())).collect());
        }
    }
    (!object.is_empty()).then_some(object.into())
}

/// The amount under `key` and `name`. YAML makes numbers of some, and to Kubernetes zero is none.
fn amount(holder: &Value, key: &str, name: &str) -> Option<Quantity> {
    let value = holder.get(key)?.get(name)?;
    let quantity: Quantity = value.as_str().map_or_else(|| value.to_string(), str::to_owned).parse().ok()?;
    (quantity.thousandths > 0).then_some(quantity)
}

/// A pod before it gets the sidecar, with the entries of its namespace's LimitRanges.
pub(super) struct Budget<'a> {
    pub pod: &'a Value,
    pub limit_ranges: &'a [Value],
}

impl Budget<'_> {
    /// The profile's resources if it gives any, or else ones that fit.
    pub fn choose(&self, given: Option<&Resources>) -> Resources {
        match given {
            Some(given) => given.clone(),
            // Containers that ask for nothing share what the pod as a whole asks for.
            None if self.has_own_resources() => Resources::default(),
            None if self.is_guaranteed() => self.fitted(guaranteed()),
            None => self.fitted(usual()),
        }
    }

    fn of_pod(&self, key: &str, name: &str) -> Option<Quantity> {
        amount(self.pod.pointer("/spec/resources")?, key, name)
    }

    fn has_own_resources(&self) -> bool {
        COMPUTE.iter().any(|name| self.of_pod("requests", name).or(self.of_pod("limits", name)).is_some())
    }

    fn bounds(&self, scope: &str, key: &str, name: &str) -> Vec<Quantity> {
        let entries = self.limit_ranges.iter().filter(|entry| entry.get("type").is_some_and(|it| it == scope));
        entries.filter_map(|entry| amount(entry, key, name)).collect()
    }

    /// A container's request and limit, as the API server completes them.
    fn completed(&self, resources: Option<&Value>, name: &str) -> [Option<u128>; 2] {
        let own = |key| amount(resources?, key, name);
        let default = |key| self.bounds("Container", key, name).into_iter().next();
        let limit = own("limits").or(default("default")).or(default("max"));
        let request = own("requests").or(own("limits")).or(default("defaultRequest")).or(limit.clone());
        [request, limit].map(|quantity| quantity.map(|it| it.thousandths))
    }

    fn guarantees(&self, resources: Option<&Value>) -> bool {
        COMPUTE.iter().all(|name| {
            let [request, limit] = self.completed(resources, name);
            limit.is_some() && request == limit
        })
    }

    fn is_guaranteed(&self) -> bool {
        let mut containers = others(self.pod).into_iter().filter(|(at, _)| !at.starts_with("/spec/ephemeral"));
        !self.has_own_resources() && containers.all(|(_, container)| self.guarantees(container.get("resources")))
    }

    /// The nearest resources that the LimitRanges take from a container.
    fn fitted(&self, mut resources: Resources) -> Resources {
        for name in COMPUTE {
            let amounts = resources.requests.iter_mut().chain(&mut resources.limits);
            for (_, amount) in amounts.filter(|(resource, _)| *resource == name) {
                let too_low = self.bounds("Container", "min", name).into_iter().max_by_key(|it| it.thousandths);
                let too_high = self.bounds("Container", "max", name).into_iter().min_by_key(|it| it.thousandths);
                let bound = too_low.filter(|min| amount.thousandths < min.thousandths);
                if let Some(bound) = bound.or(too_high.filter(|max| amount.thousandths > max.thousandths)) {
                    *amount = bound;
                }
            }
            let Some((request, limit)) = resources.requests.get_mut(name).zip(resources.limits.get(name)) else {
                continue;
            };
            for ratio in self.bounds("Container", "maxLimitRequestRatio", name) {
                let least = limit.thousandths.saturating_mul(1000).div_ceil(ratio.thousandths);
                let text = if name == "cpu" { format!("{least}m") } else { least.div_ceil(1000).to_string() };
                if let Some(least) = text.parse::<Quantity>().ok().filter(|it| it.thousandths > request.thousandths) {
                    *request = least;
                }
            }
        }
        resources
    }

    /// How these resources for the sidecar would change the pod's class, or have the pod refused.
    pub fn misfits(&self, resources: &Resources) -> Vec<Problem> {
        let (written, mut messages) = (to_json(resources), Vec::new());
        if self.is_guaranteed() && !self.guarantees(written.as_ref()) {
            messages.push("the sidecar's resources make this Guaranteed pod Burstable".to_owned());
        }
        if to_json(&self.fitted(resources.clone())) != written {
            messages.push("the sidecar's resources are outside the namespace's LimitRange".to_owned());
        }
        // What runs beside the sidecar for the pod's whole life.
        let lasting = others(self.pod).into_iter().filter(|(at, container)| {
            at.starts_with("/spec/containers") || container.get("restartPolicy").is_some_and(|it| it == "Always")
        });
        let all: Vec<_> = lasting.map(|(_, container)| container.get("resources")).chain([written.as_ref()]).collect();
        for name in COMPUTE {
            let [requests, limits] = all.iter().fold([0_u128; 2], |[requests, limits], resources| {
                let [request, limit] = self.completed(*resources, name).map(Option::unwrap_or_default);
                [requests.saturating_add(request), limits.saturating_add(limit)]
            });
            if self.of_pod("requests", name).or(self.of_pod("limits", name)).is_some_and(|it| requests > it.thousandths)
            {
                messages
                    .push(format!("with the sidecar, the containers request more {name} than the pod's `resources`"));
            }
            if self.bounds("Pod", "max", name).iter().any(|max| limits > max.thousandths) {
                messages.push(format!("with the sidecar, the pod's {name} limit is above the namespace's LimitRange"));
            }
        }
        let help = "set `sidecarResources` in the profile to what fits";
        let problem = |message| Problem::new("/spec/containers", message, help).coded(Code::SidecarResources);
        messages.into_iter().map(problem).collect()
    }
}
