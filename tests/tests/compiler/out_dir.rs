//! Tests `--out-dir` and `--check`.

use std::fs;

use egress_tests::programs::Scratch;

fn with_generated_files() -> Scratch {
    let scratch = Scratch::with(&[("in/a.yaml", "[a.test]"), ("in/b.yaml", "namespace: ci")]);
    assert_eq!(scratch.run("--out-dir out in").success(), "");
    scratch
}

fn files(scratch: &Scratch) -> Vec<String> {
    let entries = scratch.path().join("out").read_dir().unwrap();
    let mut names: Vec<String> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn text(scratch: &Scratch, file: &str) -> String {
    fs::read_to_string(scratch.path().join("out").join(file)).unwrap()
}

#[test]
fn each_policy_gets_a_file_that_the_kustomization_lists() {
    let scratch = with_generated_files();
    assert_eq!(files(&scratch), ["egress-a.yaml", "egress-b.ci.yaml", "kustomization.yaml"]);
    assert!(text(&scratch, "egress-a.yaml").ends_with(&scratch.run("in/a.yaml").success()));
    assert!(text(&scratch, "kustomization.yaml").ends_with("resources:\n  - egress-a.yaml\n  - egress-b.ci.yaml\n"));
}

#[test]
fn check_lists_the_outdated_files_and_writes_nothing() {
    let scratch = with_generated_files();
    assert_eq!(scratch.run("--out-dir out --check in").code, 0);
    let before = text(&scratch, "egress-a.yaml");
    scratch.write("in/a.yaml", "[b.test]");
    fs::rename(scratch.path().join("in/b.yaml"), scratch.path().join("in/c.yaml")).unwrap();
    let run = scratch.run("--out-dir out --check in");
    assert_eq!(run.code, 1);
    for line in ["differs: out/egress-a.yaml", "missing: out/egress-c.ci.yaml", "stale: out/egress-b.ci.yaml"] {
        assert!(run.stderr.contains(line), "{run}");
    }
    assert_eq!((text(&scratch, "egress-a.yaml"), files(&scratch).len()), (before, 3));
    assert_eq!(scratch.run("--out-dir absent --check in").code, 1);
    assert!(!scratch.path().join("absent").exists());
}

#[test]
fn only_stale_generated_files_are_removed() {
    let scratch = with_generated_files();
    scratch.write("out/egress-mine.yaml", "kind: Secret");
    scratch.write("out/egress-copy.yaml", text(&scratch, "egress-a.yaml"));
    scratch.run("--out-dir out -o json in/a.yaml").success();
    assert_eq!(files(&scratch), ["egress-a.json", "egress-copy.yaml", "egress-mine.yaml", "kustomization.yaml"]);
    scratch.run("--out-dir out in/b.yaml").success();
    assert_eq!(files(&scratch), ["egress-b.ci.yaml", "egress-copy.yaml", "egress-mine.yaml", "kustomization.yaml"]);
}

#[test]
fn a_file_that_was_not_generated_is_never_overwritten() {
    let scratch = Scratch::with(&[("a.yaml", "{}"), ("out/kustomization.yaml", "resources: []")]);
    assert_eq!(scratch.run("--out-dir out a.yaml").code, 2);
    assert_eq!(files(&scratch), ["kustomization.yaml"]);
    assert_eq!(text(&scratch, "kustomization.yaml"), "resources: []");
}

#[test]
fn an_error_in_one_policy_changes_no_file() {
    let scratch = with_generated_files();
    let before = text(&scratch, "egress-a.yaml");
    scratch.write("in/a.yaml", "[b.test]");
    scratch.write("in/b.yaml", "tier: nope");
    assert_eq!(scratch.run("--out-dir out in").code, 2);
    assert_eq!((text(&scratch, "egress-a.yaml"), files(&scratch).len()), (before, 3));
}

#[test]
fn output_inside_the_folder_of_policies_is_not_read_back() {
    let scratch = Scratch::with(&[("a.yaml", "{}")]);
    scratch.run("--out-dir out .").success();
    assert_eq!(scratch.run("--out-dir out --check .").code, 0);
}
