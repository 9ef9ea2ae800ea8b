//! Tests where the rules of a run come from: `--deny`, a profile's domain sets, and generated manifests.

use egress_tests::lab::Lab;

use super::{assert_access, probe_script};

const PROFILE: &str = "sets: {shop: ['*.shop.test:443']}";
const POLICY: &str = "name: agent
egress: [{action: allow, target: '@shop'}, {action: allow, pods: {labels: {app: db}}, ports: [5432]}]";

#[test]
fn deny_comes_before_the_policy_the_allow_flag_and_the_always_list() {
    let lab = Lab::default();
    lab.write("profile.yaml", PROFILE);
    lab.write("policy.yaml", "[allowed.test, '@shop', 203.0.113.0/24]");
    lab.write("lists/allow.always", "other.test\n203.0.113.9");
    let flags = "--profile profile.yaml --policy-file policy.yaml --rules-dir lists --allow blocked.test";
    let denies = "--deny allowed.test --deny other.test --deny blocked.test --deny @shop --deny 203.0.113.9:22";
    let denied = ["allowed.test 22", "other.test 22", "blocked.test 22", "a.shop.test 443", "203.0.113.9 22"];
    assert_access(&lab.laptop(), flags, &denied, &[]);
    assert_access(&lab.laptop(), &format!("{flags} {denies}"), &["203.0.113.9 25"], &denied);
    let run = lab.laptop().run("--audit --deny other.test", &probe_script(&["other.test 22"]));
    assert!(run.stderr.ends_with("egress-sidecar blocked:\n  other.test  (deny other.test)\n"), "{run}");
}

#[test]
fn deny_that_cannot_be_enforced_as_written_is_refused() {
    let lab = Lab::default();
    for entry in ["other.test:22", "other.test/path", "@unknown", "''"] {
        let run = lab.laptop().run(&format!("--deny {entry}"), "echo started");
        assert!(run.code == 125 && run.stdout.is_empty() && run.stderr.contains("--deny `"), "{run}");
    }
}

#[test]
fn policy_works_with_its_profile_and_in_every_generated_form() {
    let lab = Lab::default();
    lab.write("profile.yaml", PROFILE);
    lab.write("policy.yaml", POLICY);
    lab.write("gateway.yaml", &format!("{POLICY}\nlayout: gateway\ngateway: {{address: 10.43.0.200}}"));
    let generate = "compile='egress-compile --profile profile.yaml -n sandbox'
        $compile policy.yaml >stream.yaml; $compile -o json policy.yaml >list.json; $compile gateway.yaml >gateway.out
        $compile --out-dir yaml policy.yaml; $compile -o json --out-dir json policy.yaml";
    lab.laptop().shell(generate).success();
    let sources = ["policy.yaml --profile profile.yaml", "stream.yaml", "list.json", "gateway.out", "yaml", "json"];
    for source in sources.into_iter().chain(["yaml/egress-agent.sandbox.yaml"]) {
        let script = probe_script(&["a.shop.test 443", "allowed.test 22", "a.shop.test 22", "10.42.1.5 5432"]);
        let run = lab.laptop().run(&format!("--policy-file {source} --allow allowed.test:22"), &script);
        let outcomes: Vec<&str> = run.stdout.lines().filter_map(|line| line.rsplit(' ').next()).collect();
        assert_eq!(outcomes, ["open", "open", "closed", "closed"], "{source}: {run}");
        assert!(["ConfigMap", "tier", "NetworkPolic"].iter().all(|word| !run.stderr.contains(word)), "{source}: {run}");
    }
    let without_profile = lab.laptop().run("--policy-file policy.yaml", "true");
    assert!(without_profile.code == 125 && without_profile.stderr.contains("@shop"), "{without_profile}");
}

#[test]
fn generated_output_with_several_policies_or_none_is_refused() {
    let lab = Lab::default();
    lab.write("two.yaml", "name: a\n---\nname: b");
    lab.laptop()
        .shell("egress-compile two.yaml >stream.yaml; egress-compile --out-dir two two.yaml; mkdir none")
        .success();
    for (source, error) in [("stream.yaml", "2 policies"), ("two", "2 policies"), ("none", "is a folder")] {
        let run = lab.laptop().run(&format!("--policy-file {source}"), "echo started");
        assert!(run.code == 125 && run.stdout.is_empty() && run.stderr.contains(error), "{run}");
    }
}
