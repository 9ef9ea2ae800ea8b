//! Runs the real kubectl and checks objects against the published Kubernetes schemas, with no cluster.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::Value;

use crate::programs::{Run, root, tool};

/// Returns a kubectl command that runs in the root of the checkout, and cannot see the developer's kubeconfig or
/// preferences. It is ended after two minutes, because kubectl's own limit covers each request but not a wait.
pub fn command() -> Command {
    let mut command = Command::new(tool("timeout"));
    command.args(["--verbose", "120"]).arg(tool("kubectl"));
    command.env_clear().env("KUBECONFIG", "/dev/null").env("KUBERC", "off").current_dir(root());
    command
}

/// Returns the objects that kubectl reads from YAML or JSON. A `List` is replaced by its items.
#[track_caller]
pub fn parse(manifests: &str) -> Vec<Value> {
    // Removing an annotation that is not there makes kubectl print each object as it understood it.
    let printed =
        Run::of(command().args(["annotate", "--local", "-f", "-", "-o", "json", "absent-"]), manifests).success();
    let values = serde_json::Deserializer::from_str(&printed).into_iter::<Value>().map(Result::unwrap);
    let mut objects: Vec<Value> =
        values.flat_map(|value| value["items"].as_array().cloned().unwrap_or_else(|| vec![value])).collect();
    for metadata in objects.iter_mut().filter_map(|object| object["metadata"].as_object_mut()) {
        metadata.retain(|key, value| key != "annotations" || *value != serde_json::json!({}));
    }
    objects
}

/// Checks objects against the strict schemas of a Kubernetes version, which reject unknown fields.
#[track_caller]
pub fn validate(objects: &[Value], version: &str) {
    let documents: BTreeSet<String> = objects.iter().map(|object| format!("---\n{object}\n")).collect();
    let mut validator = Command::new(tool("kubernetes-validate"));
    let report =
        Run::of(validator.args(["--strict", "-k", version, "-"]), String::from_iter(documents.clone())).success();
    // The validator only warns about a kind that it has no schema for, so the validated objects are counted.
    assert_eq!(report.lines().filter(|line| line.starts_with("INFO")).count(), documents.len(), "{report}");
    assert!(!documents.is_empty());
}
