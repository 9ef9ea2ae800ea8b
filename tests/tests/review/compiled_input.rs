//! Tests `diff` and `explain` on compiled policies, on ConfigMaps, and on what `--out-dir` wrote.

use egress_tests::model::generate::Generator;
use egress_tests::model::{Policy, clusters};
use egress_tests::programs::{Scratch, compile, compile_in, compiled_policy, objects, root};
use serde_json::json;

const UNCHANGED: &str = "No change in what can be reached.\n";
const POLICY: &str =
    "{name: agent, egress: [{action: allow, target: a.test, ports: [443], owner: web, expires: 9000-01-01}]}";

#[test]
fn each_example_equals_its_own_compiled_form() {
    for entry in root().join("examples").read_dir().unwrap() {
        let path = entry.unwrap().path();
        let Some(file) = path.to_str().filter(|_| path.is_file()) else { continue };
        for format in ["yaml", "json"] {
            let output = compile(&["--profile", "k3s", "-o", format, file], "").success();
            assert_eq!(compile(&["diff", "--profile", "k3s", file, "-"], output).success(), UNCHANGED, "{file}");
        }
    }
}

#[test]
fn random_policies_equal_what_out_dir_wrote() {
    let mut generator = Generator::new(31);
    for (cluster, format) in clusters().iter().zip(["yaml", "json"].into_iter().cycle()) {
        let scratch = Scratch::with(&[
            ("p.yaml", cluster.profile),
            ("policies/all.yaml", &Policy::stream(&generator.policies(10))),
        ]);
        scratch.run(&format!("--profile p.yaml -o {format} --out-dir policies/generated policies")).success();
        assert_eq!(scratch.run("diff --profile p.yaml policies/generated policies").success(), UNCHANGED);
    }
}

#[test]
fn the_files_of_earlier_releases_equal_their_sources() {
    let run = |arguments: &str| compile_in(&root().join("tests/stored"), &arguments.split(' ').collect::<Vec<_>>(), "");
    for arguments in [
        "diff --profile profile-0.1.0.yaml manifests-0.1.0.yaml policy-0.1.0.yaml",
        "diff --profile profile-0.2.0.yaml compiled-format-2.json policy-0.2.0.yaml",
    ] {
        assert_eq!(run(arguments).success(), UNCHANGED, "{arguments}");
    }
    let reaches = |to| run(&format!("explain compiled-format-1.json {to}")).code;
    assert_eq!([reaches("y.allowed.test"), reaches("x.allowed.test")], [0, 1]);
    assert!(run("explain injected-gateway-address-0.2.0.yaml").success().contains("gateway layout"));
}

#[test]
fn each_compiled_form_can_be_compared_and_explained() {
    let (compiled, config_map) = (compiled_policy(&[], POLICY), objects(&[], POLICY).remove(2));
    assert!(compiled.contains("\"formatVersion\": 3"));
    let list = json!({"apiVersion": "v1", "kind": "List", "items": [config_map]});
    for form in [compiled, config_map.to_string(), list.to_string()] {
        let scratch =
            Scratch::with(&[("form", &form), ("p.yaml", POLICY), ("wider.yaml", &POLICY.replace("443", "22, 443"))]);
        assert_eq!(scratch.run("diff form p.yaml").success(), UNCHANGED);
        assert_eq!(
            scratch.run("diff form wider.yaml").stdout,
            "agent is wider\n+ a.test  22  until 9000-01-01, owner web\n"
        );
        assert_eq!([scratch.run("explain form a.test").code, scratch.run("explain form b.test").code], [0, 1]);
    }
}

#[test]
fn a_compiled_policy_keeps_the_tier_and_the_ranges_that_it_was_compiled_with() {
    let profile = "{protectedCidrs: [203.0.113.0/24], defaultTier: ci, tiers: {ci: {defaultAction: allow}}}";
    let scratch = Scratch::with(&[("profile.yaml", profile), ("p.yaml", "{}")]);
    scratch.write("out.yaml", scratch.run("--profile profile.yaml p.yaml").success());
    assert_eq!(["198.51.100.7", "203.0.113.7"].map(|to| scratch.run(&format!("explain out.yaml {to}")).code), [0, 1]);
    assert!(scratch.run("diff p.yaml out.yaml").stdout.starts_with("p is wider"));
}

#[test]
fn a_config_map_gives_its_namespace_to_the_policy() {
    let mut config_map = objects(&[], POLICY).remove(2);
    config_map["metadata"]["namespace"] = json!("sandbox");
    let scratch = Scratch::with(&[("live.json", &config_map.to_string()), ("p.yaml", POLICY)]);
    assert_eq!(scratch.run("diff -n sandbox live.json p.yaml").success(), UNCHANGED);
    let run = scratch.run("diff -n other live.json p.yaml");
    assert!(run.code == 2 && run.stderr.contains("contradicts the compiled policy"), "{run}");
}

#[test]
fn output_that_cannot_be_read_completely_is_an_error() {
    let output = compile(&["-"], POLICY).success();
    let mut edited = objects(&[], POLICY).remove(2);
    edited["data"]["policy.json"] = json!("[a.test]");
    for (text, words) in [
        (output.replace("\"formatVersion\": 3", "\"formatVersion\": 99"), "reads compiled policies up to format"),
        (format!("{output}---\n[b.test]\n"), "neither a compiled policy nor a Kubernetes object"),
        (format!("{output}---\n{edited}\n"), "is not a compiled policy"),
        (compile(&["tiers"], "").success(), "this is a NetworkPolicy"),
    ] {
        let run = Scratch::with(&[("out.yaml", &text), ("p.yaml", POLICY)]).run("diff out.yaml p.yaml");
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(words), "{words}: {run}");
    }
}
