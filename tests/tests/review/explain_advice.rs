//! Follows the advice of the library and of `explain`, and checks against the model that it opens nothing else.

use egress_policy::advice::{Blocked, narrowest_exception, narrowest_rule};
use egress_policy::{Diagnostics, Evaluator, Port, Request, Source, read};
use egress_tests::model::advice::{AdvicePolicy, Block, Coverage, Traffic, follow, random_traffic};
use egress_tests::model::generate::Generator;
use egress_tests::programs::{Scratch, compile};
use egress_tiers::Profile;

const KINDS: [&str; 5] = ["domain", "within", "request", "address", "none"];
const API: &str = "egress:
  - {action: deny, target: api.test, http: [{paths: ['/repos/acme/vault/*']}]}
  - {action: allow, target: api.test, ports: [443], http: [{paths: ['/repos/acme/site/*']}]}
  - {action: allow, target: a.cdn.test, ports: [443]}
credentials: [{name: token, hosts: [api.test, '*.cdn.test'], headers: {Authorization: '{{.token}}'}}]";

fn evaluator(text: &str) -> Evaluator {
    let mut diagnostics = Diagnostics::default();
    let profile = Profile::preset("generic", &mut diagnostics).unwrap();
    let policy = read::policies(&Source::new("policy.yaml", text), &mut diagnostics).pop();
    Evaluator::new(profile.compile(policy.unwrap_or_else(|| panic!("{text}\n{diagnostics:?}"))).unwrap()).unwrap()
}

/// Returns a policy, and a request that it blocks or only audits.
fn blocked_traffic(generator: &mut Generator) -> (AdvicePolicy, Traffic) {
    let draw = |_| (AdvicePolicy::random(generator), random_traffic(generator));
    (0..1000).map(draw).find(|(policy, traffic)| policy.enforced().outcome(*traffic).is_none()).unwrap()
}

#[test]
fn narrowest_rule_allows_the_block_and_nothing_else() {
    let (mut generator, mut coverage) = (Generator::new(24), Coverage::default());
    for _ in 0..600 {
        let (policy, traffic) = blocked_traffic(&mut generator);
        let (whole, lookup) = (Block::from(traffic), traffic.host.filter(|host| !policy.enforced().resolves(host)));
        let blocks = [whole, whole, whole.connection(), lookup.map_or(whole, Block::lookup)];
        let block = generator.pick(&blocks);
        let request = block.request.map(|(method, path)| Request::new(method, path, false));
        let blocked = Blocked::new(block.host, block.address, block.port.map(Port::tcp), request.as_ref());
        let evaluator = evaluator(&policy.json().to_string());
        let advice = match (narrowest_rule(&evaluator, &blocked), narrowest_exception(&evaluator, &blocked)) {
            (Ok(rule), _) => match rule.entry().filter(|_| generator.below(2) == 0) {
                Some(entry) => format!("--allow {entry}"),
                None => rule.yaml(),
            },
            (Err(_), Ok(exception)) => format!("above the deny rule: {}", exception.yaml()),
            (Err(reason), Err(_)) => reason.to_string(),
        };
        coverage.count(follow(&policy, block, &advice).as_ref());
    }
    coverage.assert_at_least(10, &KINDS);
}

#[test]
fn advice_of_explain_allows_the_block_and_nothing_else() {
    let (mut generator, mut coverage) = (Generator::new(25), Coverage::default());
    for _ in 0..120 {
        let (policy, traffic) = blocked_traffic(&mut generator);
        let Traffic { host, address, port, request: (method, path) } = traffic;
        let is_connected = policy.enforced().connects(host, address, port);
        let gives_request = is_connected || generator.below(3) > 0;
        let mut arguments = match (host, gives_request) {
            (Some(host), true) => format!("https://{host}:{port}{path} --method {method} --address {address}"),
            (Some(host), false) => format!("{host}:{port} --address {address}"),
            (None, _) => format!("{address}:{port}"),
        };
        arguments.insert_str(0, "explain - ");
        let explain = |policy: String| compile(&arguments.split(' ').collect::<Vec<_>>(), policy);
        let run = explain(policy.text_with(&[]));
        let advice = run.stdout.split_once("to allow it").unwrap_or_else(|| panic!("{arguments}: {run}")).1;
        // `explain` allows the whole connection to a domain that the policy does not restrict.
        let is_for_request = gives_request && host.is_some_and(|host| policy.restricts(host));
        let block = if is_for_request { traffic.into() } else { Block::from(traffic).connection() };
        let rule = follow(&policy, block, advice);
        coverage.count(rule.as_ref());
        if let Some(rule) = rule {
            explain(policy.enforced().text_with(&[rule])).success();
        }
    }
    coverage.assert_at_least(1, &KINDS);
}

/// The property tests rely on `follow` to reject such advice.
#[test]
fn model_rejects_advice_that_is_too_wide_or_useless() {
    let mut generator = Generator::new(26);
    let is_refused_request = |(policy, traffic): &(AdvicePolicy, Traffic)| {
        let other = Traffic { request: ("PUT", "/b/a"), ..*traffic };
        let is_public = policy.is_public(traffic.address) && !policy.audit && other != *traffic;
        let plain = format!("--allow {}:{}", traffic.host.unwrap_or("none"), traffic.port);
        let widened = policy.with(&egress_tests::model::advice::AdvisedRule::find(&plain).unwrap());
        is_public
            && policy.connects(traffic.host, traffic.address, traffic.port)
            && !policy.connects(None, traffic.address, traffic.port)
            && policy.outcome(other).is_none()
            && [other, *traffic].iter().all(|traffic| widened.outcome(*traffic).is_some())
    };
    let (policy, traffic) = (0..5000).map(|_| blocked_traffic(&mut generator)).find(is_refused_request).unwrap();
    let (host, port) = (traffic.host.unwrap(), traffic.port);
    for advice in [format!("--allow {host}:{port}"), format!("--allow {host}"), format!("--allow {host}:22")] {
        assert!(std::panic::catch_unwind(|| follow(&policy, traffic.into(), &advice)).is_err(), "{advice}");
    }
}

#[test]
fn domain_with_request_rules_or_a_credential_gets_a_rule_only_for_one_request() {
    let rule = |target: &str, port, method: &str, path: &str| {
        format!(
            "{{action: allow, target: {target}, ports: [{port}], http: [{{methods: [{method}], paths: [{path}]}}]}}"
        )
    };
    for (to, expected) in [
        (
            "https://api.test/repos/acme/other?x=1 --method POST",
            format!("add: {}", rule("api.test", 443, "POST", "/repos/acme/other")),
        ),
        ("http://api.test/a*", format!("add: {}", rule("api.test", 80, "GET", "/a%2A"))),
        ("https://b.cdn.test/x", format!("add: {}", rule("b.cdn.test", 443, "GET", "/x"))),
        (
            "https://api.test/repos/acme/vault",
            format!("add above the deny rule: {}", rule("api.test", 443, "GET", "/repos/acme/vault")),
        ),
        ("api.test:8443", "give a URL and `--method` to get the rule".to_owned()),
        ("b.cdn.test", "give a URL and `--method` to get the rule".to_owned()),
        ("api.test --address 10.20.0.5", "add this IP address to `within` in its own rule".to_owned()),
        ("198.51.100.7:443", "could bypass request rules or credentials".to_owned()),
        ("https://api.test/a/../b", "cover every interpretation of it in one rule".to_owned()),
        ("169.254.169.254:81", "cloud metadata address, which gives out credentials".to_owned()),
    ] {
        let run = compile(&[&["explain", "-"], &to.split(' ').collect::<Vec<_>>()[..]].concat(), API);
        assert!(run.code == 1 && run.stdout.replace('"', "").trim_end().ends_with(&expected), "{to}: {run}");
    }
}

#[test]
fn exception_is_checked_for_forbidden_warnings_where_it_goes_above_the_deny_rule() {
    let scratch = Scratch::with(&[("profile.yaml", "guardrails: {forbid: [shadowed-rule]}")]);
    let profile = scratch.path().join("profile.yaml");
    let policy = "egress: [{action: deny, target: '*.cdn.test'}]";
    let run = compile(&["explain", "-", "a.cdn.test", "--profile", profile.to_str().unwrap()], policy);
    assert!(run.stdout.contains("add above the deny rule: {action: allow, target: a.cdn.test, ports: [443]}"), "{run}");
}
