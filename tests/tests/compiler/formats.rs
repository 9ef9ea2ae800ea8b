//! Checks that every way to write a policy compiles to the same output as its plain form, and that a mistake produces
//! no output.

use egress_tests::programs::{Scratch, compile};

const PLAIN: &str =
    "defaultAction: deny\negress:\n  - {action: allow, target: a.test}\n  - {action: allow, target: 198.51.100.0/24}\n";

pub fn output(policy: impl AsRef<[u8]>) -> String {
    compile(&["-"], policy).success()
}

/// Asserts that two policies compile to the same output.
#[track_caller]
pub fn same(written: &str, plain: &str) {
    assert_eq!(output(written), output(plain), "{written}");
}

/// Asserts that a policy is rejected with this message, and that nothing is printed on standard output.
#[track_caller]
pub fn refused(policy: &str, message: &str) {
    let run = compile(&["-"], policy);
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(message), "{policy}\n{run}");
}

fn allowing(rest: &str) -> String {
    format!("egress: [{{action: allow, {rest}}}]")
}

#[test]
fn allowlists_allow_each_entry_and_deny_the_rest() {
    same(r#"["a.test", "198.51.100.0/24"]"#, PLAIN);
    same("allowList: [a.test, 198.51.100.0/24]", PLAIN);
    same("allow_list: [a.test, 198.51.100.0/24]", PLAIN);
    same("{tier: internet, allowList: []}", "{tier: internet, defaultAction: deny}");
    let scratch = Scratch::with(&[("default.TXT", "# Hosts\r\n\r\n  a.test  # why\r\n198.51.100.0/24")]);
    assert_eq!(scratch.run("default.TXT").success(), output(PLAIN));
}

#[test]
fn a_create_request_gives_its_policy_and_tier_and_nothing_else() {
    let request = r#"{"image": {"uri": "x"}, "name": "Not A Label", "egress_tier": "isolated", "networkPolicy":
        {"egress": [{"action": "allow", "target": "", "ports": [443]}, {"target": "198.51.100.7"}]}}"#;
    same(request, "{tier: isolated, egress: [{action: allow, ports: [443]}, {action: deny, target: 198.51.100.7}]}");
    same(r#"{"image": "x", "networkPolicy": null}"#, "{}");
    refused("{egress_teir: isolated, networkPolicy: {}}", "did you mean `egressTier`");
    same("{\n  // Offline.\n  \"egress_tier\": \"isolated\",\n  \"networkPolicy\": {}\n}", "tier: isolated");
    refused("{\n  // Offline.\n  egress_tier: isolated,\n  networkPolicy: {}\n}", "error[");
    refused("{egress_tier: isolated, networkPolicy: {tier: internet}}", "different tiers");
    refused("{defaultAction: deny, networkPolicy: {tier: internet}}", "no effect outside");
}

#[test]
fn sandbox0_reads_only_the_lists_of_its_mode() {
    let lists = "egress: {allowedDomains: [a.test], allowedCidrs: [198.51.100.0/24], deniedDomains: [b.test], deniedPorts: [25]}";
    same(&format!("mode: Block-All\n{lists}"), PLAIN);
    same(
        &format!("mode: allow-all\n{lists}"),
        "{defaultAction: allow, egress: [{action: deny, target: b.test}, {action: deny, ports: [25]}]}",
    );
    refused("egress: {allowedDomains: [a.test]}", "`mode` is missing");
}

#[test]
fn sandbox0_ports_restrict_the_targets_or_apply_to_every_address() {
    let plain = |rest| format!("defaultAction: deny\n{}", allowing(rest));
    let ports = "allowedPorts: [{port: 443, protocol: tcp}]";
    same(
        &format!("{{mode: block-all, egress: {{allowedDomains: [a.test], {ports}}}}}"),
        &plain("target: a.test, ports: [443]"),
    );
    same(&format!("{{mode: block-all, egress: {{allowedDomains: [], {ports}}}}}"), &plain("ports: [443]"));
}

#[test]
fn keys_may_be_snake_case_and_values_any_letter_case() {
    same(
        "{default_action: ' DENY ', egress_tier: Internet, pod_selector: {a: b}, wildcard_apex: false,
          egress: [{action: Allow, ports: [{port: 1, end_port: 9, protocol: UDP}]}]}",
        "{defaultAction: deny, tier: internet, podSelector: {a: b}, wildcardApex: false,
          egress: [{action: allow, ports: [1-9/udp]}]}",
    );
}

#[test]
fn encodings_and_line_endings_change_nothing() {
    let text = format!("description: café 🙂\n{PLAIN}").replace('\n', "\r\n");
    let utf16 =
        |bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    for bytes in [
        text.clone().into_bytes(),
        format!("\u{feff}{text}").into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        assert_eq!(output(bytes), output(PLAIN));
    }
    refused("tier: internet\n\0egress: [{action: deny, ports: [25]}]", "error[encoding]");
}

#[test]
fn json_may_use_tabs_and_every_escape() {
    same(
        "{\n\t\"description\":\"\\ud83d\\ude42\",\n\t\"egress\":[\n\t\t{\"action\":\t\"allow\",\"target\":\"198.51.100.0\\/24\"}\n\t]\n}",
        &allowing("target: 198.51.100.0/24"),
    );
}

#[test]
fn targets_are_normalized() {
    for (written, plain) in [
        ("PyPI.Org.", "pypi.org"),
        ("*.BÜCHER.test", "*.xn--bcher-kva.test"),
        ("_Srv.a.test", "_srv.a.test"),
        ("198.51.100.7/24", "198.51.100.0/24"),
        ("198.51.100.7/32", "198.51.100.7"),
        ("::ffff:198.51.100.0/120", "198.51.100.0/24"),
        ("2001:DB8:0::7", "2001:db8::7"),
    ] {
        same(&allowing(&format!("target: '{written}'")), &allowing(&format!("target: '{plain}'")));
    }
    same(&allowing("ports: ['443', '53/UDP', {port: 80}]"), &allowing("ports: [443, 53/udp, 80]"));
}

#[test]
fn a_mistyped_target_is_refused() {
    let long = "a".repeat(64) + ".test";
    let targets = "* *. **.a.test a*.test a.* .a.test a..test a.test/x [::1] [::1]:80 10.0.0 10.0.0.* 10.0.0.0/33 10.0.0.0/08 \
        10.0.0.1-10.0.0.9 0x7f.1 2130706433 ::ffff:10.0.0.0/8 fe80::1%eth0 a.test,b.test user@a.test *.10.0.0.1";
    for target in targets.split_whitespace().chain([long.as_str(), " "]) {
        refused(&allowing(&format!("target: '{target}', ports: [443]")), "error[invalid-value]");
    }
}

#[test]
fn a_blank_value_never_widens_a_rule() {
    for rest in [
        "target: a.test, ports: []",
        "target: a.test, ports: null",
        "target: null, ports: [443]",
        "target: a.test, within: []",
        "target: 10.0.0.0/8, except: null",
        "pods: null",
        "pods: {labels: null}",
        "pods: {labels: {app: null}}",
        "target: ''",
        "target: !not a.test",
    ] {
        refused(&allowing(rest), "error[");
    }
    refused("podSelector:", "error[wrong-type]");
    refused("podSelector: {matchLabels: {app: a}}", "plain map of labels");
}

#[test]
fn error_says_what_an_input_is_if_it_is_not_a_policy() {
    refused("", "contains no policy");
    refused("a.test\nb.test", "must end in `.txt`");
    refused("{apiVersion: v1, kind: Pod}", "Kubernetes object");
    refused(&egress_tests::programs::compiled_policy(&[], "{}"), "already compiled");
}

#[test]
fn error_explains_leftovers_from_copy_and_paste() {
    refused("```yaml\ntier: isolated\n```\n", "Markdown");
    refused("// Offline.\ntier: isolated\negress: []\n", "a comment starts with `#`");
    refused("tier:\u{a0}isolated\negress: []\n", "no-break spaces");
}

#[test]
fn aliases_are_expanded() {
    same(
        "egress: [{action: allow, target: a.test, ports: &web [80, 443]}, {action: allow, target: b.test, ports: *web}]",
        "egress: [{action: allow, target: a.test, ports: [80, 443]}, {action: allow, target: b.test, ports: [80, 443]}]",
    );
}

#[test]
fn empty_value_never_widens_a_rule_without_a_diagnostic() {
    refused(
        "mode: block-all\negress:\n  allowedDomains:\n  # - a.test\n  allowedPorts: [443]\n",
        "at every public IP address",
    );
    refused("mode: block-all\negress:\n  allowedDomains: [a.test]\n  allowedPorts:\n", "on every port");
    for (policy, warns) in [
        ("{mode: block-all, egress: {allowedCidrs: [], allowedPorts: [443]}}", true),
        ("{mode: block-all, egress: {allowedDomains: [a.test], allowedPorts: null}}", true),
        ("egress: [{action: allow, target: '', ports: [443]}]", true),
        ("{mode: block-all, egress: {allowedDomains: [a.test], allowedCidrs: []}}", false),
    ] {
        let run = egress_tests::programs::compile(&["-"], policy);
        assert_eq!((run.code, run.stderr.contains("warning[blank-value]")), (0, warns), "{policy}");
    }
}

#[test]
fn settings_outside_a_create_requests_policy_are_rejected() {
    for setting in ["podSelector: {app: agent}", "inspect: true", "wildcard_apex: false"] {
        refused(&format!("{{{setting}, networkPolicy: {{}}}}"), "move it under `networkPolicy`");
    }
}
