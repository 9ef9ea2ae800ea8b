//! Checks sandbox0's `trafficRules` against a model in which the first matching rule decides.

use std::net::IpAddr;

use egress_policy::{Diagnostics, Port, Source, read};
use egress_tests::model::generate::Generator;
use egress_tests::model::{Net, names};
use egress_tests::programs::compiled_policy;
use serde_json::{Value, json};

use crate::formats::{refused, same};
use crate::verdicts::Verdicts;

fn policy(mode: &str, rules: &str) -> String {
    format!("{{mode: {mode}, egress: {{trafficRules: [{rules}]}}}}")
}

#[test]
fn all_the_lists_of_a_rule_must_match() {
    same(
        &policy(
            "block-all",
            "{name: Our DB, action: allow, domains: [db.test], cidrs: [10.20.0.0/16], ports: [{port: 5432, protocol: tcp}]}",
        ),
        "{defaultAction: deny, egress: [{action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}]}",
    );
}

#[test]
fn an_address_deny_leaves_out_what_was_allowed_before_it() {
    same(
        &policy("allow-all", "{action: allow, cidrs: [198.51.100.7/32]}, {action: deny, cidrs: [198.51.100.0/24]}"),
        "{defaultAction: allow, egress: [{action: allow, target: 198.51.100.7},
          {action: deny, target: 198.51.100.0/24, except: [198.51.100.7]}]}",
    );
    let by_port = policy(
        "allow-all",
        "{action: allow, cidrs: [198.51.100.7/32], ports: [443]}, {action: deny, cidrs: [198.51.100.0/24]}",
    );
    Verdicts::of(&by_port)
        .expect("198.51.100.7:443 203.0.113.1:80", "198.51.100.7:80 198.51.100.7:443/udp 198.51.100.8:443");
    assert!(compiled_policy(&[], &by_port).contains("\"formatVersion\": 1"));
    let catch_all = policy("block-all", "{action: allow, domains: [a.test]}, {action: deny, cidrs: [0.0.0.0/0]}");
    Verdicts::of(&catch_all).expect("a.test", "b.test 192.0.2.1");
}

#[test]
fn rules_that_cannot_be_translated_exactly_are_rejected() {
    for (mode, rules) in [
        ("allow-all", "{action: allow, domains: [a.test]}, {action: deny, cidrs: [198.51.100.0/24]}"),
        ("allow-all", "{action: allow, domains: [x.a.test], ports: [443]}, {action: deny, domains: ['*.a.test']}"),
        ("allow-all", "{action: deny, domains: [a.test], ports: [22]}"),
        ("block-all", "{action: deny, domains: [x.a.test], ports: [22]}, {action: allow, domains: ['*.a.test']}"),
        ("block-all", "{action: allow, ports: [22], appProtocols: [ssh]}"),
    ] {
        refused(&policy(mode, rules), "error[unsupported]");
    }
    refused(&policy("block-all", "{action: allow, domains: []}"), "nothing to match");
    refused(&policy("block-all", "{action: allow, domains: , ports: [443]}"), "error[blank-value]");
    let starred =
        "{mode: allow-all, egress: {protocolRules: [{domains: ['x*.a.test'], http: {methods: {denied: [PUT]}}}]}}";
    refused(starred, "a `*` inside a label");
    refused(&policy("block-all", "{domains: [a.test]}"), "`action` is missing");
    refused(&policy("block-all", "{action: allow, domains: ['x*.a.test']}"), "not the whole first label");
    refused(
        "{mode: block-all, egress: {allowedDomains: [a.test], trafficRules: [{action: deny, ports: [1]}]}}",
        "error[conflict]",
    );
}

/// Returns sandbox0's decision, if any rule matches. `name` is `None` for a connection directly to an IP address.
fn first_match(rules: &[Value], name: Option<&str>, address: IpAddr, port: u16) -> Option<bool> {
    let list_matches = |rule: &Value, key: &str, test: &dyn Fn(&Value) -> bool| {
        rule[key].as_array().is_none_or(|list| list.iter().any(test))
    };
    let matches = |rule: &&Value| {
        list_matches(rule, "domains", &|entry| {
            name.is_some_and(|name| names::matches(entry.as_str().unwrap(), name, true))
        }) && list_matches(rule, "cidrs", &|entry| Net::new(entry.as_str().unwrap()).contains(address))
            && list_matches(rule, "ports", &|entry| entry["port"] == port)
    };
    rules.iter().find(matches).map(|rule| rule["action"] == "allow")
}

fn random_rule(generator: &mut Generator) -> Value {
    let mut rule = json!({"action": generator.pick(&["allow", "deny"])});
    for key in generator
        .pick(&["domains", "domains", "domains ports", "domains cidrs", "cidrs", "cidrs", "cidrs ports", "ports"])
        .split(' ')
    {
        rule[key] = match key {
            "domains" => json!([generator.pick(&["a.test", "*.a.test", "x.a.test", "b.test"])]),
            "cidrs" => {
                json!([generator.pick(&["198.51.100.0/24", "198.51.100.0/25", "198.51.100.7/32", "203.0.113.0/24"])])
            }
            _ => generator.pick(&[json!([{"port": 443}]), json!([{"port": 22}, {"port": 443}]), json!([{"port": 80}])]),
        };
    }
    rule
}

#[test]
fn accepted_rules_give_the_same_verdicts_as_first_match() {
    let (mut generator, mut accepted) = (Generator::new(23), 0);
    for _ in 0..1000 {
        let (rules, mode) = (
            Vec::from_iter((0..=generator.below(4)).map(|_| random_rule(&mut generator))),
            generator.pick(&["block-all", "allow-all"]),
        );
        let text = json!({"mode": mode, "egress": {"trafficRules": rules}}).to_string();
        if read::policies(&Source::new("p.json", &text), &mut Diagnostics::default()).is_empty() {
            continue;
        }
        accepted += 1;
        let evaluator = Verdicts::of(&text).0;
        let addresses = ["198.51.100.7", "198.51.100.8", "198.51.100.200", "203.0.113.1", "192.0.2.1"]
            .map(|text| text.parse().unwrap());
        for (address, port) in addresses.into_iter().flat_map(|address| [22, 80, 443, 8000].map(|port| (address, port)))
        {
            let expected = |name| first_match(&rules, name, address, port).unwrap_or(mode == "allow-all");
            let connects = |allows: &[_]| evaluator.connect(address, Port::tcp(port), allows).verdict.passes();
            assert_eq!(connects(&[]), expected(None), "{address}:{port} {text}");
            for name in ["a.test", "x.a.test", "y.a.test", "b.test", "c.test"] {
                let lookup = evaluator.lookup(name);
                let reached = lookup.decision.verdict.passes() && connects(&lookup.allows);
                // An IP rule allows an address, but does not allow the DNS lookup of any domain.
                let is_by_address = expected(None) && connects(&[]) && (mode == "block-all" || expected(Some(name)));
                assert!(reached == expected(Some(name)) || is_by_address, "{name} at {address}:{port} {text}");
            }
        }
    }
    assert!(accepted > 500, "{accepted}");
}
