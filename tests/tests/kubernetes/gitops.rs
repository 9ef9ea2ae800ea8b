//! Runs the recipes in docs/guides/gitops.md, taken from the page itself, with the real kubectl and kustomize.

use std::fs;

use egress_tests::kubectl;
use egress_tests::programs::{Run, Scratch, compile, objects};
use egress_tests::recipes::{self, provide, shell};
use serde_json::Value;

use crate::pods::{inject, workload};

const POLICY: &str = include_str!("../../../examples/policy.json");

fn block(title: &str) -> String {
    recipes::block("gitops", title)
}

/// Builds a kustomization twice: with kubectl's plugin mechanism, and as a KRM function. The file `config` comes from
/// the page's code block of that name.
fn kustomize(config: &str, files: &[(&str, &str)]) -> [Run; 2] {
    let as_plugin = Scratch::with(&[files, &[(config, &block(config))]].concat());
    let function = block(config).replace("metadata:\n", &format!("metadata:{}", block("In metadata")));
    let as_function = Scratch::with(&[files, &[(config, &function)]].concat());
    provide(&as_function, "kustomize", "kustomize");
    [
        shell(&as_plugin, &(block("Install the plugin") + &block("Build"))),
        shell(&as_function, &block("Build with the function")),
    ]
}

fn sorted(mut objects: Vec<Value>) -> Vec<Value> {
    objects.sort_by_key(|object| format!("{} {}", object["kind"], object["metadata"]["name"]));
    objects
}

#[test]
fn recipe_fails_on_each_kind_of_drift() {
    let folder =
        Scratch::with(&[("profile.yaml", "preset: k3s"), ("policies/agent.json", POLICY), ("policies/b.yaml", "{}")]);
    let (generate, check) = (block("After each edit"), block("In CI"));
    let path = |name| folder.path().join(name);
    let edits: [&dyn Fn(); 5] = [
        &|| {},
        &|| fs::write(path("policies/b.yaml"), "tier: isolated").unwrap(),
        &|| fs::write(path("profile.yaml"), "preset: gke").unwrap(),
        &|| {
            let generated = fs::read_to_string(path("generated/egress-agent.yaml")).unwrap();
            fs::write(path("generated/egress-agent.yaml"), generated.replace("5432", "22")).unwrap();
        },
        &|| fs::remove_file(path("policies/b.yaml")).unwrap(),
    ];
    for edit in edits {
        edit();
        assert_eq!(shell(&folder, &check).code, 1);
        shell(&folder, &generate).success();
        shell(&folder, &check).success();
    }
    let built = kubectl::parse(&shell(&folder, "kubectl kustomize generated").success());
    assert_eq!(sorted(built), sorted(objects(&["--profile", "gke"], POLICY)));
}

#[test]
#[ignore = "needs kustomize"]
fn kustomize_transformer_produces_the_same_as_inject() {
    let workloads = ["deployment.yaml", "every-kind.yaml"].map(workload).join("---\n")
        + "---\napiVersion: v1\nkind: ConfigMap\nmetadata: {name: other}\ndata: {a: \"yes\", b: \"010\", c: \"x\\n\"}\n";
    let build = |workloads: &str| {
        let kustomization = block("kustomization.yaml");
        kustomize(
            "inject.yaml",
            &[("kustomization.yaml", &kustomization), ("policy.json", POLICY), ("deployment.yaml", workloads)],
        )
    };
    let plain =
        Scratch::with(&[("kustomization.yaml", "{namespace: sandbox, resources: [a.yaml]}"), ("a.yaml", &workloads)]);
    let expected = inject(&["--profile", "k3s"], &shell(&plain, "kubectl kustomize").success()).success();
    for run in build(&workloads) {
        let built = kubectl::parse(&run.success());
        assert_eq!(built.len(), 3 + 12);
        assert_eq!(sorted(built), sorted(kubectl::parse(&expected)));
    }
    for (line, expected) in [("hostNetwork: true", "with `hostNetwork`"), ("dnsPolicy: Default", "node's resolvers")] {
        for run in build(&format!("{}      {line}\n", workload("deployment.yaml"))) {
            assert!(run.code != 0 && run.stdout.is_empty() && run.stderr.contains(expected), "{run}");
        }
    }
}

#[test]
#[ignore = "needs kustomize"]
fn kustomize_generator_compiles_an_inline_policy() {
    let policy = "{name: builds, egress: [{action: allow, target: 198.51.100.0/24, ports: [443]}]}";
    for run in kustomize("compile.yaml", &[("kustomization.yaml", "generators: [compile.yaml]")]) {
        assert_eq!(sorted(kubectl::parse(&run.success())), sorted(objects(&[], policy)));
    }
}

#[test]
fn the_function_rejects_an_invalid_configuration() {
    let cases = [
        ("{}", "functionConfig"),
        ("{kind: Injet, spec: {policy: {}}}", "did you mean `Inject`"),
        ("{kind: Compile, spec: {policy: {}, image: a}}", "image"),
        ("{kind: Compile, spec: {}}", "policy"),
        ("{kind: Compile, spec: {policy: {}, ignore: [audit-mod]}}", "did you mean `audit-mode`"),
        ("{kind: Compile, spec: {policy: {audit: true}, strict: true}}", "error[audit-mode]"),
    ];
    for (config, expected) in cases {
        let run = compile(
            &["krm"],
            format!("{{apiVersion: config.kubernetes.io/v1, kind: ResourceList, items: [], functionConfig: {config}}}"),
        );
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(expected), "{run}");
    }
}
