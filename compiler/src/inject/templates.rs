//! Finds the pod templates of an object of any kind, by their shape: a `spec` that lists `containers`.

use egress_policy::labels::dns_label;
use serde_json::Value;

use super::kinds::{self, Kind};
use crate::format::json::{self, is_set, items, list, text};

pub(super) struct Template {
    /// The JSON pointer to the map that contains the pod's `metadata` and `spec`.
    pub pod: String,
    /// The pointers to the objects from which the pod may get its namespace, outermost first: the root object, and
    /// those embedded in it. Only the first can have a namespace.
    pub enclosing_objects: Vec<String>,
}

impl Template {
    pub fn namespace<'a>(&self, object: &'a Value) -> &'a str {
        self.enclosing_objects.first().map_or("", |at| text(object, &format!("{at}/metadata/namespace")))
    }

    /// Returns the pointer to the spec that contains the template, where `selector` and `volumeClaimTemplates` are.
    pub fn parent_spec(&self) -> &str {
        self.pod.rsplit_once('/').map_or("/spec", |(parent, _)| parent)
    }
}

#[derive(Default)]
pub(super) struct PodTemplates {
    pub templates: Vec<Template>,
    /// The pointers to patches that a controller may later merge into a template.
    pub patches: Vec<String>,
    /// Whether the object lists containers in a place that has no labels, such as a pod spec without metadata.
    pub has_containers_without_template: bool,
}

pub(super) fn find(object: &Value) -> PodTemplates {
    let (kind, mut found) = (kinds::of(object), PodTemplates::default());
    if let Some(pod) = kinds::template_pointer(kind) {
        found.templates.push(Template { pod: pod.to_owned(), enclosing_objects: vec![String::new()] });
    } else if !kinds::never_runs_pods(kind) {
        let enclosing_objects = if kind == kinds::CROSSPLANE_OBJECT { Vec::new() } else { vec![String::new()] };
        // The root is never a template, whatever its shape, because its labels are not a pod's labels.
        for (key, value) in object.as_object().into_iter().flatten().filter(|(key, _)| *key != "status") {
            found.search(value, json::child("", key), kind, &enclosing_objects);
        }
    }
    found
}

fn lists_containers(spec: &Value) -> bool {
    list(spec, "/containers").iter().any(Value::is_object)
}

impl PodTemplates {
    /// `kind` is the kind of the innermost object that contains the value.
    fn search(&mut self, value: &Value, at: String, kind: Kind<'_>, enclosing_objects: &[String]) {
        // The listener pod of GitHub's Actions Runner Controller runs in the controller's namespace, which does not
        // have the policy's objects.
        if kind == kinds::RUNNER_SET && at.ends_with("/spec/listenerTemplate") {
            return;
        }
        let is_object = is_set(value, "/apiVersion") && is_set(value, "/kind");
        let kind = if is_object { kinds::of(value) } else { kind };
        let enclosing_objects = match text(value, "/metadata/namespace") {
            "" if is_object => [enclosing_objects, std::slice::from_ref(&at)].concat(),
            namespace if is_set(value, "/kind") && dns_label(namespace).is_ok() => vec![at.clone()],
            _ => enclosing_objects.to_vec(),
        };
        let is_patch = is_under_patch_key(&at) && (value.get("spec").is_some() || value.get("metadata").is_some());
        if is_patch {
            self.patches.push(at.clone());
        }
        if value.get("spec").is_some_and(lists_containers) {
            if !is_patch {
                self.templates.push(Template { pod: at, enclosing_objects });
            }
            return;
        }
        self.has_containers_without_template |=
            list(value, "/containers").iter().any(|container| is_set(container, "/image"));
        for (key, child) in value.as_object().into_iter().flatten() {
            self.search(child, json::child(&at, key), kind, &enclosing_objects);
        }
        for (index, child) in items(value, "") {
            self.search(child, format!("{at}{index}"), kind, &enclosing_objects);
        }
    }
}

/// Returns whether a pointer goes through a key such as `patch` or `shardPatches`, but not `dispatch`.
fn is_under_patch_key(pointer: &str) -> bool {
    pointer
        .split('/')
        .any(|key| ["patch", "patches"].contains(&key) || key.ends_with("Patch") || key.ends_with("Patches"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn templates_and_patches_are_found_by_shape_but_not_in_the_status() {
        let pod = json!({"spec": {"containers": [{"name": "a"}]}});
        let spec = json!({"workers": [{"template": pod}], "dispatch": pod, "shardPatches": [pod]});
        let found =
            find(&json!({"apiVersion": "a.example/v1", "kind": "Fleet", "spec": spec, "status": {"last": pod}}));
        let pods: Vec<&str> = found.templates.iter().map(|template| template.pod.as_str()).collect();
        assert_eq!(pods, ["/spec/workers/0/template", "/spec/dispatch"]);
        assert_eq!(found.patches, ["/spec/shardPatches/0"]);
    }
}
