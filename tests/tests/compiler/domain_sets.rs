//! Tests domain sets such as `@pypi`: the built-in ones, those of a profile, and the `sets` command.

use egress_tests::programs::{Scratch, compile};
use serde_json::json;

use crate::formats::{refused, same};
use crate::verdicts::Verdicts;

fn pypi_rules(rest: &str) -> String {
    format!("egress: [{{target: pypi.org, {rest}}}, {{target: files.pythonhosted.org, {rest}}}]")
}

#[test]
fn a_set_expands_to_its_domains_with_the_other_keys_of_its_rule() {
    same("egress: [{action: allow, target: '@PyPI'}]", &pypi_rules("action: allow, ports: [443]"));
    same("egress: [{action: deny, target: '@pypi'}]", &pypi_rules("action: deny"));
    let rest = "action: allow, ports: [8443], within: [10.20.0.0/16], inspect: false";
    same(&format!("egress: [{{target: '@pypi', {rest}}}]"), &pypi_rules(rest));
}

#[test]
fn a_set_keeps_its_position_and_denying_one_member_gets_no_warning() {
    let with_one_denied = "egress: [{action: deny, target: api.github.com}, {action: allow, target: '@github'}]";
    Verdicts::of(with_one_denied).expect("github.com codeload.github.com", "api.github.com github.com:22");
    assert_eq!(compile(&["check", "--strict", "-"], with_one_denied).code, 0);
    let twice = compile(&["check", "-"], "['@github', '@github']");
    assert_eq!(twice.stderr.matches("warning[duplicate-rule]").count(), 1, "{twice}");
    assert!(
        compile(&["explain", "-", "pypi.org"], "['@pypi']").success().contains("allow pypi.org on 443, from @pypi")
    );
}

#[test]
fn an_unknown_or_misplaced_set_is_refused() {
    refused("egress: [{action: deny, target: '@pipy'}]", "unknown set `@pipy`");
    refused("['@githib']", "did you mean `@github`?");
    refused("['@']", "is not a valid name for a domain set");
    refused("egress:\n- action: allow\n  target: @pypi\n", "put a domain set in quotes");
    refused("egress: [{action: deny, target: '@pypi', ports: [443]}]", "a deny rule for a domain cannot have `ports`");
    refused("{mode: block-all, egress: {allowedDomains: ['@pypi']}}", "error[invalid-value]");
}

#[test]
fn every_built_in_set_is_listed_and_passes_a_strict_check() {
    let expected = "alpine anthropic claude-code codex copilot crates debian dockerhub gemini-cli ghcr github go go-storage \
        huggingface maven npm openai pypi rubygems ubuntu";
    let sets = compile(&["sets", "-o", "json"], "").json();
    assert_eq!(sets.as_object().unwrap().keys().collect::<Vec<_>>(), expected.split(' ').collect::<Vec<_>>());
    let all: Vec<String> = expected.split(' ').map(|name| format!("@{name}")).collect();
    for set in &all {
        assert_eq!(compile(&["check", "--strict", "-"], json!([set]).to_string()).code, 0, "{set}");
    }
    // Some sets share domains, so they are also checked together.
    let together = ["@anthropic", "@claude-code", "@openai", "@codex", "@copilot", "@github", "@go", "@go-storage"];
    assert_eq!(compile(&["check", "--strict", "-"], json!(together).to_string()).code, 0);
    assert_eq!(compile(&["sets"], "").success().lines().count(), all.len());
    assert_eq!(compile(&["sets", "@pypi"], "").success(), "pypi.org                443\nfiles.pythonhosted.org  443\n");
    assert_eq!(compile(&["sets", "pip"], "").code, 2);
}

#[test]
fn a_profile_adds_and_replaces_sets() {
    let profile = "sets:
  pypi: ['mirror.test:8443']
  npm: ['@npm', 'https://npm.test']
  '@corp': ['git.test:22, git.test:443', {target: '*.corp.test', depth: 1, ports: [443]}]";
    let scratch = Scratch::with(&[("p.yaml", profile), ("a.txt", "@pypi @npm @corp")]);
    let code = |to: &str| scratch.run(&format!("explain --profile p.yaml a.txt {to}")).code;
    assert_eq!(
        ["mirror.test:8443", "registry.npmjs.org", "npm.test", "git.test:22", "git.test", "x.corp.test"].map(code),
        [0; 6]
    );
    assert_eq!(["pypi.org", "mirror.test", "corp.test", "y.x.corp.test"].map(code), [1; 4]);
    let corp =
        json!([{"target": "git.test", "ports": [22, 443]}, {"target": "*.corp.test", "depth": 1, "ports": [443]}]);
    assert_eq!(scratch.run("sets --profile p.yaml -o json corp").json(), corp);
    for bad in [
        "sets: {a: []}",
        "sets: {a: [198.51.100.7]}",
        "sets: {a: ['@b']}",
        "sets: {'a b': [a.test]}",
        "sets: {a: }",
        "tiers: {t: {egress: [{action: allow, target: '@pypi'}]}}",
    ] {
        scratch.write("p.yaml", bad);
        assert_eq!(scratch.run("sets --profile p.yaml").code, 2, "{bad}");
    }
}

#[test]
fn a_profiles_own_set_has_nothing_of_the_built_in_set_with_its_name() {
    let profile = "sets: {codex: ['llm.test:443'], go-storage: ['storage.test:443'], all: ['@codex', '@go-storage']}";
    let scratch = Scratch::with(&[("p.yaml", profile), ("a.txt", "@codex")]);
    assert_eq!(scratch.run("sets --profile p.yaml all").success(), "llm.test      443\nstorage.test  443\n");
    let offers_set = |flags: &str| {
        scratch.run(&format!("explain {flags} a.txt storage.googleapis.com")).stdout.contains("@go-storage")
    };
    assert_eq!(["--profile p.yaml", "--profile generic"].map(offers_set), [false, true]);
}

#[test]
fn a_request_rule_applies_to_each_domain_of_its_set() {
    same(
        "egress: [{action: allow, target: '@pypi', http: [{methods: [GET]}]}]",
        &pypi_rules("action: allow, ports: [443], http: [{methods: [GET]}]"),
    );
    same(
        "egress: [{action: deny, target: '@pypi', http: [{methods: [POST]}]}]",
        &pypi_rules("action: deny, http: [{methods: [POST]}]"),
    );
}

#[test]
fn a_request_rule_takes_the_tcp_ports_of_its_set() {
    let profile = "sets: {corp: ['mirror.test:8443', 'mirror.test:8443/udp', any.test], time: ['ntp.test:123/udp']}";
    let run = |rules: &str, command: &str| {
        let policy = format!("egress: [{rules}]");
        Scratch::with(&[("p.yaml", profile), ("a.yaml", &policy)]).run(&format!("{command} --profile p.yaml"))
    };
    let passes = |rules, request: &str| run(rules, &format!("explain a.yaml {request}")).code == 0;
    let reads = "{action: allow, target: '@corp', http: [{methods: [GET]}]}";
    let no_posts = "{action: deny, target: '@corp', http: [{methods: [POST]}]}, {action: allow, target: '@corp'}";
    for (rules, url) in
        [reads, no_posts].into_iter().flat_map(|rules| [(rules, "mirror.test:8443"), (rules, "any.test")])
    {
        assert!(passes(rules, &format!("--method GET https://{url}/")), "{rules} {url}");
        assert!(!passes(rules, &format!("--method POST https://{url}/")), "{rules} {url}");
    }
    assert_eq!(["mirror.test:443", "mirror.test:8443/udp", "any.test:22"].map(|to| passes(reads, to)), [false; 3]);
    let own_ports = "{action: allow, target: '@corp', ports: [9443], http: [{}]}";
    assert_eq!(["mirror.test:9443", "mirror.test:8443"].map(|to| passes(own_ports, to)), [true, false]);
    let no_tcp = run("{action: allow, target: '@time', http: [{}]}", "check a.yaml");
    assert!(no_tcp.code == 2 && no_tcp.stderr.contains("`ntp.test` has no TCP port"), "{no_tcp}");
}

#[test]
fn a_credential_cannot_use_a_set() {
    let policy = "{egress: [{action: allow, target: '@github'}], credentials: [{name: a, hosts: ['@github'], headers: {A: '{{.a}}'}}]}";
    refused(policy, "`egress-compile sets github`");
}
