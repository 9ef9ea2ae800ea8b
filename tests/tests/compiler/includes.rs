//! Tests `include`: the order of the rules, the errors, and the limits.

use egress_tests::model::generate::Generator;
use egress_tests::model::{Policy, Rule};
use egress_tests::programs::{Run, Scratch, compile_in};
use serde_json::{Value, json};

#[track_caller]
fn assert_error(run: &Run, code: &str, texts: &[&str]) {
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(&format!("error[{code}]")), "{run}");
    texts.iter().for_each(|text| assert!(run.stderr.contains(text), "no `{text}` in {run}"));
}

/// Writes `rules` as a file that has some of them itself, and includes the rest from a random tree of files.
fn write_tree(scratch: &Scratch, path: &str, mut file: Value, rules: &[Rule], generator: &mut Generator) {
    let (own, mut rest) = rules.split_at(generator.below(rules.len() + 1).max(rules.len() / 3));
    file["egress"] = own.iter().map(Rule::json).collect();
    let mut include = Vec::new();
    while !rest.is_empty() {
        let (child, after) = rest.split_at(1 + generator.below(rest.len()));
        let relative = format!("{}/part.json", include.len());
        let folder = path.rsplit_once('/').unwrap().0;
        match child {
            [only] => scratch.write(&format!("{folder}/{relative}"), json!({"egress": [only.json()]}).to_string()),
            _ => write_tree(scratch, &format!("{folder}/{relative}"), json!({}), child, generator),
        }
        include.push(relative);
        rest = after;
    }
    file["include"] = include.into();
    scratch.write(path, file.to_string());
}

#[test]
fn policy_split_over_included_files_compiles_to_the_same_bytes() {
    let mut generator = Generator::new(23);
    let policies = generator.policies(150);
    let scratch = Scratch::with(&[("flat.yaml", &Policy::stream(&policies))]);
    let paths: Vec<String> = policies.iter().map(|policy| format!("{}/policy.json", policy.name)).collect();
    for (policy, path) in policies.iter().zip(&paths) {
        write_tree(&scratch, path, policy.json(), &policy.rules, &mut generator);
    }
    assert!(policies.iter().any(|policy| scratch.path().join(&policy.name).join("0/0/part.json").exists()));
    assert_eq!(scratch.run(&paths.join(" ")).success(), scratch.run("flat.yaml").success());
}

#[test]
fn credentials_tests_and_lists_are_included_and_a_file_reached_twice_is_added_once() {
    let scratch = Scratch::with(&[
        ("teams/a.yaml", "include: [../common/api.yaml, ../common/list.txt, ../common/./array.json]"),
        (
            "common/api.yaml",
            "description: The API\ninclude: [list.txt]\n\
             egress: [{action: allow, target: api.test, ports: [443], http: [{methods: [GET]}]}]\n\
             credentials: [{name: api, hosts: [api.test], headers: {Authorization: '{{.token}}'}}]\n\
             tests: [{to: 'https://api.test/', method: POST, expect: deny}, {to: c.test, expect: allow}]",
        ),
        ("common/list.txt", "b.test:443\n"),
        ("common/array.json", r#"["c.test:443"]"#),
    ]);
    let run = scratch.run("check --strict teams/a.yaml");
    assert_eq!((run.code, run.stderr.as_str()), (0, "1 policy: 2 tests passed, 0 failed, 0 warnings\n"));
    let explained = scratch.run("explain teams/a.yaml https://api.test/").success();
    assert!(explained.contains("(common/api.yaml:3)") && explained.contains("credential api"), "{explained}");
    let compiled = scratch.run("-o json teams/a.yaml").json()["items"][2]["data"]["policy.json"].clone();
    let compiled: Value = serde_json::from_str(compiled.as_str().unwrap()).unwrap();
    let targets: Vec<&Value> =
        compiled["policy"]["egress"].as_array().unwrap().iter().map(|rule| &rule["target"]).collect();
    assert_eq!(targets, ["api.test", "b.test", "c.test"]);
    assert_eq!(compiled["formatVersion"], 2, "an include needs no newer sidecar");
}

#[test]
fn error_names_the_included_file_and_its_line_once_for_all_policies() {
    let scratch = Scratch::with(&[
        ("teams/a.yaml", "include: [../common/base.yaml]"),
        ("teams/b/b.yaml", "include: [../../common/base.yaml]"),
        ("common/base.yaml", "egress:\n  - {action: allow, target: a.test}\n  - {action: alow, target: b.test}\n"),
    ]);
    let run = scratch.run("teams");
    assert_error(&run, "invalid-value", &["common/base.yaml:3:", "`include` of this file is at teams/a.yaml:1"]);
    assert!(run.stderr.matches("error[").count() == 1 && !run.stderr.contains("more"), "{run}");
}

#[test]
fn included_file_cannot_change_how_or_where_a_policy_applies() {
    let scratch = Scratch::with(&[("policy.yaml", "include: [common.yaml]")]);
    for line in ["tier: internet", "default_action: allow", "audit: true", "podSelector: {}", "mode: allow-all"] {
        scratch.write("common.yaml", format!("egress: []\n{line}"));
        assert_error(&scratch.run("policy.yaml"), "unknown-key", &["common.yaml:2:"]);
    }
}

#[test]
fn cycle_is_an_error_that_lists_its_files_even_through_a_link() {
    let scratch = Scratch::with(&[
        ("policy.yaml", "include: [a.yaml]"),
        ("a.yaml", "include: [b.yaml]"),
        ("b.yaml", "\ninclude: [link.yaml]"),
        ("itself.yaml", "include: [./itself.yaml]"),
    ]);
    std::os::unix::fs::symlink("a.yaml", scratch.path().join("link.yaml")).unwrap();
    assert_error(&scratch.run("policy.yaml"), "conflict", &["a.yaml -> b.yaml -> link.yaml", "b.yaml:2:"]);
    assert_error(&scratch.run("itself.yaml"), "conflict", &["itself.yaml -> itself.yaml"]);
}

#[test]
fn entry_must_name_one_readable_policy_file() {
    let scratch = Scratch::with(&[("secret", "hunter2"), ("folder.yaml/a.yaml", "{}"), ("empty.yaml", "# nothing")]);
    scratch.write("two.yaml", "{}\n---\n{}");
    nix::unistd::mkfifo(&scratch.path().join("pipe.yaml"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let absolute = scratch.path().join("folder.yaml/a.yaml");
    for (entry, code) in [
        ("missing.yaml", "io"),
        ("folder.yaml", "io"),
        ("pipe.yaml", "io"),
        ("secret", "invalid-value"),
        ("*.yaml", "invalid-value"),
        ("", "invalid-value"),
        ("https://a.test/a.yaml", "invalid-value"),
        (absolute.to_str().unwrap(), "invalid-value"),
        ("empty.yaml", "empty"),
        ("two.yaml", "unsupported"),
    ] {
        scratch.write("policy.yaml", format!("include: ['{entry}']"));
        let run = scratch.run("policy.yaml");
        assert_error(&run, code, &["policy.yaml:1"]);
        assert!(!run.stderr.contains("hunter2"), "{run}");
    }
}

#[test]
fn policy_that_is_not_a_file_cannot_include() {
    let scratch = Scratch::with(&[("common.yaml", "[a.test]")]);
    assert_error(&compile_in(scratch.path(), &["-"], "include: [common.yaml]"), "unsupported", &["read from a file"]);
    let options = egress_compile::Options::new("generic").unwrap();
    scratch.write("policy.yaml", "include: [common.yaml]");
    let path = scratch.path().join("policy.yaml");
    let as_text = egress_compile::Source::new(path.to_str().unwrap(), "include: [common.yaml]");
    assert!(egress_compile::compile(&as_text, &options).is_err());
    assert!(egress_compile::compile(&egress_compile::Source::open(&path).unwrap(), &options).is_ok());
}

#[test]
fn depth_number_and_total_size_of_included_files_are_limited() {
    let scratch = Scratch::with(&[("level-11.yaml", "[a.test]")]);
    for level in 0..11 {
        scratch.write(&format!("level-{level}.yaml"), format!("include: [level-{}.yaml]", level + 1));
    }
    scratch.run("level-1.yaml").success();
    assert_error(&scratch.run("level-0.yaml"), "limit", &["10 levels", "level-10.yaml:1"]);

    let including = |count: usize, text: &str| {
        let names: Vec<String> = (0..count).map(|index| format!("part-{index}.txt")).collect();
        names.iter().for_each(|name| scratch.write(name, text));
        scratch.write("policy.json", json!({"include": names}).to_string());
        scratch.run("policy.json")
    };
    including(256, "a.test").success();
    assert_error(&including(257, "a.test"), "limit", &["256 files"]);
    let six_mib = format!("#{}\n", "-".repeat(6 << 20));
    including(2, &six_mib).success();
    assert_error(&including(3, &six_mib), "limit", &["16 MiB in total"]);
    assert_error(&including(3, &"a.test\n".repeat(40_000)), "limit", &["100,000 rules"]);
}

#[test]
fn shared_rule_that_one_policy_does_not_need_is_no_warning_but_an_overridden_deny_is() {
    let scratch = Scratch::with(&[
        ("common.yaml", "egress: [{action: deny, target: x.b.test}, {action: allow, target: a.test, ports: [443]}]"),
        ("repeats.yaml", "{include: [common.yaml], egress: [{action: allow, target: a.test, ports: [443]}]}"),
        ("overrides.yaml", "{include: [common.yaml], egress: [{action: allow, target: '*.b.test', ports: [443]}]}"),
    ]);
    scratch.run("check --strict repeats.yaml").success();
    let run = scratch.run("check --strict overrides.yaml");
    assert!(run.code == 1 && run.stderr.contains("shadowed-rule") && run.stderr.contains("common.yaml:1"), "{run}");
    assert!(run.stderr.contains("[overrides.yaml:1:"), "{run}");
    for rule in [
        "{action: deny, target: a.test}",
        "{action: allow, target: x.b.test, ports: [443]} # egress-ignore: shadowed-rule",
    ] {
        scratch.write("overrides.yaml", format!("include: [common.yaml]\negress:\n  - {rule}"));
        scratch.run("check --strict overrides.yaml").success();
    }
}

#[test]
fn every_output_contains_the_included_rules_and_diff_sees_them_change() {
    let policy = "include: [../common.yaml]";
    let scratch = Scratch::with(&[("old/teams/a.yaml", policy), ("old/common.yaml", "['a.test:443']")]);
    scratch.write("new/teams/a.yaml", policy);
    scratch.write("new/common.yaml", "['a.test:443', 'added.test:443']");
    for command in ["", "compose", "compose --gateway", "shim", "shim -o csp", "explain"] {
        assert!(scratch.run(&format!("{command} new/teams/a.yaml")).success().contains("added.test"), "{command}");
    }
    let run = scratch.run("diff --fail-on widen old/teams new/teams");
    assert!(run.code == 1 && run.stdout.contains("added.test"), "{run}");
}

#[test]
fn learn_keeps_the_includes_unless_a_new_rule_would_then_override_an_included_deny() {
    let line = |host| json!({"timestampMs": 1, "decision": "allowed", "wouldBlock": true, "layer": "net", "host": host, "address": "198.51.100.1", "port": 443, "protocol": "tcp"});
    let scratch = Scratch::with(&[
        ("policy.yaml", "include: [common.yaml]"),
        ("common.yaml", "egress: [{action: deny, target: x.b.example.com}]"),
        ("audit.log", &format!("{}\n{}\n", line("y.b.example.com"), line("z.b.example.com"))),
    ]);
    for (flags, keeps_include) in [("", true), ("-o json", true), ("--wildcards", false)] {
        let learned = scratch.run(&format!("learn {flags} --policy policy.yaml audit.log")).success();
        assert_eq!(
            (learned.contains("common.yaml"), learned.contains("x.b.")),
            (keeps_include, !keeps_include),
            "{learned}"
        );
        scratch.write("next.yaml", learned);
        let code = |host| scratch.run(&format!("explain next.yaml {host}.b.example.com")).code;
        assert_eq!(["x", "y"].map(code), [1, 0]);
    }
}
