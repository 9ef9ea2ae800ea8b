//! Tests that `ctl policy` prints a file with which another run allows the same.

use egress_tests::lab::Lab;
use egress_tests::programs::compiled_policy;

use super::{LiveRun, assert_refused, ctl};

#[test]
fn printed_policy_has_the_flags_lists_grants_and_denies_in_their_order() {
    let lab = Lab::default();
    lab.write("shared.yaml", "egress: [{action: deny, target: no.shop.test}, {action: deny, target: yes.shop.test}]");
    lab.write("policy.yaml", "{wildcardApex: false, include: [shared.yaml]}");
    lab.write("lists/allow.always", "yes.shop.test:22\nflag.shop.test");
    lab.write("lists/deny.always", "listed.shop.test");
    let laptop = lab.laptop();
    let flags = "--policy-file policy.yaml --rules-dir lists --allow allowed.test --deny flag.shop.test";
    let mut first = LiveRun::start(&lab, &laptop, flags);
    for words in ["allow '*.shop.test:22'", "allow other.test:22 --for 1h", "deny '*.allowed.test'"] {
        ctl(&laptop, words).success();
    }
    let printed = ctl(&laptop, "policy");
    assert!(printed.stdout.contains("expires") && printed.stderr.is_empty(), "{printed}");
    lab.write("kept.json", &printed.stdout);
    let mut second = LiveRun::start(&lab, &laptop, "--policy-file kept.json");
    for run in [&mut first, &mut second] {
        assert_eq!(run.probe(&["a.shop.test 22", "yes.shop.test 22", "other.test 22"]), "open open open");
        let closed =
            ["no.shop.test 22", "flag.shop.test 22", "listed.shop.test 22", "allowed.test 22", "other.test 25"];
        assert_eq!(run.probe(&closed), ["closed"; 5].join(" "));
    }
}

#[test]
fn compiled_policy_keeps_its_guardrails() {
    let lab = Lab::default();
    let profile = lab.write("profile.yaml", "guardrails: {deny: [no.shop.test], ceiling: ['*.shop.test']}");
    lab.write("compiled.json", &compiled_policy(&["--profile", &profile], "['a.shop.test:22']"));
    let laptop = lab.laptop();
    let mut first = LiveRun::start(&lab, &laptop, "--policy-file compiled.json");
    ctl(&laptop, "allow '*.shop.test:22'").success();
    lab.write("kept.json", &ctl(&laptop, "policy").success());
    first.end();
    let mut second = LiveRun::start(&lab, &laptop, "--policy-file kept.json");
    assert_eq!(second.probe(&["b.shop.test 22", "no.shop.test 22"]), "open closed");
    assert_refused(&laptop, "allow other.test:22", "ceiling");
}

#[test]
fn denied_host_of_a_credential_leaves_a_policy_that_still_loads_and_no_secret_is_printed() {
    let lab = Lab::default();
    let credential = "{name: api, hosts: [allowed.test, other.test], headers: {Authorization: '{{.token}}'}}";
    lab.write("policy.yaml", &format!("credentials: [{credential}]"));
    let laptop = lab.laptop().with_setup("export TOKEN=s3cret-0123456789");
    let secret = "--credential api.token=TOKEN";
    let _first =
        LiveRun::start(&lab, &laptop, &format!("--policy-file policy.yaml --allow allowed.test,other.test {secret}"));
    ctl(&laptop, "deny other.test").success();
    let printed = ctl(&laptop, "policy");
    assert!(printed.stderr.contains("other.test is denied") && !printed.stdout.contains("s3cret"), "{printed}");
    assert!(printed.stdout.contains(r#""hosts":["allowed.test"]"#), "{printed}");
    lab.write("kept.json", &printed.stdout);
    let mut second = LiveRun::start(&lab, &laptop, &format!("--policy-file kept.json {secret}"));
    assert_eq!(second.probe(&["allowed.test 22", "other.test 22"]), "open closed");
}
