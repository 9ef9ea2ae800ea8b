//! Tests `run` with a profile and with included files.

use egress_tests::lab::Lab;
use egress_tests::programs::{compile, compiled_policy};

use super::assert_access;

const PROFILE: &str = "sets: {shop: ['*.shop.test:443']}
guardrails:
  deny: [no.shop.test, 203.0.113.1]
  ceiling: ['@shop', allowed.test, '203.0.113.0/28:22']
  forbid: [any-port]";

/// Returns the ways to give `run` the guardrails: with the profile itself, or with what was compiled under it.
fn guarded_flags(lab: &Lab) -> [&'static str; 3] {
    let profile = lab.write("profile.yaml", PROFILE);
    lab.write("shared.yaml", "['@shop']");
    lab.write("policy.yaml", "include: [shared.yaml]");
    lab.write("compiled.json", &compiled_policy(&["--profile", &profile], "['@shop']"));
    lab.write("manifests.yaml", &compile(&["--profile", &profile, "-"], "['@shop']").success());
    ["--profile profile.yaml --policy-file policy.yaml", "--policy-file compiled.json", "--policy-file manifests.yaml"]
}

#[test]
fn flags_add_up_to_the_ceiling_and_never_lift_a_deny() {
    let lab = Lab::default();
    for flags in guarded_flags(&lab) {
        let flags = format!("{flags} --allow no.shop.test:443 --allow 203.0.113.0/28:22");
        let closed = ["no.shop.test 443", "203.0.113.1 22", "other.test 443"];
        assert_access(&lab.laptop(), &flags, &["a.shop.test 443", "203.0.113.2 22"], &closed);
    }
}

#[test]
fn flag_that_exceeds_a_guardrail_is_refused_before_the_command_starts() {
    let lab = Lab::default();
    lab.write("lists/allow.always", "other.test:443");
    for guarded in guarded_flags(&lab) {
        for (flags, error) in [
            ("--allow other.test:443", "error[guardrail]"),
            ("--allow 203.0.113.2:443", "error[guardrail]"),
            ("--audit", "error[guardrail]"),
            ("--rules-dir lists", "error[guardrail]"),
            ("--allow allowed.test", "error[any-port]"),
        ] {
            let run = lab.laptop().run(&format!("{guarded} {flags}"), "echo started");
            assert!(run.code == 125 && run.stdout.is_empty() && run.stderr.contains(error), "{flags}: {run}");
        }
    }
}

#[test]
fn summary_suggests_only_flags_that_the_guardrails_accept() {
    let lab = Lab::default();
    for flags in guarded_flags(&lab) {
        let run = lab.laptop().run(flags, "getent hosts allowed.test other.test no.shop.test || true");
        let suggested: Vec<&str> = run.stderr.lines().filter_map(|line| line.get(line.find("--allow")?..)).collect();
        assert_eq!(suggested, ["--allow allowed.test:443"], "{run}");
        assert_access(&lab.laptop(), &format!("{flags} {}", suggested[0]), &["allowed.test 443"], &[]);
    }
}
