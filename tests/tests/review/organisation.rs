//! Runs the pull-request check of `example-repo/` in a real git repository, on the changes that its guide describes.

use std::process::Command;

use egress_tests::programs::{Run, Scratch, built, root};

/// Commits the example, applies a `sed` expression to one of its files, and runs the check.
fn check_after(file: &str, edit: &str) -> Run {
    let scratch = Scratch::with(&[]);
    let script = r#"cp -r "$1/." . && git init -q -b main && git add -A &&
        git -c user.name=test -c user.email=test@example.com commit -qm base &&
        sed -i "$2" "$3" && ! git diff --quiet || exit 9
        exec timeout 60 ./check-pull-request main"#;
    let path = format!("{}:/usr/bin:/bin", built("egress-compile").parent().unwrap().display());
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", script, "sh"]).arg(root().join("example-repo")).args([edit, file]);
    Run::of(shell.env_clear().env("PATH", path).current_dir(scratch.path()), "")
}

#[track_caller]
fn assert_outcome(file: &str, edit: &str, code: i32, text: &str) -> Run {
    let run = check_after(file, edit);
    assert!(run.code == code && format!("{}{}", run.stdout, run.stderr).contains(text), "{edit}: {run}");
    run
}

const WEB: &str = "teams/web/builds.yaml";

#[test]
fn change_that_opens_nothing_passes() {
    assert_outcome(WEB, "$a # A comment", 0, "No change");
    assert_outcome("teams/data/notebooks.yaml", "/pypi/d", 0, "pypi.org");
}

#[test]
fn widening_is_reported_wherever_it_was_written() {
    assert_outcome(WEB, r"$a \  - {action: allow, target: cdn.example, ports: [443]}", 1, "cdn.example");
    assert_outcome("platform/profile.yaml", "$a sets: {npm: ['@npm', 'pastebin.example:443']}", 1, "pastebin.example");
    assert_outcome("teams/data/notebooks.yaml", "s/2027-01-31/2999-12-31/", 1, "vendor.example");
    assert_outcome("teams/data/notebooks.yaml", "s/expires: 2027-01-31, //", 1, "vendor.example");
    assert_outcome("platform/ceiling.yaml", "s/[*].example\", ports: .443/&, 22/", 1, "guardrails.ceiling");
    let shared = assert_outcome("common/baseline.yaml", "s/logs.corp/traces.corp/", 1, "traces.corp.example");
    assert_eq!(shared.stdout.matches("traces.corp.example").count(), 1, "{shared}");
}

#[test]
fn broken_guardrail_or_shared_test_fails() {
    assert_outcome(WEB, "$a tier: internet", 2, "error[guardrail]");
    assert_outcome(WEB, r"$a \  - {action: allow, target: api.github.com, ports: [443]}", 2, "error[guardrail]");
    assert_outcome(WEB, r"$a \  - {action: allow, target: x.paste.example, ports: [443]}", 2, "guardrails deny it");
    assert_outcome(WEB, r"$a \  - {action: deny, target: api.github.com}", 2, "failed-test");
}
