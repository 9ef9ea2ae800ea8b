//! Tests `diff` and `explain` on patterns with an inner `*`, which can overlap without one containing the other.

use egress_tests::model::generate::Generator;
use egress_tests::model::{Model, Policy, Ports, Rule, RuleTarget, clusters};
use egress_tests::programs::{Run, Scratch, compile};
use serde_json::json;

use crate::diff_model::group_contains;

fn policy(generator: &mut Generator, name: String) -> Policy {
    let patterns = "a* *a *b a*b ab* *ba *a* *b* a*a ab *.a* a.* *.* *a.*b *";
    let patterns: Vec<String> =
        patterns.split(' ').map(|head| format!("{head}.a.test")).chain(["*.a.test (depth 1)".to_owned()]).collect();
    let mut rules = Vec::new();
    for _ in 0..generator.below(6) {
        let (allow, port) = (generator.below(3) > 0, generator.pick(&[80, 443]));
        let mut rule: Rule = generator.rule();
        (rule.allow, rule.ports) = (allow, Ports(if allow { vec![("tcp", port, port)] } else { Vec::new() }));
        rule.subject = RuleTarget::Name { pattern: generator.pick(&patterns), within: Vec::new() };
        rules.push(rule);
    }
    Policy { rules, tier: Some("isolated"), default_allow: None, audit: false, ..generator.policy(name) }
}

#[test]
fn a_domain_is_reported_exactly_if_it_gains_a_port() {
    let labels = ["a", "b", "c", "aa", "ab", "ba", "bb", "ac", "cb", "aba", "acb", "bab", "cabc", "abcba"];
    let one = labels.map(|label| format!("{label}.a.test"));
    let two = one.iter().flat_map(|rest| ["a", "ba", "c", "c.c"].map(|label| format!("{label}.{rest}")));
    let probes: Vec<String> = two.chain(one.clone()).chain(["a.test".to_owned()]).collect();

    let (mut generator, cluster, mut gains) = (Generator::new(26), &clusters()[0], 0);
    let [old, new] =
        [(); 2].map(|()| Vec::from_iter((0..150).map(|index| policy(&mut generator, format!("p{index}")))));
    let scratch = Scratch::with(&[("old.yaml", &Policy::stream(&old)), ("new.yaml", &Policy::stream(&new))]);
    let report = scratch.run("diff -o json old.yaml new.yaml").json();
    for (old, new) in old.iter().zip(&new) {
        let change = report["policies"]
            .as_array()
            .unwrap()
            .iter()
            .find(|change| change["policy"] == format!("sandbox/{}", old.name));
        let groups = change.map_or(&[][..], |change| change["reachable"]["names"].as_array().unwrap());
        for (name, port) in probes.iter().flat_map(|name| [(name, 80), (name, 443)]) {
            let [before, after] = [old, new].map(|policy| {
                let model = Model::new(cluster, policy);
                model.connects([192, 0, 2, 1].into(), ("tcp", port), &model.lookup(name))
            });
            let lists_port = |group: &serde_json::Value| {
                group["connections"][0]["ports"].as_array().is_some_and(|ports| ports.contains(&json!(port)))
            };
            let reported = groups.iter().any(|group| group_contains(group, name) && lists_port(group));
            assert_eq!(reported, after && !before, "{name}:{port}\n{}\n{}\n{groups:?}", old.json(), new.json());
            gains += usize::from(reported);
        }
    }
    assert!(gains > 1000, "{gains}");
}

#[test]
fn the_intersection_of_two_patterns_is_reported() {
    let (deny, allow) =
        ("{action: deny, target: '*-dev.a.test'}", "{action: allow, target: 'api*.a.test', ports: [443]}");
    let scratch = Scratch::with(&[
        ("old.yaml", &format!("egress: [{deny}, {allow}]")),
        ("new.yaml", &format!("egress: [{allow}, {deny}]")),
    ]);
    assert_eq!(scratch.run("diff old.yaml new.yaml").stdout, "new is wider\n+ api*-dev.a.test  443\n");
    assert!(scratch.run("explain old.yaml").stdout.contains("api*.a.test (except api*-dev.a.test)"));
    let one_label = "egress: [{action: allow, target: '*.a.test', depth: 1}]";
    assert!(compile(&["explain", "-"], one_label).success().contains("*.a.test (depth 1)"));
}

#[test]
fn thousands_of_wildcard_rules_under_one_domain_are_compared() {
    let list = |count| (0..count).map(|index| format!("s{index}-*.a.test:443\n")).collect::<String>();
    let scratch = Scratch::with(&[("old.txt", &list(10_000)), ("new.txt", &list(10_001))]);
    assert_eq!(scratch.run("diff old.txt new.txt").stdout, "new is wider\n+ s10000-*.a.test  443\n");
}

fn widening(old: &str, new: &str) -> Run {
    Scratch::with(&[("old.yaml", old), ("new.yaml", new)]).run("diff --fail-on widen old.yaml new.yaml")
}

#[test]
fn a_changed_request_in_the_intersection_of_two_patterns_is_reported() {
    let allow = "{action: allow, target: 'api*.a.test', ports: [443]}";
    for (denied, shared) in [("'*-dev.a.test'", "api*-dev.a.test"), ("'*.a.test', depth: 1", "api*.a.test")] {
        let deny = format!("{{action: deny, target: {denied}, http: [{{methods: [POST]}}]}}");
        let [strict, loose] = [format!("egress: [{deny}, {allow}]"), format!("egress: [{allow}, {deny}]")];
        let run = widening(&strict, &loose);
        assert!(run.code == 1 && run.stdout.contains(&format!("POST {shared}:443")), "{run}");
        assert_eq!([widening(&loose, &strict).code, widening(&strict, &strict).code], [0, 0]);
    }
}

#[test]
fn limiting_the_depth_of_a_request_deny_is_wider() {
    let policy = |depth| {
        format!(
            "egress: [{{action: deny, target: '*.a.test', {depth} http: [{{methods: [POST]}}]}}, {{action: allow, target: '*.x*.a.test', ports: [443]}}]"
        )
    };
    assert_eq!(
        [widening(&policy(""), &policy("depth: 1,")).code, widening(&policy("depth: 1,"), &policy("")).code],
        [1, 0]
    );
}

#[test]
fn sending_a_credential_to_an_overlapping_pattern_is_wider() {
    let policy = |hosts| {
        let allows =
            "{action: allow, target: '*-eu.a.test', ports: [443]}, {action: allow, target: b.test, ports: [443]}";
        format!("{{egress: [{allows}], credentials: [{{name: a, hosts: [{hosts}], headers: {{A: '{{{{.a}}}}'}}}}]}}")
    };
    let run = widening(&policy("b.test"), &policy("b.test, 'api*.a.test'"));
    assert!(run.code == 1 && run.stdout.contains("api*-eu.a.test:443"), "{run}");
}

#[test]
fn requests_with_too_many_overlapping_patterns_are_assumed_to_be_wider() {
    let deny = |letter| format!("{{action: deny, target: '*{letter}*.a.test', http: [{{methods: [POST]}}]}}, ");
    let policy = |denies: &str| format!("egress: [{}]", denies.chars().map(deny).collect::<String>());
    let run = widening(&policy("abcdefghij"), &policy("abcdefghi"));
    assert!(run.code == 1 && run.stdout.contains("too many to compare"), "{run}");
}
