//! Tests the generated objects. There are always three, and their rules are as short as they can be.

use egress_tests::programs::{compile, compiled_policy, objects};
use serde_json::{Value, json};

/// Compiles these rules with the `isolated` tier, and returns the rules of both NetworkPolicies, without the rule for
/// DNS.
fn rules(egress: &str) -> (Value, Value) {
    let objects = objects(&[], &format!("{{tier: isolated, egress: [{egress}]}}"));
    (objects[0]["spec"]["egress"].as_array().unwrap()[1..].into(), objects[1]["spec"]["egress"].clone())
}

#[test]
fn an_empty_policy_still_gives_three_labelled_objects() {
    let objects = objects(&["--name", "job", "-n", "ci"], "{}");
    let labels = json!({"app.kubernetes.io/managed-by": "egress-compile", "egress-policy": "job"});
    let expected =
        [("NetworkPolicy", "egress-job"), ("NetworkPolicy", "egress-job-names"), ("ConfigMap", "egress-job")];
    assert_eq!(objects.len(), 3);
    for (object, (kind, name)) in objects.iter().zip(expected) {
        assert_eq!(object["kind"], kind);
        assert_eq!(object["metadata"], json!({"name": name, "namespace": "ci", "labels": labels}));
    }
    let selector = json!({"matchLabels": {"egress-policy": "job", "egress-sidecar": "job"}});
    assert_eq!(objects[1]["spec"], json!({"podSelector": selector, "policyTypes": ["Egress"]}));
}

#[test]
fn neighbouring_ranges_and_ports_are_merged() {
    let (base, _) = rules(
        "{action: allow, target: 198.51.100.0/25, ports: [80-90, 91]}, {action: allow, target: 198.51.100.128/25, ports: [80-91]}",
    );
    let ports = json!([{"protocol": "TCP", "port": 80, "endPort": 91}]);
    assert_eq!(base, json!([{"to": [{"ipBlock": {"cidr": "198.51.100.0/24"}}], "ports": ports}]));
}

#[test]
fn denies_become_excepts_and_port_complements() {
    let (base, _) = rules(
        "{action: allow, target: 198.51.100.0/24}, {action: deny, target: 198.51.100.7}, {action: deny, ports: [25]}",
    );
    let ports = json!([
        {"protocol": "TCP", "port": 1, "endPort": 24},
        {"protocol": "TCP", "port": 26, "endPort": 65535},
        {"protocol": "UDP"},
        {"protocol": "SCTP"},
    ]);
    assert_eq!(
        base,
        json!([{"to": [{"ipBlock": {"cidr": "198.51.100.0/24", "except": ["198.51.100.7/32"]}}], "ports": ports}])
    );
}

#[test]
fn an_allow_that_is_wholly_denied_leaves_no_rule() {
    let all = "{action: deny, ports: [1-65535, 1-65535/udp, 1-65535/sctp]}";
    let egress = format!("{{action: allow, target: 198.51.100.0/24}}, {{action: allow, target: a.test}}, {all}");
    assert_eq!(rules(&egress), (json!([]), Value::Null));
}

#[test]
fn domain_rules_open_only_their_within_and_ports_and_only_for_pods_with_the_sidecar() {
    let (base, names) = rules(
        "{action: deny, target: b.test}, {action: allow, target: b.test},
         {action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}",
    );
    assert_eq!(base, json!([]));
    assert_eq!(
        names,
        json!([{"to": [{"ipBlock": {"cidr": "10.20.0.0/16"}}], "ports": [{"protocol": "TCP", "port": 5432}]}])
    );
}

#[test]
fn words_that_yaml_1_1_would_misread_are_quoted() {
    let yaml =
        compile(&["-"], "{name: no, podSelector: {a: on, b: 1e3, c: 010, d: 1.10, e: '', y: 2024-01-01}}").success();
    for line in [
        r#"egress-policy: "no""#,
        r#"a: "on""#,
        r#"b: "1e3""#,
        r#"c: "010""#,
        r#"d: "1.10""#,
        r#"e: """#,
        r#""y": "2024-01-01""#,
    ] {
        assert!(yaml.contains(line), "{line}\n{yaml}");
    }
}

#[test]
fn the_config_map_requires_isolation_and_contains_no_descriptions_or_tests() {
    let policy = "{description: secret, inspect: true, tests: [{to: a.test, expect: deny}],
        egress: [{action: allow, target: b.test, description: secret}]}";
    let compiled: Value = serde_json::from_str(&compiled_policy(&[], policy)).unwrap();
    let egress = json!([{"action": "allow", "target": "b.test"}]);
    assert_eq!(
        compiled["policy"],
        json!({"name": "default", "requireFullIsolation": true, "inspect": true, "egress": egress})
    );
}

#[test]
fn policies_whose_objects_would_collide_are_refused() {
    for (stream, code) in [
        ("name: a\n---\nname: a", 2),
        ("name: a\n---\nname: a-names", 2),
        ("{name: a, namespace: x}\n---\n{name: a, namespace: z}", 0),
        ("{name: a, podSelector: {egress-sidecar: b}}", 2),
    ] {
        assert_eq!(compile(&["-"], stream).code, code, "{stream}");
    }
}
