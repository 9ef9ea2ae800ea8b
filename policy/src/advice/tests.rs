//! Tests the advice for each kind of block. The `review` suite checks it against the reference model too.

use super::*;
use crate::diagnostics::{Code, Diagnostics, Source};
use crate::evaluator::Evaluator;
use crate::model::{Action, Ceiling, CompiledPolicy, Destination, Facts, Guardrails, Host, Sets, Tier};
use crate::read;
use crate::requests::Request;

const API: &str = "{action: allow, target: api.test, ports: [443], http: [{paths: ['/site/*']}]}";

fn compiled(text: &str) -> CompiledPolicy {
    let mut diagnostics = Diagnostics::default();
    let policy = read::policies(&Source::new("policy.yaml", text), &mut diagnostics).pop();
    let tier = Tier { name: "isolated".to_owned(), default_action: Action::Deny, rules: Vec::new() };
    CompiledPolicy::new(policy.unwrap_or_else(|| panic!("{text}: {diagnostics:?}")), tier, Facts::default())
}

fn with_rules(rules: &str) -> Evaluator {
    Evaluator::new(compiled(&format!("{{name: test, egress: [{rules}]}}"))).unwrap()
}

/// `what` is `HOST[:PORT] [ADDRESS] [METHOD PATH]`. A domain without a port is a lookup.
fn advise(policy: &Evaluator, what: &str) -> Result<Suggestion, NoRule> {
    let words: Vec<&str> = what.split(' ').collect();
    let to: Destination = words[0].parse().unwrap();
    let request = words.last().filter(|path| path.starts_with('/'));
    let request = request.map(|path| Request::new(words[words.len() - 2], path, false));
    let (domain, address) = match &to.host {
        Host::Name(name) => (Some(name.as_str()), words.get(1).and_then(|word| word.parse().ok())),
        Host::Address(address) => (None, Some(*address)),
        Host::Pod { .. } => (None, None),
    };
    narrowest_rule(policy, &Blocked::new(domain, address, words[0].contains(':').then_some(to.port), request.as_ref()))
}

#[test]
fn rule_names_one_port_and_at_most_one_address_and_request() {
    let policy = with_rules(&format!("{API}, {{action: allow, target: db.test, within: [10.2.0.0/16], ports: [1]}}"));
    for (what, expected, entry) in [
        ("a.test", "a.test, ports: [443]", Some("a.test:443")),
        ("a.test:123/udp", "a.test, ports: [\"123/udp\"]", Some("a.test:123/udp")),
        ("null:22", "\"null\", ports: [22]", Some("null:22")),
        ("[2001:db8::1]:22", "\"2001:db8::1\", ports: [22]", Some("[2001:db8::1]:22")),
        ("a.test:22 10.0.0.5", "a.test, within: [10.0.0.5], ports: [22]", None),
        ("db.test:2", "db.test, within: [10.2.0.0/16], ports: [2]", None),
        ("api.test:443 PUT /x", "api.test, ports: [443], http: [{methods: [PUT], paths: [\"/x\"]}]", None),
        ("api.test:80 NO /*'é", "api.test, ports: [80], http: [{methods: [\"NO\"], paths: [\"/%2A%27%C3%A9\"]}]", None),
        ("api.test:443 GET /@a%2fb", "api.test, ports: [443], http: [{methods: [GET], paths: [\"/@a%2fb\"]}]", None),
    ] {
        let suggestion = advise(&policy, what).unwrap();
        assert_eq!(suggestion.yaml(), format!("{{action: allow, target: {expected}}}"));
        assert_eq!(suggestion.entry().as_deref(), entry);
        assert_eq!(with_rules(&suggestion.yaml()).compiled().policy.rules[0].meaning(), suggestion.rule.meaning());
    }
}

#[test]
fn no_rule_is_suggested_that_would_remove_protection_or_not_work() {
    let denies = "{action: deny, target: api.test, http: [{paths: ['/vault/*']}]}, {action: deny, target: '*.no.test'}";
    let policy = with_rules(&format!("{{action: allow, target: a.no.test, ports: [1]}}, {denies}, {API}"));
    let denied = |index| NoRule::Denied(crate::evaluator::RuleId(index));
    for (what, reason) in [
        ("api.test", NoRule::NotBlocked),
        ("api.test:443 GET /site/a", NoRule::NotBlocked),
        ("api.test:80", NoRule::NeedsRequest),
        ("api.test:443 10.0.0.5", NoRule::NeedsWithin),
        ("api.test:443/udp", NoRule::Quic),
        ("198.51.100.1:443", NoRule::BypassesRequestRules),
        ("api.test:443 GET /VAULT", denied(1)),
        ("a.no.test:2", denied(2)),
        ("api.test:443 GET /site/../x", NoRule::AmbiguousRequest),
        ("api.test:443 GET /y/../x", NoRule::AmbiguousRequest),
        ("api.test:443 get /x", NoRule::UnwritableRequest),
        ("a.test:81 169.254.169.254", NoRule::Metadata),
        ("198.51.100.1:853", NoRule::EncryptedDns),
    ] {
        assert_eq!(advise(&policy, what).err(), Some(reason), "{what}");
    }
}

#[test]
fn rule_stays_under_the_ceiling() {
    let mut policy = compiled("{inspect: true}");
    let ceiling = compiled(&format!(
        "egress: [{API}, {{action: allow, target: a.test, ports: [443]}}, {{action: allow, target: b.test, expires: 2099-01-01}}]"
    ));
    policy.guardrails = Guardrails::new(Vec::new(), Some(Ceiling::new(ceiling.policy, ceiling.tier)), [].into());
    let policy = Evaluator::new(policy).unwrap();
    for what in ["a.test", "api.test:443 GET /site/a"] {
        assert_eq!(check_guardrails(&policy, &advise(&policy, what).unwrap()), Ok(()), "{what}");
    }
    for what in ["a.test:22", "b.test", "198.51.100.1:22", "a.test:443 10.0.0.5", "api.test:443 GET /x"] {
        assert_eq!(advise(&policy, what).err(), Some(NoRule::Ceiling), "{what}");
        assert_eq!(check_guardrails(&policy, &advise(&with_rules(""), what).unwrap()), Err(NoRule::Ceiling), "{what}");
    }
    assert_eq!(advise(&policy, "api.test").err(), Some(NoRule::NeedsRequest));
}

#[test]
fn set_is_offered_only_if_it_allows_nothing_else() {
    let suggestion = advise(&with_rules(""), "storage.googleapis.com").unwrap();
    let mut sets = Sets::built_in().clone();
    assert_eq!(suggestion.narrower_set(&sets).unwrap().0, "go-storage");
    let other = sets.get("pypi").unwrap().members.clone();
    sets.0.get_mut("go-storage").unwrap().members.extend(other);
    assert_eq!(suggestion.narrower_set(&sets), None);
}

#[test]
fn rule_that_would_cause_a_forbidden_warning_is_rejected() {
    let mut policy = compiled("[198.51.100.0/24]");
    policy.guardrails = Guardrails::new(Vec::new(), None, [Code::RequestBypass].into());
    let policy = Evaluator::new(policy).unwrap();
    let check = |what| check_guardrails(&policy, &advise(&policy, what).unwrap());
    assert_eq!(["a.test:443", "a.test:443 GET /a"].map(check), [Ok(()), Err(NoRule::Forbidden)]);
}
