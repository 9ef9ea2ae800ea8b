//! Adds the sidecar and its volumes to a pod, or removes them.

use egress_tiers::Resources;
use serde_json::Value;

use super::edit::{list_at, retain};
use super::templates::Template;
use crate::format::json::{is_set, items, text};
use crate::format::key_order;
use crate::spec::container::{self, SIDECAR_NAME};
use crate::spec::names::SIDECAR_LABEL;
use crate::spec::pod::label_pointer;
use crate::spec::problem::Problem;
use crate::spec::settings::ContainerSettings;
use crate::spec::sidecar;
use crate::spec::volumes::{self, SIDECAR_VOLUMES};

/// Adds the sidecar as the first init container. It replaces the sidecar of an earlier injection.
pub(super) fn add(
    pod: &mut Value,
    policy: &str,
    settings: &ContainerSettings,
    resources: &Resources,
) -> Result<(), Problem> {
    let init_containers = list_at(pod, "/spec/initContainers")?;
    init_containers.retain(|container| text(container, "/name") != SIDECAR_NAME);
    init_containers.insert(0, container::to_json(&sidecar::container(settings, resources)));

    let pod_volumes = list_at(pod, "/spec/volumes")?;
    pod_volumes.retain(|volume| !SIDECAR_VOLUMES.contains(&text(volume, "/name")));
    let added = volumes::volumes(policy, settings);
    pod_volumes.extend(added.iter().map(|volume| key_order::field_to_json("volumes", volume)));
    Ok(())
}

/// Removes the sidecar and its volumes, if the pod's label shows that an earlier injection added them.
pub(super) fn remove(pod: &mut Value) {
    if is_set(pod, &label_pointer(SIDECAR_LABEL)) {
        retain(pod, "/spec/initContainers", |container| text(container, "/name") != SIDECAR_NAME);
        retain(pod, "/spec/volumes", |volume| !SIDECAR_VOLUMES.contains(&text(volume, "/name")));
    }
}

/// Reports the user's own containers and volumes that have one of the sidecar's names, and so must not be replaced.
pub(super) fn name_conflicts(workload: &Value, template: &Template) -> Vec<Problem> {
    let conflicts = |list: String, name_field: &'static str, reserved: &'static [&str]| {
        let problems =
            items(workload, &list).into_iter().filter(move |(_, item)| reserved.contains(&text(item, name_field)));
        problems.map(move |(at, _)| Problem::new(at + name_field, "the sidecar needs this name", "use another name"))
    };
    let (pod, parent) = (&template.pod, template.parent_spec());
    let mut problems: Vec<Problem> =
        conflicts(format!("{parent}/volumeClaimTemplates"), "/metadata/name", &SIDECAR_VOLUMES).collect();
    if !is_set(workload, &format!("{pod}{}", label_pointer(SIDECAR_LABEL))) {
        problems.extend(conflicts(format!("{pod}/spec/initContainers"), "/name", &[SIDECAR_NAME]));
        problems.extend(conflicts(format!("{pod}/spec/volumes"), "/name", &SIDECAR_VOLUMES));
    }
    problems
}
