//! Tests how `check`, `explain` and `learn` treat `expires` and `owner`.

use egress_tests::programs::{Run, Scratch};
use serde_json::json;

const POLICY: &str = "tier: isolated
egress:
  - {action: allow, target: vendor.test, ports: [443], expires: 2027-01-31, owner: data-team}
  - {action: allow, target: 198.51.100.7, ports: [5432], expires: 2027-06-30}
  - {action: allow, target: api.test, ports: [443], http: [{methods: [POST]}], expires: 2027-01-31}
  - {action: allow, target: api.test, ports: [443], http: [{methods: [GET]}]}
";
const LAST_MOMENT: &str = "--at 2027-01-31T23:59:59Z";
const AFTERWARDS: &str = "--at 2027-02-01";

fn run(policy: &str, arguments: &str) -> Run {
    Scratch::with(&[("policy.yaml", policy)]).run(arguments)
}

#[test]
fn check_warns_once_about_each_expired_rule_and_names_its_owner() {
    let check = |policy: &str, flags: &str| run(policy, &format!("check --strict -o json policy.yaml {flags}"));
    assert_eq!(check(POLICY, LAST_MOMENT).code, 0);
    let later = check(POLICY, AFTERWARDS);
    let findings = later.json()["findings"].as_array().unwrap().clone();
    let places: Vec<_> = findings.iter().map(|found| json!([found["code"], found["line"]])).collect();
    assert_eq!((later.code, places), (1, vec![json!(["expired", 3]), json!(["expired", 5])]));
    assert!(findings[0]["message"].as_str().unwrap().ends_with("its owner is data-team"), "{later}");
    assert_eq!(check(POLICY, &format!("{AFTERWARDS} --ignore expired")).code, 0);

    let set = |year: u32| format!("egress: [{{action: allow, target: '@pypi', expires: {year}-01-31}}]");
    let warnings_today = |year| check(&set(year), "").json()["findings"].as_array().unwrap().len();
    assert_eq!([2001, 2999].map(warnings_today), [1, 0]);
    let invalid = check(POLICY, "--at tomorrow");
    assert!(invalid.code == 2 && invalid.stderr.contains("is not a date or a time"), "{invalid}");
}

#[test]
fn tests_of_a_policy_are_judged_at_the_given_time() {
    let policy = format!("{POLICY}tests: [{{to: vendor.test, expect: allow}}]");
    assert_eq!(run(&policy, &format!("check policy.yaml {LAST_MOMENT}")).code, 0);
    let later = run(&policy, &format!("check -o json policy.yaml {AFTERWARDS}"));
    assert!(later.code == 1 && later.stdout.contains("this rule has expired: allow vendor.test"), "{later}");
}

#[test]
fn credential_whose_host_has_expired_is_no_error() {
    let policy =
        format!("{POLICY}credentials: [{{name: key, hosts: [vendor.test], headers: {{Key: '{{{{.key}}}}'}}}}]");
    run(&policy, &format!("check policy.yaml {AFTERWARDS}")).success();
    assert_eq!(run(&policy, &format!("explain policy.yaml https://vendor.test/ {AFTERWARDS}")).code, 1);
}

#[test]
fn explain_shows_the_expiry_and_the_owner_and_says_when_an_expired_rule_is_the_cause() {
    let explain = |arguments: &str| run(POLICY, &format!("explain policy.yaml {arguments}"));
    let text = explain(&format!("vendor.test {LAST_MOMENT}")).success();
    assert!(text.contains("until 2027-01-31") && text.contains("owner          data-team"), "{text}");
    let rule = json!({
        "text": "allow vendor.test on 443 until 2027-01-31", "file": "policy.yaml", "line": 3,
        "expires": "2027-01-31", "owner": "data-team",
    });
    let [before, after] = [LAST_MOMENT, AFTERWARDS].map(|at| explain(&format!("vendor.test -o json {at}")).json());
    assert_eq!((&before["rule"], before.get("expiredRule")), (&rule, None));
    assert_eq!(
        (&after["verdict"], &after["expiredRule"], &after["toAllow"]["rule"]),
        (&json!("deny"), &rule, &json!(null))
    );

    for (question, cause) in [
        ("vendor.test:22", None),
        ("https://api.test/ --method POST", Some(5)),
        ("https://api.test/ --method PUT", None),
        ("198.51.100.7:5432", Some(4)),
    ] {
        let answer = explain(&format!("{question} -o json --at 2028-01-01"));
        assert_eq!((answer.code, answer.json()["expiredRule"]["line"].as_u64()), (1, cause), "{answer}");
    }
    let text = explain("198.51.100.7:5432 --at 2028-01-01").stdout;
    assert!(text.contains("rejects the connection") && text.contains("egress-policy-names allows it"), "{text}");
}

#[test]
fn overview_lists_expiring_rules_and_does_not_credit_them_to_the_network_policy() {
    for (layout, enforcer) in [("sidecar", "sidecar"), ("gateway", "gateway")] {
        let text = run(POLICY, &format!("explain policy.yaml --layout {layout} {AFTERWARDS}")).success();
        let row = text.lines().find(|line| line.starts_with("198.51.100.7")).unwrap();
        assert_eq!(row.split_whitespace().collect::<Vec<_>>(), ["198.51.100.7", "5432", enforcer]);
        assert!(!text.lines().any(|line| line.starts_with("vendor.test")), "{text}");
        assert!(text.contains("expires: allow 198.51.100.7 on 5432 until 2027-06-30 (policy.yaml:4)"), "{text}");
        assert!(text.contains("expired: allow vendor.test on 443 until 2027-01-31 (policy.yaml:3, owner data-team)"));
    }
    let report = run(POLICY, &format!("explain policy.yaml -o json {AFTERWARDS}")).json();
    assert_eq!([&report["expiringRules"][0]["line"], &report["expiredRules"][0]["line"]], [4, 3]);
}

#[test]
fn owner_stays_text_in_every_output() {
    for (written, owner) in [("1.10", "1.10"), ("no", "no"), (r#""a\e[2J\n- b""#, "a\x1b[2J\n- b")] {
        let policy =
            format!("egress: [{{action: allow, target: a.test, ports: [443], expires: 2001-01-31, owner: {written}}}]");
        let log = r#"{"decision": "allowed", "layer": "dns", "host": "a.test"}"#;
        let scratch = Scratch::with(&[("policy.yaml", &policy), ("audit.log", log)]);
        scratch.write("learned.yaml", scratch.run("learn --policy policy.yaml audit.log").success());
        assert_eq!(scratch.run("explain learned.yaml a.test -o json").json()["expiredRule"]["owner"], owner);
        for command in ["explain policy.yaml", "explain policy.yaml a.test", "check policy.yaml"] {
            let Run { stdout, stderr, .. } = scratch.run(command);
            assert!(!(stdout + &stderr).contains(['\x1b']), "{command}");
        }
    }
}

#[test]
fn learn_does_not_turn_an_expired_rule_into_a_permanent_one() {
    let visit = |host: &str| {
        let lookup = json!({"decision": "allowed", "wouldBlock": true, "layer": "dns", "host": host});
        format!("{lookup}\n{}\n", json!({"decision": "allowed", "layer": "http", "host": host, "port": 443}))
    };
    let policy = "egress: [{action: allow, target: vendor.test, ports: [443], expires: 2001-01-31}]";
    let scratch =
        Scratch::with(&[("policy.yaml", policy), ("audit.log", &(visit("vendor.test") + &visit("new.test")))]);
    let learned = scratch.run("learn --policy policy.yaml audit.log -o json");
    let rules = learned.json()["egress"].as_array().unwrap().clone();
    let rules: Vec<_> = rules.iter().map(|rule| json!([rule["target"], rule["expires"]])).collect();
    assert_eq!(rules, [json!(["vendor.test", "2001-01-31"]), json!(["new.test", null])]);
    assert!(learned.stderr.contains("Left out 2 events that a rule with `expires` covers"), "{learned}");
}
