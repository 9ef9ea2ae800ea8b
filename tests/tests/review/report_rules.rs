//! Tests which rules `report` lists as unused or expiring.

use egress_tests::programs::Scratch;
use serde_json::{Value, json};

use crate::report::{line, pick};

fn lookup(host: &str) -> String {
    line(host, json!({"layer": "dns", "port": null}))
}

fn direct(address: &str, port: u16) -> String {
    line("", json!({"layer": "net", "host": null, "address": address, "port": port}))
}

fn findings(files: &[(&str, &str)], log: &str) -> Value {
    let scratch = Scratch::with(files);
    scratch.write("log", log);
    let run = scratch.run("report --policy policies --at 2027-01-15 -o json log");
    assert_eq!(run.code, 0, "{run}");
    run.json()["rules"].take()
}

/// Returns the position of each unused rule, counted from 0. A rule is an allow unless it says otherwise.
fn unused(rules: &[&str], log: &str) -> Vec<u64> {
    let action = |rule: &str| if rule.contains("action") { "" } else { "action: allow, " };
    let policy: String = rules.iter().map(|rule| format!("- {{{}{rule}}}\n", action(rule))).collect();
    let found = findings(&[("policies/agent.yaml", &format!("egress:\n{policy}"))], log);
    found["unused"].as_array().unwrap().iter().map(|rule| rule["line"].as_u64().unwrap() - 2).collect()
}

#[test]
fn only_allow_rules_that_the_log_could_show_are_unused() {
    let rules = [
        "action: deny, target: never.test",
        "target: a.test, ports: [22]",
        "target: a.test, ports: [443]",
        "target: resolved.test",
        "target: blocked.test",
        "target: '@pypi'",
        "target: '@npm'",
        "target: 198.51.100.0/24",
        "target: 203.0.113.0/24",
        "pods: {labels: {app: db}}",
    ];
    let lookups = lookup("a.test") + &lookup("resolved.test") + &lookup("files.pythonhosted.org");
    let blocked = line("blocked.test", json!({"decision": "blocked"}));
    let log = format!("{lookups}{blocked}{}{}", line("a.test", json!({})), direct("198.51.100.7", 5432));
    assert_eq!(unused(&rules, &log), [1, 4, 6, 8]);
    // Neither a sidecar without a firewall nor a gateway logs direct connections.
    assert_eq!(unused(&rules, &lookups), [2, 4, 6]);
    assert_eq!(unused(&rules, &(lookups + &line("a.test", json!({"client": "10.42.0.7"})))), [1, 4, 6]);
}

#[test]
fn request_rules_are_told_apart_as_far_as_the_log_allows() {
    let rules = ["methods: [GET], paths: [/a]", "methods: [GET], paths: [/b]", "methods: [PUT]"]
        .map(|http| format!("target: a.test, http: [{{{http}}}]"));
    let rule = "allow a.test on 80, 443 for some requests";
    for (fields, expected) in [
        (json!({"method": "GET", "path": "/b", "rule": rule}), &[0, 2][..]),
        (json!({"method": "GET", "rule": rule}), &[2]),
        (json!({"method": "GET", "path": "/a/../b"}), &[2]),
        (json!({}), &[]),
    ] {
        let log =
            lookup("a.test") + &line("a.test", fields.clone()) + &line("a.test", json!({"count": 0, "bytesSent": 1}));
        assert_eq!(unused(&rules.each_ref().map(String::as_str), &log), expected, "{fields}");
    }
}

#[test]
fn a_rule_that_the_traffic_needed_is_used_even_if_another_decided() {
    let by_address = line("a.test", json!({"address": "198.51.100.7"}));
    let by_text = line("b.test", json!({"address": "198.51.100.7", "rule": "allow a.test on 443"}));
    for (rules, log) in [
        (["ports: [443]", "target: a.test, ports: [22]"], by_address),
        (["target: b.test", "target: a.test, ports: [443]"], by_text),
        (["target: 198.51.100.0/24", "target: 198.51.100.7, ports: [853]"], direct("198.51.100.7", 853)),
        (["target: 198.51.100.7, expires: 2027-02-01", "target: 198.51.100.0/24"], direct("198.51.100.7", 22)),
    ] {
        assert_eq!(unused(&[rules[0], rules[1], "target: unused.test"], &log), [2], "{rules:?}");
    }
}

#[test]
fn a_line_counts_for_its_own_policy_or_for_all_if_it_names_none() {
    let policy = "allowList: [a.test, b.test, c.test, d.test]";
    let files = [("policies/agent.yaml", policy), ("policies/ci.yaml", policy)];
    let from = |policy: Value, host| line(host, json!({"policy": policy}));
    let log = from(json!("agent"), "a.test") + &from(json!("agent--hook"), "b.test") + &from(json!("web"), "c.test");
    let found = findings(&files, &log);
    assert_eq!(pick(&found["unused"], "policy rule"), json!([["agent", "allow c.test"], ["agent", "allow d.test"]]));
    assert_eq!(found["policiesWithoutLines"], json!(["ci"]));
    let found = findings(&files, &(log + &from(Value::Null, "c.test") + &from(json!("default"), "d.test")));
    assert_eq!(pick(&found["unused"], "policy rule"), json!([["ci", "allow a.test"], ["ci", "allow b.test"]]));
}

#[test]
fn a_rule_of_an_included_file_is_used_if_any_policy_used_it() {
    let files = [
        ("policies/agent.yaml", "include: [../common.yaml]"),
        ("policies/team/ci.yaml", "include: [../../common.yaml]"),
        ("common.yaml", "egress: [{action: allow, target: a.test}, {action: allow, target: '@npm', owner: web}]"),
    ];
    let found = findings(&files, &(line("a.test", json!({})) + &line("b.test", json!({"policy": "ci"}))));
    let expected = json!([["agent", "allow @npm", "web"], ["ci", "allow @npm", "web"]]);
    assert_eq!(pick(&found["unused"], "policy rule owner"), expected);
}

#[test]
fn rules_that_end_within_30_days_are_listed_with_their_owner_and_use() {
    let policy = "egress:
      - {action: allow, target: later.test, expires: 2027-02-14}
      - {action: allow, target: soon.test, expires: 2027-02-13, owner: data-team}
      - {action: allow, target: ended.test, expires: 2027-01-14}";
    let found = findings(&[("policies/agent.yaml", policy)], &line("ended.test", json!({})));
    let expected = json!([["2027-01-14", 0, null, true], ["2027-02-13", 30 * 86_400, "data-team", false]]);
    assert_eq!(pick(&found["expiring"], "expires secondsLeft owner used"), expected);
}
