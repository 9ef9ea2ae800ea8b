//! Chooses the sidecar's `resources`, so that a pod keeps its QoS class and stays within every limit that applies to
//! it.

use egress_policy::Code;
use egress_tiers::{Quantity, Resources};
use serde_json::Value;

use crate::spec::pod::workload_containers;
use crate::spec::problem::Problem;
use crate::spec::resources::{QOS_RESOURCES, sidecar_default, sidecar_guaranteed, to_json};

/// Returns an amount such as `limits.cpu`, where `field` is `limits` and `name` is `cpu`. YAML reads some amounts as
/// numbers, and Kubernetes treats zero as unset.
fn amount(resources: &Value, field: &str, name: &str) -> Option<Quantity> {
    let value = resources.get(field)?.get(name)?;
    let quantity: Quantity = value.as_str().map_or_else(|| value.to_string(), str::to_owned).parse().ok()?;
    (quantity.thousandths > 0).then_some(quantity)
}

/// A pod that does not have the sidecar yet, with the entries of its namespace's LimitRanges.
pub(super) struct PodResources<'a> {
    pub pod: &'a Value,
    pub limit_ranges: &'a [Value],
}

impl PodResources<'_> {
    /// Returns the profile's resources if it sets any, and otherwise resources that fit the pod.
    pub fn choose_for_sidecar(&self, from_profile: Option<&Resources>) -> Resources {
        match from_profile {
            Some(from_profile) => from_profile.clone(),
            // Containers without their own resources share the pod-level resources.
            None if self.has_pod_level_resources() => Resources::default(),
            None if self.is_guaranteed() => self.fit_to_limit_ranges(sidecar_guaranteed()),
            None => self.fit_to_limit_ranges(sidecar_default()),
        }
    }

    /// Returns an amount from the pod's own `spec.resources`.
    fn pod_level(&self, field: &str, name: &str) -> Option<Quantity> {
        amount(self.pod.pointer("/spec/resources")?, field, name)
    }

    fn has_pod_level_resources(&self) -> bool {
        QOS_RESOURCES.iter().any(|name| self.pod_level("requests", name).or(self.pod_level("limits", name)).is_some())
    }

    /// Returns the amounts that the LimitRanges set under `field`, such as `max`. `limit_type` is `Container` or `Pod`.
    fn limit_range_values(&self, limit_type: &str, field: &str, name: &str) -> Vec<Quantity> {
        let entries = self.limit_ranges.iter().filter(|entry| entry.get("type").is_some_and(|kind| kind == limit_type));
        entries.filter_map(|entry| amount(entry, field, name)).collect()
    }

    /// Returns a container's request and limit in thousandths, after the API server has applied its defaults.
    fn with_defaults(&self, resources: Option<&Value>, name: &str) -> [Option<u128>; 2] {
        let declared = |field| amount(resources?, field, name);
        let default = |field| self.limit_range_values("Container", field, name).into_iter().next();
        let limit = declared("limits").or(default("default")).or(default("max"));
        let request = declared("requests").or(declared("limits")).or(default("defaultRequest")).or(limit.clone());
        [request, limit].map(|quantity| quantity.map(|quantity| quantity.thousandths))
    }

    fn is_guaranteed_container(&self, resources: Option<&Value>) -> bool {
        QOS_RESOURCES.iter().all(|name| {
            let [request, limit] = self.with_defaults(resources, name);
            limit.is_some() && request == limit
        })
    }

    fn is_guaranteed(&self) -> bool {
        let mut containers =
            workload_containers(self.pod).into_iter().filter(|(at, _)| !at.starts_with("/spec/ephemeral"));
        !self.has_pod_level_resources()
            && containers.all(|(_, container)| self.is_guaranteed_container(container.get("resources")))
    }

    /// Returns the closest resources that the LimitRanges accept for a container.
    fn fit_to_limit_ranges(&self, mut resources: Resources) -> Resources {
        for name in QOS_RESOURCES {
            let amounts = resources.requests.iter_mut().chain(&mut resources.limits);
            for (_, amount) in amounts.filter(|(resource, _)| *resource == name) {
                let minimum = self
                    .limit_range_values("Container", "min", name)
                    .into_iter()
                    .max_by_key(|quantity| quantity.thousandths);
                let maximum = self
                    .limit_range_values("Container", "max", name)
                    .into_iter()
                    .min_by_key(|quantity| quantity.thousandths);
                let bound = minimum.filter(|min| amount.thousandths < min.thousandths);
                if let Some(bound) = bound.or(maximum.filter(|max| amount.thousandths > max.thousandths)) {
                    *amount = bound;
                }
            }
            let Some((request, limit)) = resources.requests.get_mut(name).zip(resources.limits.get(name)) else {
                continue;
            };
            for ratio in self.limit_range_values("Container", "maxLimitRequestRatio", name) {
                let min_request = limit.thousandths.saturating_mul(1000).div_ceil(ratio.thousandths);
                let text =
                    if name == "cpu" { format!("{min_request}m") } else { min_request.div_ceil(1000).to_string() };
                if let Some(min_request) =
                    text.parse::<Quantity>().ok().filter(|quantity| quantity.thousandths > request.thousandths)
                {
                    *request = min_request;
                }
            }
        }
        resources
    }

    /// Warns if these resources for the sidecar would change the pod's QoS class, or get the pod refused.
    pub fn check_sidecar(&self, resources: &Resources) -> Vec<Problem> {
        let (sidecar, mut messages) = (to_json(resources), Vec::new());
        if self.is_guaranteed() && !self.is_guaranteed_container(sidecar.as_ref()) {
            messages.push("the sidecar's resources make this Guaranteed pod Burstable".to_owned());
        }
        if to_json(&self.fit_to_limit_ranges(resources.clone())) != sidecar {
            messages.push("the sidecar's resources are outside the namespace's LimitRange".to_owned());
        }
        // These containers run at the same time as the sidecar, for the pod's whole life.
        let long_running = workload_containers(self.pod).into_iter().filter(|(at, container)| {
            at.starts_with("/spec/containers")
                || container.get("restartPolicy").is_some_and(|policy| policy == "Always")
        });
        let container_resources: Vec<_> =
            long_running.map(|(_, container)| container.get("resources")).chain([sidecar.as_ref()]).collect();
        for name in QOS_RESOURCES {
            let [requests, limits] = container_resources.iter().fold([0_u128; 2], |[requests, limits], resources| {
                let [request, limit] = self.with_defaults(*resources, name).map(Option::unwrap_or_default);
                [requests.saturating_add(request), limits.saturating_add(limit)]
            });
            if self
                .pod_level("requests", name)
                .or(self.pod_level("limits", name))
                .is_some_and(|quantity| requests > quantity.thousandths)
            {
                messages
                    .push(format!("with the sidecar, the containers request more {name} than the pod's `resources`"));
            }
            if self.limit_range_values("Pod", "max", name).iter().any(|max| limits > max.thousandths) {
                messages.push(format!("with the sidecar, the pod's {name} limit is above the namespace's LimitRange"));
            }
        }
        let help = "set `sidecarResources` in the profile to values that fit";
        let problem = |message| Problem::new("/spec/containers", message, help).with_code(Code::SidecarResources);
        messages.into_iter().map(problem).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn chosen(container_resources: Value, limit_ranges: &[Value]) -> Option<Value> {
        let pod = json!({"spec": {"containers": [{"resources": container_resources}]}});
        to_json(&PodResources { pod: &pod, limit_ranges }.choose_for_sidecar(None))
    }

    #[test]
    fn guaranteed_pod_gets_a_sidecar_whose_requests_equal_its_limits() {
        let amounts = json!({"cpu": "250m", "memory": "128Mi"});
        let expected = json!({"requests": amounts, "limits": amounts});
        assert_eq!(chosen(json!({"limits": {"cpu": 1, "memory": "1Gi"}}), &[]), Some(expected));
    }

    #[test]
    fn defaults_are_moved_into_the_limit_range() {
        let range = json!({
            "type": "Container",
            "min": {"memory": "32Mi"},
            "max": {"cpu": "500m"},
            "maxLimitRequestRatio": {"cpu": 5},
        });
        let expected =
            json!({"requests": {"cpu": "100m", "memory": "32Mi"}, "limits": {"cpu": "500m", "memory": "128Mi"}});
        assert_eq!(chosen(json!({}), &[range]), Some(expected));
    }
}
