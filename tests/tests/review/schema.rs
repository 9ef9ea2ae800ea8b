//! Tests the output of `schema` and `completions` with the real programs that read it.

use std::path::Path;
use std::process::Command;

use egress_tests::model::generate::Generator;
use egress_tests::programs::{Run, compile, root, tool};
use serde_json::{Value, json};

/// Returns whether each document violates a JSON Schema, according to Python's `jsonschema`. A document that is a
/// string is the path of a YAML file.
pub fn violations(schema: &Path, documents: &[Value]) -> Vec<bool> {
    let script = "
import json, sys, jsonschema, yaml
schema = json.load(open(sys.argv[1], encoding='utf-8'))
kind = jsonschema.validators.validator_for(schema)
kind.check_schema(schema)
load = lambda it: yaml.safe_load(open(it, encoding='utf-8')) if isinstance(it, str) else it
print(json.dumps([not kind(schema).is_valid(load(it)) for it in json.load(sys.stdin)]))";
    let run = Run::of(Command::new(tool("python3")).args(["-c", script]).arg(schema), json!(documents).to_string());
    serde_json::from_value(run.json()).unwrap()
}

const SCHEMA: &str = "schema/policy.schema.json";

#[test]
fn the_checked_in_schema_is_current() {
    let current = compile(&["schema"], "").success() == std::fs::read_to_string(root().join(SCHEMA)).unwrap();
    assert!(current, "run `cargo run -q -- schema > {SCHEMA}`");
}

#[test]
fn the_schema_accepts_every_example_and_random_policies() {
    let paths = root().join("examples").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let examples =
        paths.filter(|path| path.extension().is_some_and(|extension| extension != "txt")).map(|path| json!(path));
    let random = Generator::new(11).policies(50).into_iter().map(|policy| policy.json());
    let others = [
        json!({"mode": "allow-all", "egress": {"trafficRules": [{"name": "No mail", "action": "deny", "ports": [{"port": 25}]}]}}),
        json!(["a.test"]),
        json!({"decrypt": "all", "allowList": ["a.test"]}),
        json!({"allow_list": ["a.test"]}),
        json!({"default_action": "DENY", "$schema": "x"}),
    ];
    let documents: Vec<Value> = examples.chain(random).chain(others).collect();
    for (document, violates) in documents.iter().zip(violations(&root().join(SCHEMA), &documents)) {
        assert!(!violates, "{document}");
    }
}

#[test]
fn the_schema_and_the_compiler_both_reject_mistakes() {
    let documents = [
        json!({"egres": []}),
        json!({"name": "Not A Label"}),
        json!({"audit": "yes"}),
        json!({"decrypt": true}),
        json!({"egress": [{"action": "alow", "target": "a.test"}]}),
        json!({"egress": [{"action": "allow", "ports": []}]}),
        json!({"egress": [{"action": "allow", "ports": [65536]}]}),
        json!({"networkPolicy": {"egress": [{"host": "a.test"}]}}),
        json!({"mode": "block-all", "credentials": {"sources": []}}),
        json!({"tests": [{"to": "a.test"}]}),
        json!([{"target": "a.test"}]),
    ];
    for (document, violates) in documents.iter().zip(violations(&root().join(SCHEMA), &documents)) {
        assert!(violates && compile(&["-"], document.to_string()).code == 2, "{document}");
    }
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = compile(&["completions", "bash"], "").success();
    let complete = |words: &str, last: &str| {
        let ask = format!(
            "COMP_WORDS=({words} {last}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             $(complete -p egress-compile | sed 's/.*-F \\([^ ]*\\).*/\\1/') egress-compile {last} x; echo ${{COMPREPLY[@]}}"
        );
        Run::of(&mut Command::new(tool("bash")), format!("{script}\n{ask}")).success()
    };
    assert_eq!(complete("egress-compile", "expl"), "explain\n");
    assert_eq!(complete("egress-compile diff", "--fail"), "--fail-on\n");
    for shell in ["zsh", "fish", "powershell"] {
        assert!(compile(&["completions", shell], "").success().contains("fail-on"), "{shell}");
    }
}
