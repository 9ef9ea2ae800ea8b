//! Tests how the compiler reads `expires` and `owner`, and what it writes for them.

use egress_policy::{Diagnostics, Evaluator, Source, Time, document, read};
use egress_tests::programs::{Scratch, compile, compiled_policy, objects};
use serde_json::{Value, json};

fn with_rule(keys: &str) -> String {
    format!("{{name: agent, egress: [{{{keys}}}]}}")
}

fn warning_codes(flags: &[&str], policy: &str) -> Vec<String> {
    let report = compile(&[&["check", "--at", "2027-01-01", "-o", "json", "-"], flags].concat(), policy).json();
    report["findings"].as_array().unwrap().iter().map(|found| found["code"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn expires_is_rejected_where_nothing_could_end_the_rule_and_when_it_is_not_a_time() {
    for (keys, error) in [
        ("action: deny, target: a.test, expires: 2027-01-31", "a deny rule cannot expire"),
        ("target: a.test, expires: 2027-01-31", "a deny rule cannot expire"),
        ("action: allow, pods: {namespace: data}, expires: 2027-01-31", "a pod rule cannot expire"),
        ("action: allow, target: a.test, expires: friday", "`friday` is not a date or a time"),
        ("action: allow, target: a.test, expires: '2027-01-31T18:00:00'", "has no time zone"),
        ("action: allow, target: a.test, expires: null", "found nothing"),
        ("action: allow, target: a.test, owner: [a, b]", "found a list"),
    ] {
        let run = compile(&["-"], with_rule(keys));
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(error), "{keys}: {run}");
    }
    let profile = "tiers: {restricted: {egress: [{action: allow, target: 198.51.100.7, expires: 2027-01-31}]}}";
    let run = Scratch::with(&[("profile.yaml", profile)]).run("tiers --profile profile.yaml");
    assert!(run.code == 2 && run.stderr.contains("a rule of a tier cannot expire"), "{run}");
}

#[test]
fn owner_changes_no_generated_object() {
    let rule = "action: allow, target: a.test, ports: [443]";
    for command in [&["-"][..], &["compose", "-"], &["shim", "-"], &["verify", "-"]] {
        let [plain, owned] = [rule, &format!("{rule}, owner: data-team")].map(|keys| compile(command, with_rule(keys)));
        assert_eq!(plain.success(), owned.success());
    }
}

#[test]
fn expired_rule_is_compiled_like_any_other_because_compiling_reads_no_clock() {
    let policy = with_rule("action: allow, target: '@anthropic', expires: 2001-01-31");
    let compiled: Value = serde_json::from_str(&compiled_policy(&[], &policy)).unwrap();
    assert_eq!(
        (&compiled["formatVersion"], &compiled["policy"]["egress"][0]["expires"]),
        (&json!(3), &json!("2001-01-31"))
    );
    let future = policy.replace("2001", "2999");
    for command in [&["-"][..], &["compose", "-"], &["verify", "-"]] {
        let [past, future] = [&policy, &future].map(|policy| compile(command, policy).success());
        assert!(past.contains("2001-01-31") && past.replace("2001-01-31", "2999-01-31") == future, "{past}");
    }
}

#[test]
fn ip_rules_keep_their_expiry_when_they_are_merged_to_fit_the_config_map() {
    let permanent = (0..30_000).map(|index| json!({"action": "allow", "target": format!("2001:db8::{index:x}")}));
    let expiring = json!({"action": "allow", "target": "2001:db8::7530", "expires": "2027-01-31"});
    let policy = json!({"egress": permanent.chain([expiring.clone()]).collect::<Value>()}).to_string();
    let compiled: Value = serde_json::from_str(&compiled_policy(&[], &policy)).unwrap();
    let rules = compiled["policy"]["egress"].as_array().unwrap();
    assert!(rules.len() < 20 && rules.contains(&expiring), "{rules:?}");
}

#[test]
fn expiring_ip_rule_in_the_gateway_layout_is_reported_and_opened_only_to_the_gateway() {
    let policy = with_rule("action: allow, target: 198.51.100.7, ports: [443], expires: 2027-01-31");
    let flags = ["--layout", "gateway"];
    assert!(warning_codes(&flags, &policy).contains(&"not-carried".to_owned()));
    assert!(!warning_codes(&flags, &policy.replace(", expires: 2027-01-31", "")).contains(&"not-carried".to_owned()));
    let network_policies = objects(&flags, &policy).into_iter().filter(|object| object["kind"] == "NetworkPolicy");
    let opening = network_policies.filter(|object| object.to_string().contains("198.51.100.7"));
    assert_eq!(
        opening.map(|object| object["metadata"]["name"].clone()).collect::<Value>(),
        json!(["egress-agent-gateway"])
    );
}

#[test]
fn expiring_rule_for_addresses_that_a_service_could_route_to_is_rejected_or_reported() {
    let rule =
        |target: &str| with_rule(&format!("action: allow, target: {target}, ports: [5432], expires: 2027-01-31"));
    for target in ["10.42.1.0/24", "db.test, within: [10.42.1.0/24]"] {
        let run = compile(&["--profile", "k3s", "-"], rule(target));
        assert!(run.code == 2 && run.stderr.contains("a Service can route to the pods"), "{run}");
        assert_eq!(warning_codes(&["--profile", "k3s", "--tier", "isolated"], &rule(target)), [""; 0]);
    }
    assert_eq!(warning_codes(&[], &rule("10.20.0.5")), ["within-overlap"]);
    assert_eq!(warning_codes(&["--profile", "k3s"], &rule("10.20.0.5")), [""; 0]);
}

#[test]
fn rule_that_outlasts_an_expiring_one_is_not_redundant_but_the_reverse_is() {
    let temporary = "{action: allow, target: '*.a.test', ports: [443], expires: 2027-01-31}";
    let codes = |rules: &str| warning_codes(&[], &format!("egress: [{rules}]"));
    for later in [
        "{action: allow, target: x.a.test, ports: [443]}",
        "{action: allow, target: x.a.test, ports: [443], expires: 2027-06-30}",
        "{action: allow, target: x.a.test, ports: [443], http: [{methods: [GET]}]}",
        "{action: deny, target: x.a.test}, {action: allow, target: '*.a.test', ports: [22]}",
    ] {
        assert_eq!(codes(&format!("{temporary}, {later}")), [""; 0], "{later}");
    }
    let report = compile(
        &["check", "-o", "json", "-"],
        format!("egress:\n- {temporary}\n- {}", temporary.replace(", expires: 2027-01-31", "")),
    );
    let findings = report.json()["findings"].as_array().unwrap().clone();
    let redundant: Vec<_> = findings
        .iter()
        .filter(|found| found["code"] != "expired")
        .map(|found| (&found["code"], &found["line"]))
        .collect();
    assert_eq!(redundant, [(&json!("dead-rule"), &json!(2))]);
}

#[test]
fn expired_rule_that_a_guardrail_denies_adds_no_listener_to_the_gateway() {
    let policy = "{layout: gateway, egress: [{action: allow, target: a.test, ports: [22], expires: 2027-01-31},
        {action: allow, target: b.test, ports: [5432], expires: 2027-01-31}]}";
    let scratch = Scratch::with(&[("profile.yaml", "guardrails: {deny: [a.test]}")]);
    let text = compiled_policy(&["--profile", scratch.path().join("profile.yaml").to_str().unwrap()], policy);
    let documents = document::parse(&Source::new("policy.json", &text)).unwrap();
    let compiled = read::compiled(&documents[0], &mut Diagnostics::default()).unwrap();
    let listeners = Evaluator::new(compiled.at(Time::MAX)).unwrap().gateway_listeners();
    assert_eq!(listeners.into_keys().collect::<Vec<_>>(), [5432]);
}
