//! Tests `explain` on several policies.

use egress_tests::programs::Scratch;

fn folder() -> Scratch {
    Scratch::with(&[
        ("policies/a.yaml", "{namespace: web, egress: [{action: allow, target: '*.a.test', ports: [443]}]}"),
        ("policies/b.yaml", "egress: [{action: allow, target: x.a.test, ports: [443], http: [{methods: [GET]}]}]"),
        ("policies/c.yaml", "{}"),
    ])
}

#[test]
fn the_policies_that_reach_a_destination_are_listed_with_their_rules() {
    let scratch = folder();
    assert_eq!(
        scratch.run("explain policies https://x.a.test/").success(),
        "allowed: x.a.test:443, by 2 of 3 policies\n  web/a  allow *.a.test on 443 (policies/a.yaml:1)\n  \
         b      allow x.a.test on 443 for GET (policies/b.yaml:1)\n"
    );
    assert!(scratch.run("explain policies https://x.a.test/ --method PUT").success().contains("by 1 of 3"));
    let run = scratch.run("explain policies b.test");
    assert_eq!((run.code, &*run.stdout), (1, "blocked: b.test:443, by all 3 policies\n"));
}

#[test]
fn json_has_the_verdict_of_each_policy_also_for_generated_files() {
    let scratch = folder();
    scratch.run("--out-dir generated policies").success();
    for folder in ["policies", "generated"] {
        let report = scratch.run(&format!("explain -o json {folder} y.a.test")).json();
        let policies = report["policies"].as_array().unwrap().iter();
        let verdicts: Vec<_> = policies.map(|entry| format!("{} {}", entry["policy"], entry["verdict"])).collect();
        assert_eq!(verdicts, [r#""web/a" "allow""#, r#""b" "deny""#, r#""c" "deny""#]);
        assert_eq!(report["verdict"], "allow");
    }
}

#[test]
fn a_policy_that_only_audits_is_listed_as_such() {
    let scratch = folder();
    scratch.write("policies/c.yaml", "audit: true");
    assert!(scratch.run("explain policies b.test").success().ends_with("allowed only because of `audit: true`\n"));
}

#[test]
fn an_invalid_policy_or_a_missing_destination_is_an_error() {
    let scratch = folder();
    let run = scratch.run("explain policies");
    assert!(run.code == 2 && run.stderr.contains("add a destination"), "{run}");
    scratch.write("policies/c.yaml", "tier: unknown");
    let run = scratch.run("explain policies x.a.test");
    assert_eq!((run.code, &*run.stdout), (2, ""));
}
