//! Tests how a claim is read, what it inherits from its pool, and what counts as asking for too much.

use std::sync::Arc;

use egress_policy::advice::{Blocked, NoRule, narrowest_rule};
use egress_policy::{Claim, ClaimState, Claims, Evaluator, IpFamilies, Port, Sets};

use crate::claim_properties::{claim, claimed};
use crate::verdicts::Verdicts;

#[track_caller]
fn error(text: &str) -> String {
    match ClaimState::of(Some(text), Sets::built_in()) {
        ClaimState::Invalid(error) => error,
        other => panic!("{text}: {other:?}"),
    }
}

#[test]
fn what_only_a_pool_can_set_is_an_error() {
    for (text, expected) in [
        ("{tier: internet}", "cannot have `tier`"),
        ("{networkPolicy: {}, egress_tier: internet}", "cannot have `tier`"),
        ("{audit: true}", "cannot have `audit`"),
        ("{claims: optional}", "cannot have `claims`"),
        ("{layout: gateway}", "cannot have `layout`"),
        ("{include: [/etc/a.yaml]}", "`include`"),
        ("{egress: [{action: allow, pods: {namespace: data}}]}", "cannot have pod rules"),
        ("{credentials: [{name: a, hosts: [a.test], headers: {A: b}}]}", "cannot define a credential"),
        ("{networkPolicy: {credentials: [{name: a, hosts: [a.test], headers: {A: '{{.b}}'}}]}}", "cannot define a"),
        ("{credentials: [a], credentials: [b]}", "credentials"),
        ("{credentials: git}", "list"),
        ("{formatVersion: 3}", "already compiled"),
        ("{egres: []}", "egres"),
        ("['@nothing']", "@nothing"),
        ("[a.test]\n---\n[b.test]", "a second one"),
        ("{\"egress\": [", "not valid JSON or YAML"),
        ("a.test", "a map or a list"),
        ("null", "a map or a list"),
        (" \n", "blank"),
    ] {
        assert!(error(text).contains(expected), "{text}: {}", error(text));
    }
}

#[test]
fn claim_is_limited_in_bytes_rules_aliases_and_ranges() {
    let list = |count: usize| format!("[{}]", (0..count).map(|n| format!("a{n}.test,")).collect::<String>());
    assert_eq!(claim(&list(Claim::MAX_RULES)).rules.len(), Claim::MAX_RULES);
    assert!(error(&list(Claim::MAX_RULES + 1)).contains("more than 1024 rules"));
    assert!(error(&format!("[{}]", "'@github',".repeat(500))).contains("more than 1024 rules"));
    assert!(error(&format!("{{}}{}", " ".repeat(Claim::MAX_BYTES))).contains("larger than 64 KiB"));

    let starred = |count: usize| list(count).replace('a', "a*-").replace(".test", ".example.test");
    assert_eq!(claim(&starred(100)).rules.len(), 100);
    assert!(error(&starred(200)).contains("more than 2 KiB of patterns"));

    let requests = format!("[&h {{paths: [{}]}}{}]", "/,".repeat(30), ", *h".repeat(30));
    let copied = format!("egress: [{{action: allow, target: '@huggingface', http: {requests}}}]");
    assert!(error(&copied).contains("methods and paths"));

    let ports: String = (1..2000).map(|n| format!("{},", 2 * n)).collect();
    let aliased = format!("egress: [&a {{action: allow, target: a.test, ports: [{ports}]}}{}]", ", *a".repeat(100));
    assert!(error(&aliased).contains("larger than 64 KiB"));

    let hosts: String =
        (0..100).map(|n| format!("{{action: allow, target: 198.51.100.{}, ports: [1]}},", 2 * n)).collect();
    let complex = claim(&format!("egress: [{hosts} {{action: allow, target: 198.51.100.0/24, ports: [{ports}]}}]"));
    let refusal = Arc::new(Verdicts::of("{}").0).narrowed_by(&complex).unwrap_err();
    assert!(refusal.message.contains("too many IP ranges"), "{refusal}");
}

#[test]
fn only_an_absent_claim_under_optional_or_no_key_gets_the_whole_pool() {
    let rules = |text, claims| ClaimState::of(text, Sets::built_in()).in_force(claims).map(|claim| claim.rules.len());
    for (claims, absent) in [(Some(Claims::Required), Some(0)), (Some(Claims::Optional), None), (None, None)] {
        let texts = [None, Some(""), Some("[a.test]"), Some("[a.test")];
        assert_eq!(texts.map(|text| rules(text, claims)), [absent, absent, Some(1), Some(0)]);
    }
}

#[test]
fn claim_changes_neither_the_pools_pods_nor_its_inspection_nor_its_credentials_hosts() {
    let pool = "{inspect: true, credentials: [{name: a, hosts: ['*.a.test'], headers: {A: '{{.a}}'}}], egress: [
        {action: allow, target: '*.test'}, {action: allow, pods: {namespace: data}, ports: [6379]}]}";
    let text =
        "{wildcardApex: false, credentials: [a, gone], egress: [{action: allow, target: a.test, inspect: false}]}";
    let verdicts = claimed(pool, text);
    verdicts.expect("a.test:443 pod:data/app=redis:6379", "b.test:443 pod:data/app=redis:80");
    let (evaluator, address) = (&verdicts.0, [192, 0, 2, 1].into());
    assert!(evaluator.uninspected_ports(&evaluator.lookup("a.test").allows, address).is_empty());
    assert_eq!(evaluator.credentials_for("a.test").count(), 1);
}

#[test]
fn rule_of_the_claim_or_of_the_pool_ends_at_its_own_time() {
    let pool = "egress: [{action: allow, target: a.test, expires: 2027-01-02}, {action: allow, target: b.test}]";
    let text = "egress: [{action: allow, target: a.test}, {action: allow, target: b.test, expires: 2027-01-01}]";
    let evaluator = claimed(pool, text).0;
    let at = |time: &str| Verdicts(evaluator.at(time.parse().unwrap()).unwrap());
    at("2027-01-01").expect("a.test:443 b.test:443", "c.test:443");
    at("2027-01-02").expect("a.test:443", "b.test:443");
    at("2027-01-03").expect("pod:inference/app=vllm:8000", "a.test:443 b.test:443");
    assert_eq!(at("2027-01-02").0.next_expiry(), "2027-01-03".parse().ok());
}

#[test]
fn excess_is_what_the_claim_spells_out_and_the_pool_lacks() {
    let pool = Verdicts::of(
        "{credentials: [{name: git, hosts: [git.a.test], headers: {A: '{{.a}}'}}], egress: [
          {action: deny, target: secret.a.test}, {action: allow, target: '*.a.test', ports: [443]},
          {action: allow, target: '*.one.test', depth: 1}, {action: allow, target: db.test, within: [10.20.0.0/16]},
          {action: allow, target: api.test, ports: [443], http: [{methods: [GET], paths: ['/v1/*']}]},
          {action: allow, target: 198.51.100.0/24, ports: [22]}, {action: deny, target: 198.51.100.66},
          {action: deny, ports: [25]}, {action: deny, target: b.a.test, http: [{methods: [PUT]}]}]}",
    );
    let excess = |rule: &str| {
        let errors = claim(&format!("egress: [{{action: allow, target: {rule}}}]")).excess(&pool.0);
        errors.iter().map(|error| error.message.clone()).collect::<String>()
    };
    for rule in [
        "x.a.test",
        "x.a.test, ports: [443]",
        "'*.a.test'",
        "'*.one.test', depth: 1, ports: [22]",
        "db.test",
        "db.test, within: [10.20.1.0/24]",
        "api.test",
        "api.test, http: [{methods: [GET]}]",
        "api.test, http: [{paths: ['/v1/a/*']}]",
        "b.a.test, http: [{methods: [GET]}]",
        "x.a.test, http: [{methods: [POST]}]",
        "198.51.100.0/25",
        "198.51.100.7, ports: [22]",
        "vllm.inference.svc.cluster.local",
    ] {
        assert_eq!(excess(rule), "", "{rule}");
    }
    for (rule, expected) in [
        ("b.test", "no rule of the pool"),
        ("'*.test'", "no rule of the pool"),
        ("'*.one.test'", "no rule of the pool"),
        ("secret.a.test", "deny secret.a.test"),
        ("x.a.test, ports: [443, 22]", "only on 443"),
        ("x.a.test, inspect: false", "inspects it"),
        ("db.test, within: [10.0.0.0/8]", "only some"),
        ("api.test, http: [{methods: [GET, POST]}]", "block `POST`"),
        ("api.test, http: [{paths: ['/*']}]", "block `/*`"),
        ("198.51.100.0/23", "only some"),
        ("198.51.100.7, ports: [22, 23]", "only some"),
        ("198.51.100.7, ports: [22, 25]", "only some"),
        ("198.51.100.66", "none of"),
        ("203.0.113.1", "none of"),
    ] {
        assert!(excess(rule).contains(expected), "{rule}: {}", excess(rule));
    }
    let errors = claim("{defaultAction: allow, credentials: [git, other]}").excess(&pool.0);
    assert!(errors[0].message.contains("by default") && errors[1].message.contains("`other`") && errors.len() == 2);
    let with_requests = claim("egress: [{action: allow, target: a.test, http: [{methods: [GET]}]}]");
    assert!(with_requests.excess(&Verdicts::of("[a.test]").0)[0].message.contains("trust no CA"));
}

#[test]
fn advice_for_a_claimed_pod_stays_within_the_pool() {
    let pod = claimed("['a.test:443', 'git.test:22']", "{}").0;
    let advice = |domain, port: Option<u16>| {
        let blocked = Blocked::new(Some(domain), None, port.map(Port::tcp), None);
        narrowest_rule(&pod, &blocked).map(|suggestion| suggestion.rule.to_string())
    };
    assert_eq!(advice("a.test", None).unwrap(), "allow a.test on 443");
    assert_eq!(advice("git.test", None).unwrap(), "allow git.test on 22");
    assert_eq!([advice("b.test", None), advice("a.test", Some(80))], [Err(NoRule::Pool), Err(NoRule::Pool)]);
}

#[test]
fn claims_port_deny_applies_to_a_domain_that_only_the_upstream_proxy_resolves() {
    let mut pool = Verdicts::of("[a.test]").0.compiled().clone();
    pool.facts.ip_families = IpFamilies::of([192, 0, 2, 1].into());
    let text = "egress: [{action: allow, target: a.test}, {action: deny, ports: [22]}]";
    let pod = Arc::new(Evaluator::new(pool).unwrap()).narrowed_by(&claim(text)).unwrap();
    let passes = |port| pod.connect_by_name(Port::tcp(port), &pod.lookup("a.test").allows).verdict.passes();
    assert_eq!([22, 443].map(passes), [false, true]);
}
