//! Tests `inspect: false` on a rule, in the compiler and the review commands.

use egress_tests::programs::{Scratch, compile, compiled_policy};

const INSPECTED: &str = "{action: allow, target: '*.a.test', ports: [443]}";
const EXEMPT: &str = "{action: allow, target: ssh.a.test, ports: [443], inspect: false}";

fn policy(rules: &[&str]) -> String {
    format!("{{name: p, inspect: true, egress: [{}]}}", rules.join(", "))
}

#[test]
fn only_a_policy_with_an_exemption_has_format_2() {
    assert!(compiled_policy(&[], &policy(&[INSPECTED])).contains("\"formatVersion\": 1"));
    let text = compiled_policy(&[], &policy(&[INSPECTED, EXEMPT]));
    assert!(text.contains("\"formatVersion\": 2") && text.contains(r#""ports":[443],"inspect":false"#), "{text}");
}

#[test]
fn inspect_on_a_rule_is_an_error_except_as_false_on_a_domain_allow() {
    for (rule, message) in [
        ("{action: deny, target: a.test, inspect: false}", "valid only in an allow rule for a domain"),
        ("{action: allow, target: 198.51.100.1, inspect: false}", "valid only in an allow rule for a domain"),
        ("{action: allow, pods: {}, inspect: false}", "valid only in an allow rule for a domain"),
        ("{action: allow, target: a.test, inspect: true}", "cannot turn inspection on"),
        ("{action: allow, target: a.test, inspect: null}", "give it a value"),
    ] {
        let run = compile(&["-"], policy(&[rule]));
        assert!(run.code != 0 && run.stdout.is_empty() && run.stderr.contains(message), "{rule}: {run}");
    }
}

#[test]
fn an_exemption_is_not_redundant_when_an_inspected_rule_covers_it() {
    let twin = "{action: allow, target: ssh.a.test, ports: [443]}";
    assert_eq!(compile(&["-"], policy(&[INSPECTED, EXEMPT])).stderr, "");
    let warnings = compile(&["-"], policy(&[twin, EXEMPT])).stderr;
    assert!(warnings.contains("`allow ssh.a.test on 443` has no effect"), "{warnings}");
    assert_eq!(warnings.matches("has no effect").count(), 1, "{warnings}");
}

#[test]
fn explain_says_whether_the_sni_is_checked() {
    let scratch = Scratch::with(&[("p.yaml", &policy(&[INSPECTED, EXEMPT]))]);
    let checked = |name| scratch.run(&format!("explain p.yaml {name}")).success().contains("checks its SNI");
    assert_eq!([checked("www.a.test"), checked("ssh.a.test")], [true, false]);
}

#[test]
fn explain_does_not_claim_inspection_for_a_connection_that_default_allow_opens() {
    let scratch = Scratch::with(&[(
        "p.yaml",
        "{defaultAction: allow, inspect: true, egress: [{action: allow, target: a.test, ports: [443]}]}",
    )]);
    let explanation = scratch.run("explain p.yaml a.test").success();
    assert!(explanation.contains("allows the connection\n") && !explanation.contains("SNI"), "{explanation}");
}

#[test]
fn diff_reports_a_new_exemption_as_wider() {
    let diff = |old: &[&str], new: &[&str]| {
        Scratch::with(&[("old.yaml", &policy(old)), ("new.yaml", &policy(new))]).run("diff old.yaml new.yaml").stdout
    };
    assert_eq!(diff(&[INSPECTED], &[INSPECTED, EXEMPT]), "p is wider\n~ uninspected  none -> ssh.a.test on 443\n");
    assert_eq!(diff(&[INSPECTED, EXEMPT], &[INSPECTED]), "p is narrower\n~ uninspected  ssh.a.test on 443 -> none\n");
    assert_eq!(diff(&[INSPECTED, EXEMPT], &[EXEMPT, INSPECTED]), "No change in what can be reached.\n");
    let deny = "{action: deny, target: ssh.a.test}";
    assert!(diff(&[INSPECTED, deny, EXEMPT], &[INSPECTED, EXEMPT, deny]).starts_with("p is wider"));
}
