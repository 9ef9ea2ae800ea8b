//! The recipes of docs/gitops.md, taken from the page itself and run with real kubectl.

use std::fs;
use std::path::Path;
use std::process::Command;

use egress_tests::kubectl;
use egress_tests::programs::{Run, built, compile, objects, root, tool};
use serde_json::Value;
use tempfile::TempDir;

use crate::pods::{inject, workload};

const POLICY: &str = include_str!("../../../examples/policy.json");

/// The page's code block that starts with this comment.
fn block(title: &str) -> String {
    let page = fs::read_to_string(root().join("docs/gitops.md")).unwrap();
    let start = page.find(&format!("\n# {title}\n")).unwrap_or_else(|| panic!("the page has no block `{title}`"));
    page[start..].split("```").next().unwrap().to_owned()
}

fn repository(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    folder
}

fn shell(folder: &Path, script: &str) -> Run {
    let programs = [built("egress-compile"), tool("kubectl")];
    let ours = programs.iter().filter_map(|program| program.parent());
    let path =
        std::env::join_paths([&*folder.join("bin")].into_iter().chain(ours).chain(["/usr/bin", "/bin"].map(Path::new)));
    let mut command = Command::new("/bin/sh");
    command.env_clear().env("PATH", path.unwrap()).env("HOME", folder).env("KUBECONFIG", "/dev/null");
    Run::of(command.args(["-ec", script]).current_dir(folder), "")
}

/// Builds a kustomization, one of whose files is the page's block `config`, with the plugin and with the function.
fn kustomize(config: &str, files: &[(&str, &str)]) -> [Run; 2] {
    let as_plugin = repository(&[files, &[(config, &block(config))]].concat());
    // kubectl runs no exec function, but it hands a container function the same ResourceList.
    let annotated = "metadata:\n  annotations: {config.kubernetes.io/function: 'container: {image: stand-in}'}\n";
    let (function, docker) = (block(config).replace("metadata:\n", annotated), "#!/bin/sh\nexec egress-compile\n");
    let as_function = repository(&[files, &[(config, &function), ("bin/docker", docker)]].concat());
    [
        shell(as_plugin.path(), &(block("Install the plugin") + &block("Build"))),
        shell(as_function.path(), &("chmod +x bin/docker".to_owned() + &block("Build"))),
    ]
}

fn sorted(mut objects: Vec<Value>) -> Vec<Value> {
    objects.sort_by_key(|object| format!("{} {}", object["kind"], object["metadata"]["name"]));
    objects
}

#[test]
fn recipe_fails_on_each_kind_of_drift() {
    let folder =
        repository(&[("profile.yaml", "preset: k3s"), ("policies/agent.json", POLICY), ("policies/b.yaml", "{}")]);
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
        assert_eq!(shell(folder.path(), &check).code, 1);
        shell(folder.path(), &generate).success();
        shell(folder.path(), &check).success();
    }
    let built = kubectl::parse(&shell(folder.path(), "kubectl kustomize generated").success());
    assert_eq!(sorted(built), sorted(objects(&["--profile", "gke"], POLICY)));
}

#[test]
fn kustomize_transformer_gives_what_inject_gives() {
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
        repository(&[("kustomization.yaml", "{namespace: sandbox, resources: [a.yaml]}"), ("a.yaml", &workloads)]);
    let expected = inject(&["--profile", "k3s"], &shell(plain.path(), "kubectl kustomize").success()).success();
    for run in build(&workloads) {
        let built = kubectl::parse(&run.success());
        assert_eq!(built.len(), 3 + 12);
        assert_eq!(sorted(built), sorted(kubectl::parse(&expected)));
    }
    for run in build(&(workload("deployment.yaml") + "      hostNetwork: true\n")) {
        assert!(run.code != 0 && run.stdout.is_empty() && run.stderr.contains("with `hostNetwork`"), "{run}");
    }
}

#[test]
fn kustomize_generator_compiles_a_policy_written_in_place() {
    let policy = "{name: builds, egress: [{action: allow, target: 198.51.100.0/24, ports: [443]}]}";
    for run in kustomize("compile.yaml", &[("kustomization.yaml", "generators: [compile.yaml]")]) {
        assert_eq!(sorted(kubectl::parse(&run.success())), sorted(objects(&[], policy)));
    }
}

#[test]
fn function_refuses_a_configuration_that_it_does_not_know() {
    let cases = [
        ("{}", "functionConfig"),
        ("{kind: Injet, spec: {policy: {}}}", "did you mean `Inject`"),
        ("{kind: Compile, spec: {policy: {}, image: a}}", "image"),
        ("{kind: Compile, spec: {}}", "policy"),
    ];
    for (config, words) in cases {
        let run = compile(
            &["krm"],
            format!("{{apiVersion: config.kubernetes.io/v1, kind: ResourceList, items: [], functionConfig: {config}}}"),
        );
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(words), "{run}");
    }
}

/// Helm is not at hand, so this plays its part: the page's arguments, and a chart's output on standard input.
#[test]
fn post_renderer_takes_what_helm_sends() {
    let chart = format!(
        "---\n# Source: a/templates/empty.yaml\n---\n# Source: a/templates/deployment.yaml\n{}",
        workload("deployment.yaml")
    );
    let folder = repository(&[("policy.json", POLICY), ("chart.yaml", &chart)]);
    let helm_3 = block("Helm 3");
    let arguments: Vec<&str> =
        helm_3.split_whitespace().filter_map(|word| word.strip_prefix("--post-renderer-args=")).collect();
    let output = shell(folder.path(), &format!("egress-compile {} <chart.yaml", arguments.join(" "))).success();
    assert_eq!(kubectl::parse(&output), kubectl::parse(&inject(&[], &workload("deployment.yaml")).success()));
}
