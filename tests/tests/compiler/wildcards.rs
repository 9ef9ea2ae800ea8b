//! Tests wildcards inside a label, and `depth`.

use egress_policy::{DomainPattern, PatternMap};
use egress_tests::model::generate::Generator;
use egress_tests::model::names;
use egress_tests::programs::{compile, compiled_policy};

use crate::formats::{refused, same};
use crate::verdicts::Verdicts;

fn allowing(rest: &str) -> String {
    format!("egress: [{{action: allow, {rest}}}]")
}

#[test]
fn a_wildcard_matches_any_characters_within_one_label() {
    Verdicts::of(&allowing("target: 'results*.blob.example'")).expect(
        "results.blob.example results-7.blob.example",
        "result.blob.example xresults.blob.example results.a.blob.example a.results.blob.example blob.example",
    );
    Verdicts::of(&allowing("target: '*.s3.*.cloud.example'")).expect(
        "b.s3.eu.cloud.example a.b.s3.eu.cloud.example s3.eu.cloud.example",
        "b.s3.cloud.example b.s3.eu.x.cloud.example b.s4.eu.cloud.example",
    );
    same(&allowing("target: 'API-*.BÜCHER.test.'"), &allowing("target: 'api-*.xn--bcher-kva.test'"));
}

#[test]
fn depth_one_is_exactly_one_label() {
    Verdicts::of(&allowing("target: '*.a.test', depth: 1")).expect("x.a.test", "a.test y.x.a.test");
    Verdicts::of(&allowing("target: '*.*.a.test', depth: 1")).expect("y.x.a.test", "x.a.test z.y.x.a.test");
    let deny_one_level =
        "egress: [{action: deny, target: '*.a.test', depth: 1}, {action: allow, target: '*.a.test', ports: [443]}]";
    Verdicts::of(deny_one_level).expect("a.test y.x.a.test", "x.a.test");
    assert_eq!(compile(&["check", "--strict", "-"], deny_one_level).code, 0);
    for rest in [
        "target: a.test, depth: 1",
        "target: 'x*.a.test', depth: 1",
        "target: '@pypi', depth: 1",
        "ports: [1], depth: 1",
    ] {
        refused(&allowing(rest), "`depth` is valid only for");
    }
    for depth in ["0", "2", "any", "null"] {
        refused(&allowing(&format!("target: '*.a.test', depth: {depth}")), "error[");
    }
}

#[test]
fn a_misplaced_wildcard_is_rejected_without_suggesting_a_wider_one() {
    for target in
        ["a*.test", "*a.test", "x.*.test", "x.a.t*", "*.*.test", "*.*", "a**b.x.test", "ü*.a.test", "x*..a.test"]
    {
        let run = compile(&["-"], allowing(&format!("target: '{target}'")));
        let help = run.stderr.split_once("help:").map_or("", |(_, help)| help);
        assert!(run.code == 2 && !help.is_empty() && !help.contains(".test") && !help.contains("example"), "{run}");
    }
}

#[test]
fn only_an_inner_wildcard_or_a_depth_needs_format_2() {
    for (rest, version) in [
        ("target: '*.a.test'", 1),
        ("target: '@pypi'", 1),
        ("target: 'x*.a.test'", 2),
        ("target: '*.a.test', depth: 1", 2),
    ] {
        assert!(compiled_policy(&[], &allowing(rest)).contains(&format!("\"formatVersion\": {version}")), "{rest}");
    }
}

#[test]
fn check_warns_if_anyone_could_register_a_matching_domain() {
    for (target, warns) in [
        ("results*.blob.core.windows.net", true),
        ("logs.s3.*.amazonaws.com", true),
        ("acme-*.github.io", true),
        ("acme*.co.uk", true),
        ("api-*.example.com", false),
        ("*.s3.*.example.com", false),
    ] {
        let run = compile(&["check", "-"], allowing(&format!("target: '{target}', ports: [443]")));
        assert_eq!(run.stderr.contains("shared-wildcard"), warns, "{run}");
    }
}

#[test]
fn a_gateway_never_forwards_a_port_to_a_wildcard_without_inspection() {
    let listeners = |target| Verdicts::of(&allowing(&format!("target: '{target}', ports: [22]"))).0.gateway_listeners();
    assert_eq!(listeners("git*.a.test")[&22], egress_policy::Listener::ByName);
    assert_ne!(listeners("git.a.test")[&22], egress_policy::Listener::ByName);
}

/// Returns a random pattern, both in the model's notation and as the product's type.
fn pattern(generator: &mut Generator) -> (String, DomainPattern) {
    let labels = ["a", "b", "ab", "*", "a*", "*a", "*b", "a*b", "*a*", "*b*", "a*a", "ab*", "*ba", "*a*b*"];
    let head: String = (0..generator.below(3)).map(|_| format!("{}.", generator.pick(&labels))).collect();
    let text = format!("{}{head}a.test", generator.pick(&["", "*."]));
    let parsed: DomainPattern = text.parse().unwrap();
    if parsed.wildcard && generator.below(3) == 0 {
        (text + names::DEPTH_ONE, parsed.at_depth_one())
    } else {
        (text, parsed)
    }
}

fn probes() -> Vec<String> {
    let labels = ["a", "b", "c", "aa", "ab", "ba", "aba", "acb", "bab", "abba"];
    let one = labels.map(|label| format!("{label}.a.test"));
    let two: Vec<String> = one.iter().flat_map(|rest| labels.map(|label| format!("{label}.{rest}"))).collect();
    let three = two.iter().map(|rest| format!("ab.{rest}"));
    three.chain(two.clone()).chain(one).chain(["a.test".to_owned()]).collect()
}

#[test]
fn the_index_finds_just_the_patterns_that_match() {
    let (mut generator, mut index) = (Generator::new(21), PatternMap::<Vec<usize>>::default());
    let patterns: Vec<_> = (0..300).map(|_| pattern(&mut generator)).collect();
    patterns.iter().enumerate().for_each(|(position, (_, pattern))| index.entry(pattern).push(position));
    for name in probes() {
        let mut found: Vec<usize> = index.matches(&name).flatten().copied().collect();
        found.sort_unstable();
        let expected: Vec<usize> =
            (0..patterns.len()).filter(|position| names::matches(&patterns[*position].0, &name, false)).collect();
        assert_eq!(found, expected, "{name}");
        for (text, pattern) in &patterns {
            assert_eq!(pattern.covers(&name, true), names::matches(text, &name, true), "{text} {name}");
        }
    }
}

#[test]
fn intersection_matches_exactly_the_shared_names_and_a_witness_represents_its_whole_pattern() {
    let (mut generator, probes, mut shared) = (Generator::new(22), probes(), 0);
    for _ in 0..400 {
        let ((a, first), (b, second)) = (pattern(&mut generator), pattern(&mut generator));
        let parts: Vec<String> = first.intersection(&second).unwrap().iter().map(DomainPattern::describe).collect();
        let is_covered = first.covers(&second.witness(), false);
        for name in &probes {
            let (in_a, in_b) = (names::matches(&a, name, false), names::matches(&b, name, false));
            assert_eq!(
                parts.iter().any(|part| names::matches(part, name, false)),
                in_a && in_b,
                "{a} {b} {name} {parts:?}"
            );
            assert!(in_a || !in_b || !is_covered, "{a} {b} {name}");
            shared += usize::from(in_a && in_b);
        }
    }
    assert!(shared > 1000, "{shared}");
}

fn with_credential(rules: &str, host: &str) -> String {
    format!("{{egress: [{rules}], credentials: [{{name: a, hosts: ['{host}'], headers: {{A: '{{{{.a}}}}'}}}}]}}")
}

#[test]
fn a_wildcard_host_gets_its_credential_if_any_of_its_domains_is_allowed() {
    let allow = "{action: allow, target: '*-eu.a.test', ports: [443]}";
    let policy = with_credential(allow, "api-*.a.test");
    assert_eq!(compile(&["check", "--strict", "-"], &policy).code, 0);
    let evaluator = Verdicts::of(&policy).0;
    let names = ["api-1-eu.a.test", "web-eu.a.test", "x.api-1-eu.a.test"];
    assert_eq!(names.map(|name| evaluator.credentials_for(name).count()), [1, 0, 0]);
    refused(&with_credential(allow, "*-us.a.test"), "which the policy blocks");
    let deny_one_level = format!("{{action: deny, target: 'api*.a.test'}}, {allow}");
    refused(&with_credential(&deny_one_level, "api-*.a.test"), "which the policy blocks");
}

#[test]
fn check_warns_if_a_third_party_could_get_a_credential() {
    for (host, warns) in [("acme-*.github.io", true), ("*.github.io", true), ("acme-1.github.io", false)] {
        let run = compile(&["check", "-"], with_credential("{action: allow, target: acme-1.github.io}", host));
        assert_eq!(run.stderr.contains("could be sent to a third party"), warns, "{run}");
    }
}

#[test]
fn a_rule_keeps_its_depth_and_its_requests_together() {
    let policy = allowing("target: '*.a.test', depth: 1, http: [{methods: [GET]}]");
    let written = r#"{"action":"allow","target":"*.a.test","depth":1,"ports":[80,443],"http":[{"methods":["GET"]}]}"#;
    assert!(compiled_policy(&[], &policy).contains(written));
    same(&policy, &format!("egress: [{written}]"));
    let explain = |method, url| compile(&["explain", "--method", method, "-", url], &policy);
    assert!(explain("GET", "https://x.a.test/").success().contains("allow *.a.test (depth 1) on 80, 443 for GET"));
    assert_eq!([explain("PUT", "https://x.a.test/").code, explain("GET", "https://y.x.a.test/").code], [1, 1]);
}
