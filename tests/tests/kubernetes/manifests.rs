//! Tests that every manifest that the project ships or prints is up to date, and valid for kubectl and the published
//! schemas.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use egress_tests::kubectl;
use egress_tests::programs::{Run, built, compile, root};
use serde_json::Value;

/// A policy with strings that YAML 1.1 reads as numbers, booleans or dates, in every field that reaches a manifest.
pub const AMBIGUOUS_STRINGS: &str = r#"
name: "010"
namespace: "no"
podSelector: {"on": "1e3", "y": "0x10", "null": "true", "1_000": "1.10", "2001-01-01": ""}
egress:
  - {action: allow, pods: {namespace: "1e3", labels: {"off": "010"}}, ports: [80]}
  - {action: allow, target: "2001:db8::/32"}
  - {action: allow, target: "*.on.test"}
"#;

pub fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// Returns the objects that kubectl parses from the YAML output, after checking that they equal the JSON output.
fn parsed(arguments: &[&str], input: &str) -> Vec<Value> {
    let objects = kubectl::parse(&compile(arguments, input).success());
    let json = compile(&[arguments, &["-o", "json"]].concat(), input).success();
    assert_eq!(Value::from(objects.clone()), serde_json::from_str::<Value>(&json).unwrap()["items"], "{arguments:?}");
    objects
}

#[test]
fn checked_in_manifests_are_current() {
    let fresh = tempfile::tempdir().unwrap();
    let mut script = Command::new(root().join("scripts/generate-manifests"));
    Run::of(script.arg(fresh.path()).env("EGRESS_COMPILE", built("egress-compile")), "").success();
    let generated = files(fresh.path());
    assert_eq!(generated.len(), 2);
    for file in generated {
        let kept = root().join("manifests").join(file.strip_prefix(&fresh).unwrap());
        assert!(fs::read(&file).ok() == fs::read(&kept).ok(), "{kept:?} is stale: run scripts/generate-manifests");
    }
}

#[test]
fn kustomization_puts_the_tiers_in_sandbox_and_admission_in_no_namespace() {
    let objects = kubectl::parse(&Run::of(kubectl::command().args(["kustomize", "manifests"]), "").success());
    assert_eq!(objects.len(), 1 + 4 + 10);
    for object in &objects {
        let expected = (object["kind"] == "NetworkPolicy").then_some("sandbox");
        assert_eq!(object["metadata"]["namespace"].as_str(), expected, "{object}");
    }
    kubectl::validate(&objects, "1.30");
    kubectl::validate(&objects, "1.37");
}

#[test]
fn every_example_is_valid() {
    let examples = files(&root().join("examples"));
    let objects: Vec<Value> = examples.iter().flat_map(|path| parsed(&[path.to_str().unwrap()], "")).collect();
    kubectl::validate(&objects, "1.37");
}

#[test]
fn strings_that_look_like_other_types_stay_strings() {
    let objects = parsed(&["-"], AMBIGUOUS_STRINGS);
    assert_eq!(objects[0]["metadata"]["namespace"], "no");
    assert_eq!(objects[0]["metadata"]["labels"]["egress-policy"], "010");
    assert_eq!(objects[0]["spec"]["podSelector"]["matchLabels"]["on"], "1e3");
    kubectl::validate(&objects, "1.37");
    kubectl::validate(
        &parsed(
            &["inject", "--policy", "-", "--image", "1e3", "--token-secret", "on", "tests/workloads/deployment.yaml"],
            AMBIGUOUS_STRINGS,
        ),
        "1.37",
    );
}

#[test]
fn every_manifest_in_the_snapshots_is_valid() {
    let mut objects = Vec::new();
    for path in files(&root().join("snapshots"))
        .iter()
        .filter(|path| path.extension().is_some_and(|extension| extension == "snap"))
    {
        let snapshot = fs::read_to_string(path).unwrap();
        let outputs =
            snapshot.split("----- stdout -----\n").skip(1).filter_map(|rest| rest.split("----- stderr").next());
        let is_manifest = |text: &&str| text.starts_with(['-', '{', '#']) && text.contains("apiVersion");
        objects.extend(outputs.filter(is_manifest).flat_map(kubectl::parse));
    }
    kubectl::validate(&objects, "1.37");
}
