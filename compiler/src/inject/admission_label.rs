//! Finds the pods that an object labels with `egress-inject`, so that the admission policy injects them.

use egress_tiers::Platform;
use serde_json::{Value, json};

use super::{kinds, pod_warnings};
use crate::format::json::{child, is_set, items, text};
use crate::spec::layout::PodRole;
use crate::spec::names::INJECT_LABEL;
use crate::spec::problem::Problem;

/// The fields of an object that describe one group of the pods that it runs.
pub(super) struct LabelledPods {
    /// The JSON pointer to the map that contains their `labels` and `annotations`.
    pub metadata: String,
    /// The JSON pointer to the map that contains the fields of their spec, such as `runtimeClassName`.
    spec: String,
}

impl LabelledPods {
    fn new(metadata: impl Into<String>, spec: impl Into<String>) -> Self {
        Self { metadata: metadata.into(), spec: spec.into() }
    }

    /// Returns the warnings about these pods. The pointers are relative to the object.
    pub fn warnings(&self, object: &Value, platform: Platform, role: PodRole) -> Vec<Problem> {
        let pod = json!({"metadata": object.pointer(&self.metadata), "spec": object.pointer(&self.spec)});
        let mut found = pod_warnings::for_pod(&pod, platform, role);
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
pub(super) struct AdmissionLabels {
    /// The pods whose label has the policy's name as its value.
    pub pods: Vec<LabelledPods>,
    /// Whether the object is assumed to run no other pods.
    pub covers_all_pods: bool,
}

pub(super) fn find(object: &Value, policy: &str) -> AdmissionLabels {
    let kind = kinds::of(object);
    let mut pods = Vec::new();
    if kinds::never_runs_pods(kind) {
        return AdmissionLabels::default();
    }
    if let Some(all) = known_pods(object) {
        let count = all.len();
        pods.extend(all.into_iter().filter(|pods| has_inject_label(object, &child(&pods.metadata, "labels"), policy)));
        return AdmissionLabels { covers_all_pods: !pods.is_empty() && pods.len() == count, pods };
    }
    search(object, "/spec", policy, &mut pods);
    let may_run_others = kinds::builds_its_pods(object) || kinds::deploys_manifests(kind);
    AdmissionLabels { covers_all_pods: !pods.is_empty() && !may_run_others, pods }
}

fn has_inject_label(object: &Value, labels: &str, policy: &str) -> bool {
    text(object, &child(labels, INJECT_LABEL)) == policy
}

/// Returns every place that needs the label, for the kinds whose structure we know.
fn known_pods(object: &Value) -> Option<Vec<LabelledPods>> {
    // Only `podMetadata` counts, because a label on one step of a Workflow does not apply to its other steps.
    let workflow = |spec: &str| vec![LabelledPods::new(child(spec, "podMetadata"), spec)];
    let spark =
        |spec: &str| ["driver", "executor"].map(|role| LabelledPods::new(child(spec, role), child(spec, role))).into();
    Some(match kinds::of(object) {
        ("argoproj.io", "Workflow" | "WorkflowTemplate" | "ClusterWorkflowTemplate") => workflow("/spec"),
        ("argoproj.io", "CronWorkflow") => workflow("/spec/workflowSpec"),
        // Only Tekton copies an object's own labels to its pods.
        ("tekton.dev", _) if is_set(object, "/spec/taskRunTemplate") => {
            vec![LabelledPods::new("/metadata", "/spec/taskRunTemplate/podTemplate")]
        }
        ("tekton.dev", _) => vec![LabelledPods::new("/metadata", "/spec/podTemplate")],
        ("sparkoperator.k8s.io", "SparkApplication") => spark("/spec"),
        ("sparkoperator.k8s.io", "ScheduledSparkApplication") => spark("/spec/template"),
        kinds::ELASTICSEARCH => {
            let pods =
                |at: String| LabelledPods::new(format!("{at}/podTemplate/metadata"), format!("{at}/podTemplate/spec"));
            kinds::node_sets_without_template(object).into_iter().map(pods).collect()
        }
        _ => return None,
    })
}

/// Searches under every key such as `labels` or `podLabels`. It skips `matchLabels`, which belongs to a selector.
fn search(object: &Value, at: &str, policy: &str, found: &mut Vec<LabelledPods>) {
    for (key, _) in object.pointer(at).and_then(Value::as_object).into_iter().flatten() {
        let is_labels_key = key.to_ascii_lowercase().ends_with("labels") && key != "matchLabels";
        if is_labels_key && has_inject_label(object, &child(at, key), policy) {
            let spec = at.strip_suffix("/metadata").map_or(at.to_owned(), |pod| child(pod, "spec"));
            found.push(LabelledPods::new(at, spec));
        }
        search(object, &child(at, key), policy, found);
    }
    for (item, _) in items(object, at) {
        search(object, &item, policy, found);
    }
}
