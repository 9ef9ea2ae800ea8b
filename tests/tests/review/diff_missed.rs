//! Tests the widenings that are easy to miss, because they are not a new destination in the policy's own file.

use egress_tests::programs::{Scratch, compile_in};

/// Returns the exit code of `diff --fail-on widen`, with its standard output.
fn diff(scratch: &Scratch, arguments: &str) -> (i32, String) {
    let run = scratch.run(&format!("diff --fail-on widen {arguments}"));
    (run.code, run.stdout)
}

#[test]
fn loosened_profile_is_wider_although_no_policy_changes() {
    for (strict, loose, row) in [
        ("guardrails: {ceiling: ['a.test:443']}", "guardrails: {ceiling: ['a.test:443', 'b.test:443']}", "b.test"),
        ("guardrails: {ceiling: {defaultAction: allow}}", "{}", "guardrails.ceiling"),
        ("guardrails: {forbid: [any-port]}", "{}", "any-port"),
        ("guardrails: {deny: [b.test]}", "{}", "deny b.test"),
        ("{}", "startGate: false", "startGate"),
        ("startGate: {canary: '10.43.0.1:443'}", "{}", "startGate"),
    ] {
        let scratch = Scratch::with(&[("strict.yaml", strict), ("loose.yaml", loose), ("a.yaml", "['a.test:443']")]);
        let (code, report) = diff(&scratch, "--old-profile strict.yaml --profile loose.yaml a.yaml a.yaml");
        assert!(code == 1 && report.contains("the profile is wider") && report.contains(row), "{loose}: {report}");
        assert_eq!(diff(&scratch, "--old-profile loose.yaml --profile strict.yaml a.yaml a.yaml").0, 0, "{strict}");
    }
    let proxy = |by_name| format!("upstreamProxy: {{url: 'http://10.9.0.5:3128', byName: {by_name}}}");
    let scratch = Scratch::with(&[("old.yaml", &proxy(false)), ("new.yaml", &proxy(true)), ("a.yaml", "{}")]);
    assert_eq!(diff(&scratch, "--old-profile old.yaml --profile new.yaml a.yaml a.yaml").0, 1);
    assert_eq!(diff(&scratch, "--old-profile new.yaml --profile new.yaml a.yaml a.yaml").0, 0);
}

#[test]
fn port_that_is_no_longer_limited_to_http_is_wider() {
    let plain = "{inspect: true, egress: [{action: allow, target: a.test, ports: [22]}]}";
    let with_requests = plain.replace("[22]", "[22], http: [{paths: ['/*']}]");
    let with_credential = plain.replace(
        "inspect: true",
        "inspect: true, credentials: [{name: a, hosts: [a.test], ports: [22], headers: {A: '{{.a}}'}}]",
    );
    for old in [with_requests, with_credential] {
        let (code, report) = diff(&Scratch::with(&[("old.yaml", &old), ("new.yaml", plain)]), "old.yaml new.yaml");
        assert!(code == 1 && report.contains("only HTTP to a.test:22 -> any"), "{old}: {report}");
    }
}

#[test]
fn removing_the_last_request_rule_is_wider_only_if_a_domain_is_left_to_inspect() {
    let scratch = Scratch::with(&[("old.yaml", "['@go-storage', 'a.test:443']"), ("some.yaml", "['a.test:443']")]);
    scratch.write("none.yaml", "{}");
    assert_eq!(["old.yaml some.yaml", "old.yaml none.yaml"].map(|files| diff(&scratch, files).0), [1, 0]);
}

#[test]
fn input_that_could_hide_a_change_is_pointed_out() {
    let scratch = Scratch::with(&[("shared.txt", "a.test:443"), ("a.yaml", "include: [shared.txt]")]);
    let run = scratch.run("diff a.yaml a.yaml");
    assert!(run.code == 0 && run.stderr.contains("the same copy of shared.txt"), "{run}");

    scratch.run("--out-dir generated a.yaml").success();
    assert_eq!(diff(&scratch, "generated generated").0, 0);
    scratch.write("generated/notes.txt", "a.test");
    let run = scratch.run("diff generated generated");
    assert!(run.stderr.contains("the manifests in generated are not read"), "{run}");
}

#[test]
fn empty_namespace_has_no_policies() {
    let scratch = Scratch::with(&[("policies/a.yaml", "['a.test:443']")]);
    let run = compile_in(scratch.path(), &["diff", "-", "policies"], "{apiVersion: v1, kind: List, items: []}");
    assert!(run.code == 1 && run.stdout.contains("a is new"), "{run}");
}
