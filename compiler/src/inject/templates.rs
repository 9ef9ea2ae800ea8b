//! Finds the pod templates of an object of any kind, by their shape: a `spec` that lists `containers`.

use egress_policy::labels::dns_label;
use serde_json::Value;

use super::kinds::{self, Kind};
use crate::json::{self, is_set, items, list, text};

pub(super) struct Template {
    /// The pointer to the pod's `metadata` and `spec`.
    pub pod: String,
    /// Pointers to the objects that the pod may get its namespace from, the outermost first: the root, and those that
    /// it carries. Only the first can name one.
    pub holders: Vec<String>,
}

impl Template {
    pub fn namespace<'a>(&self, object: &'a Value) -> &'a str {
        self.holders.first().map_or("", |at| text(object, &format!("{at}/metadata/namespace")))
    }

    /// The pointer to the spec around the pod, which may hold `selector` and `volumeClaimTemplates`.
    pub fn owner(&self) -> &str {
        self.pod.rsplit_once('/').map_or("/spec", |(owner, _)| owner)
    }
}

#[derive(Default)]
pub(super) struct Found {
    pub templates: Vec<Template>,
    /// Pointers to what may be merged into a template later.
    pub patches: Vec<String>,
    /// Whether containers are listed where no labels can go, as in a bare pod spec.
    pub loose_containers: bool,
}

pub(super) fn find(object: &Value) -> Found {
    let (kind, mut found) = (kinds::of(object), Found::default());
    if let Some(pod) = kinds::fixed_pod(kind) {
        found.templates.push(Template { pod: pod.to_owned(), holders: vec![String::new()] });
    } else if !kinds::is_inert(kind) {
        let holders = if kind == kinds::CROSSPLANE_OBJECT { Vec::new() } else { vec![String::new()] };
        // The root is no template, whatever its shape: its labels are not a pod's.
        for (key, value) in object.as_object().into_iter().flatten().filter(|(key, _)| *key != "status") {
            found.search(value, json::child("", key), kind, &holders);
        }
    }
    found
}

fn lists_containers(spec: &Value) -> bool {
    list(spec, "/containers").iter().any(Value::is_object)
}

impl Found {
    /// `kind` is that of the nearest object around the value.
    fn search(&mut self, value: &Value, at: String, kind: Kind<'_>, holders: &[String]) {
        // A listener runs in its controller's namespace, where the policy's objects are not.
        if kind == kinds::RUNNER_SET && at.ends_with("/spec/listenerTemplate") {
            return;
        }
        let is_object = is_set(value, "/apiVersion") && is_set(value, "/kind");
        let kind = if is_object { kinds::of(value) } else { kind };
        let holders = match text(value, "/metadata/namespace") {
            "" if is_object => [holders, std::slice::from_ref(&at)].concat(),
            written if is_set(value, "/kind") && dns_label(written).is_ok() => vec![at.clone()],
            _ => holders.to_vec(),
        };
        let is_patch = is_under_patch_key(&at) && (value.get("spec").is_some() || value.get("metadata").is_some());
        if is_patch {
            self.patches.push(at.clone());
        }
        if value.get("spec").is_some_and(lists_containers) {
            if !is_patch {
                self.templates.push(Template { pod: at, holders });
            }
            return;
        }
        self.loose_containers |= list(value, "/containers").iter().any(|container| is_set(container, "/image"));
        for (key, child) in value.as_object().into_iter().flatten() {
            self.search(child, json::child(&at, key), kind, &holders);
        }
        for (index, child) in items(value, "") {
            self.search(child, format!("{at}{index}"), kind, &holders);
        }
    }
}

/// Under a key such as `patch` or `shardPatches`, but not `dispatch`.
fn is_under_patch_key(pointer: &str) -> bool {
    pointer
        .split('/')
        .any(|key| ["patch", "patches"].contains(&key) || key.ends_with("Patch") || key.ends_with("Patches"))
}
