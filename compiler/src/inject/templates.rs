//! Finds the pod templates of an object of any kind, by their shape: a `spec` that lists `containers`.

use egress_policy::labels::dns_label;
use serde_json::Value;

use super::kinds;
use crate::json::{self, is_set, items, list, text};

pub(super) struct Template {
    /// The pointer to the pod's `metadata` and `spec`.
    pub pod: String,
    /// The pointer to the object whose namespace the pod gets: the root, or an object that the root carries.
    pub object: String,
}

impl Template {
    /// The pointer to the spec around the pod, which may hold `selector` and `volumeClaimTemplates`.
    pub fn owner(&self) -> &str {
        self.pod.rsplit_once('/').map_or("/spec", |(owner, _)| owner)
    }
}

#[derive(Default)]
pub(super) struct Found {
    pub templates: Vec<Template>,
    /// Pointers to what has a template's shape, and is merged into one later.
    pub patches: Vec<String>,
    /// Whether containers are listed where no labels can go, as in a bare pod spec.
    pub loose_containers: bool,
}

pub(super) fn find(object: &Value) -> Found {
    let (kind, mut found) = (kinds::of(object), Found::default());
    if let Some(pod) = kinds::fixed_pod(kind) {
        found.templates.push(Template { pod: pod.to_owned(), object: String::new() });
    } else if !kinds::is_inert(kind) {
        // The root is no template, whatever its shape: its labels are not a pod's.
        for (key, value) in object.as_object().into_iter().flatten().filter(|(key, _)| *key != "status") {
            found.search(value, json::child("", key), "");
        }
    }
    found
}

fn lists_containers(spec: &Value) -> bool {
    list(spec, "/containers").iter().any(Value::is_object)
}

impl Found {
    fn search(&mut self, value: &Value, at: String, object: &str) {
        let has_namespace = is_set(value, "/kind") && dns_label(text(value, "/metadata/namespace")).is_ok();
        let object = if has_namespace { &at } else { object };
        if value.get("spec").is_some_and(lists_containers) {
            if is_patch(&at) {
                self.patches.push(at);
            } else {
                self.templates.push(Template { object: object.to_owned(), pod: at });
            }
            return;
        }
        self.loose_containers |= list(value, "/containers").iter().any(|container| is_set(container, "/image"));
        for (key, child) in value.as_object().into_iter().flatten() {
            self.search(child, json::child(&at, key), object);
        }
        for (index, child) in items(value, "") {
            self.search(child, format!("{at}{index}"), object);
        }
    }
}

/// Under a key such as `patch` or `shardPatches`, but not `dispatch`.
fn is_patch(pointer: &str) -> bool {
    pointer
        .split('/')
        .any(|key| ["patch", "patches"].contains(&key) || key.ends_with("Patch") || key.ends_with("Patches"))
}
