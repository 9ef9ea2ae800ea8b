//! Tests `check`: a policy's own tests, the warnings about risky rules, silencing them, and SARIF output.

use std::path::PathBuf;
use std::process::Command;

use egress_tests::programs::{Run, Scratch, compile, root};
use serde_json::json;

use crate::schema::violations;

fn codes(flags: &[&str], policy: &str) -> Vec<String> {
    let report = compile(&[&["check", "-o", "json", "-"], flags].concat(), policy).json();
    report["findings"].as_array().unwrap().iter().map(|finding| finding["code"].as_str().unwrap().to_owned()).collect()
}

fn warns(code: &str, rule: &str) -> bool {
    codes(&[], &format!("{{tier: isolated, egress: [{{action: allow, {rule}}}]}}")).iter().any(|found| found == code)
}

#[test]
fn the_examples_pass_their_own_tests() {
    let run = compile(&["check", "--strict", "--ignore", "any-port", "-o", "json", "examples"], "");
    assert!(run.code == 0 && run.json()["tests"]["passed"].as_u64() >= Some(10), "{run}");
}

#[test]
fn a_failed_test_is_exit_1_and_a_warning_only_when_strict() {
    let code = |flags: &[&str], policy| compile(&[&["check", "-"], flags].concat(), policy).code;
    assert_eq!(code(&[], "tests: [{to: a.test, expect: deny}]"), 0);
    assert_eq!(code(&["--ignore", "failed-test"], "tests: [{to: a.test, expect: allow}]"), 1);
    assert_eq!(code(&[], "{tier: internet, tests: [{to: a.test, address: 10.0.0.1, expect: allow}]}"), 1);
    assert_eq!(code(&[], "{audit: true, tests: [{to: a.test, expect: deny}]}"), 0);
    assert_eq!((code(&[], "[a.test]"), code(&["--strict"], "[a.test]")), (0, 1));
    assert_eq!((code(&[], "['*']"), code(&["--ignore", "any-prot"], "{}")), (2, 2));
}

#[test]
fn wildcards_over_public_suffixes_and_shared_hosting_are_flagged() {
    let shared =
        "com co.uk github.io s3.amazonaws.com amazonaws.com us-east-1.amazonaws.com compute.amazonaws.com workers.dev";
    for (domains, flagged) in [(shared, true), ("pypi.org bbc.co.uk me.github.io corp internal.test", false)] {
        for domain in domains.split(' ') {
            assert_eq!(warns("shared-wildcard", &format!("target: '*.{domain}'")), flagged, "{domain}");
        }
    }
    assert!(!warns("shared-wildcard", "target: github.io"));
}

#[test]
fn a_resolver_is_flagged_only_if_https_to_it_is_open() {
    assert!(
        warns("doh-resolver", "target: '*.google.com'") && warns("doh-resolver", "target: 8.8.8.0/24, ports: [443]")
    );
    assert!(!warns("doh-resolver", "target: dns.google, ports: [80]"));
    let denied =
        "egress: [{action: deny, target: dns.google.com}, {action: allow, target: '*.google.com', ports: [443]}]";
    assert_eq!(codes(&[], denied), [""; 0]);
}

#[test]
fn a_metadata_address_is_flagged_only_if_it_is_opened() {
    assert!(warns("metadata-address", "target: 'fd00:ec2::254'"));
    assert!(warns("metadata-address", "target: a.test, within: [169.254.169.254]"));
    assert!(!warns("metadata-address", "target: 169.254.0.0/16") && !warns("metadata-address", "target: a.test"));
}

#[test]
fn an_ignore_comment_silences_a_warning_on_its_line_or_the_next_but_never_an_error() {
    let policy =
        "- a.test # egress-ignore: any-port\n- b.test\n# egress-ignore: dead-rule, any-port\n- '*.github.io'\n";
    assert_eq!(codes(&[], policy), ["any-port", "shared-wildcard"]);
    assert_eq!(codes(&["--ignore", "any-port,shared-wildcard"], policy), [""; 0]);
    assert_eq!(compile(&["-"], "- a.test\n- a.test # egress-ignore: duplicate-rule").stderr, "");
    assert_eq!(compile(&["-"], "- '*' # egress-ignore: invalid-value").code, 2);
}

#[test]
fn policies_that_cannot_be_compiled_together_get_a_warning() {
    assert_eq!(codes(&[], "name: a\n---\nname: a"), ["conflict"]);
}

/// Returns the path of the official SARIF schema, which the crate `serde-sarif` contains.
fn sarif_schema() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    let metadata =
        Run::of(cargo.args(["metadata", "--locked", "--format-version", "1"]).current_dir(root()), "").json();
    let package =
        metadata["packages"].as_array().unwrap().iter().find(|package| package["name"] == "serde-sarif").unwrap();
    PathBuf::from(package["manifest_path"].as_str().unwrap()).with_file_name("src/schema.json")
}

#[test]
fn sarif_is_valid_and_points_at_each_finding() {
    let policy =
        r#"{"description": "é", "allowList": ["a.test", "b.test"], "tests": [{"to": "c.test", "expect": "allow"}]}"#;
    let scratch = Scratch::with(&[("my policies/a.json", policy), ("clean.yaml", "{}")]);
    let run = scratch.run("check -o sarif .");
    let (found, clean, mut broken) = (run.json(), scratch.run("check -o sarif clean.yaml").json(), run.json());
    broken["runs"][0]["results"][0]["level"] = "fatal".into();
    assert_eq!(violations(&sarif_schema(), &[found.clone(), clean, broken]), [false, false, true]);

    let results = found["runs"][0]["results"].as_array().unwrap();
    assert_eq!((run.code, results.len()), (1, 3));
    for (result, (code, level, column)) in
        results.iter().zip([("any-port", "warning", 36), ("any-port", "warning", 46), ("failed-test", "error", 67)])
    {
        assert_eq!((&result["ruleId"], &result["level"]), (&json!(code), &json!(level)));
        let place = json!({"artifactLocation": {"uri": "my%20policies/a.json"}, "region": {"startLine": 1, "startColumn": column}});
        assert_eq!(result["locations"][0]["physicalLocation"], place);
    }
}

#[test]
fn two_policies_on_the_same_pods_get_a_warning() {
    for (other, code) in [("x", 1), ("y", 0)] {
        let policies = format!(
            "{{name: a, podSelector: {{app: x}}}}\n---\n{{name: b, tier: internet, podSelector: {{app: {other}}}}}"
        );
        let run = egress_tests::programs::compile(&["check", "--strict", "-"], policies);
        assert_eq!((run.code, run.stderr.contains("select the same pods")), (code, code == 1), "{run}");
    }
}
