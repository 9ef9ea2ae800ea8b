//! Finds the pods that an object labels for the admission policy to inject.

use egress_policy::Layout;
use egress_tiers::Platform;
use serde_json::{Value, json};

use super::{Problem, cautions, kinds};
use crate::json::{child, is_set, items, text};
use crate::render::INJECT_LABEL;

/// Where an object describes some pods, as two pointers.
pub(super) struct Pods {
    /// What holds their `labels` and `annotations`.
    pub metadata: String,
    /// What holds fields of their spec, such as `runtimeClassName`.
    spec: String,
}

impl Pods {
    fn new(metadata: impl Into<String>, spec: impl Into<String>) -> Self {
        Self { metadata: metadata.into(), spec: spec.into() }
    }

    /// The pointers are into the object.
    pub fn cautions(&self, object: &Value, platform: Platform, layout: Layout) -> Vec<Problem> {
        let pod = json!({"metadata": object.pointer(&self.metadata), "spec": object.pointer(&self.spec)});
        let mut found = cautions::of_pod(&pod, platform, layout);
        for problem in &mut found {
            problem.at = match problem.at.strip_prefix("/metadata") {
                Some(rest) => format!("{}{rest}", self.metadata),
                None => problem.at.replacen("/spec", &self.spec, 1),
            };
        }
        found
    }
}

#[derive(Default)]
pub(super) struct Admitted {
    /// Those that are labelled with the policy's name.
    pub pods: Vec<Pods>,
    /// Whether the object is taken to run no others.
    pub is_complete: bool,
}

pub(super) fn find(object: &Value, policy: &str) -> Admitted {
    let kind = kinds::of(object);
    let mut pods = Vec::new();
    if kinds::is_inert(kind) {
        return Admitted::default();
    }
    if let Some(all) = known_pods(object) {
        let count = all.len();
        pods.extend(all.into_iter().filter(|it| names(object, &child(&it.metadata, "labels"), policy)));
        return Admitted { is_complete: !pods.is_empty() && pods.len() == count, pods };
    }
    search(object, "/spec", policy, &mut pods);
    let may_run_others = kinds::builds_its_pods(object) || kinds::deploys_manifests(kind);
    Admitted { is_complete: !pods.is_empty() && !may_run_others, pods }
}

fn names(object: &Value, labels: &str, policy: &str) -> bool {
    text(object, &child(labels, INJECT_LABEL)) == policy
}

/// Every place that needs the label, for the kinds where that is known.
fn known_pods(object: &Value) -> Option<Vec<Pods>> {
    // A label on one of a Workflow's steps leaves the others out.
    let workflow = |spec: &str| vec![Pods::new(child(spec, "podMetadata"), spec)];
    let spark = |spec: &str| ["driver", "executor"].map(|role| Pods::new(child(spec, role), child(spec, role))).into();
    Some(match kinds::of(object) {
        ("argoproj.io", "Workflow" | "WorkflowTemplate" | "ClusterWorkflowTemplate") => workflow("/spec"),
        ("argoproj.io", "CronWorkflow") => workflow("/spec/workflowSpec"),
        // Tekton alone hands an object's own labels on to its pods.
        ("tekton.dev", _) if is_set(object, "/spec/taskRunTemplate") => {
            vec![Pods::new("/metadata", "/spec/taskRunTemplate/podTemplate")]
        }
        ("tekton.dev", _) => vec![Pods::new("/metadata", "/spec/podTemplate")],
        ("sparkoperator.k8s.io", "SparkApplication") => spark("/spec"),
        ("sparkoperator.k8s.io", "ScheduledSparkApplication") => spark("/spec/template"),
        kinds::ELASTICSEARCH => {
            let pods = |at: String| Pods::new(format!("{at}/podTemplate/metadata"), format!("{at}/podTemplate/spec"));
            kinds::bare_node_sets(object).into_iter().map(pods).collect()
        }
        _ => return None,
    })
}

/// Looks under any key such as `labels` or `podLabels`. A selector's `matchLabels` label nothing.
fn search(object: &Value, at: &str, policy: &str, found: &mut Vec<Pods>) {
    for (key, _) in object.pointer(at).and_then(Value::as_object).into_iter().flatten() {
        let holds_labels = key.to_ascii_lowercase().ends_with("labels") && key != "matchLabels";
        if holds_labels && names(object, &child(at, key), policy) {
            let spec = at.strip_suffix("/metadata").map_or(at.to_owned(), |pod| child(pod, "spec"));
            found.push(Pods::new(at, spec));
        }
        search(object, &child(at, key), policy, found);
    }
    for (item, _) in items(object, at) {
        search(object, &item, policy, found);
    }
}
