//! Tests the comparison of requests: its rows, its agreement with the evaluator, and how its work grows.

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::*;
use crate::addresses::Port;
use crate::compare::test_policies::{evaluator, with_rules};
use crate::requests::Request;

fn rule(action: &str, keys: &str) -> String {
    format!("{{action: {action}, target: a.test, ports: [443], {keys}}}")
}

fn changes(old: &[&str], new: &[&str]) -> Vec<String> {
    let rows = request_changes(&with_rules(&old.join(", ")), &with_rules(&new.join(", ")));
    rows.iter().map(|row| format!("{} -> {}{}", row.old, row.new, if row.widens { " (wider)" } else { "" })).collect()
}

#[test]
fn allowing_another_method_is_one_widening_row() {
    let allow = |methods| rule("allow", &format!("http: [{{methods: [{methods}], paths: [/v1/*]}}]"));
    assert_eq!(changes(&[&allow("GET")], &[&allow("GET, POST")]), ["POST a.test:443/v1/* blocked -> allowed (wider)"]);
}

#[test]
fn removing_a_deny_widens_an_allow_that_is_written_in_another_letter_case() {
    let (deny, allow) = (rule("deny", "http: [{paths: [/api/keys/*]}]"), rule("allow", "http: [{paths: [/Api/*]}]"));
    assert_eq!(changes(&[&deny, &allow], &[&allow]), ["* a.test:443/Api/keys blocked -> allowed (wider)"]);
}

#[test]
fn a_literal_star_does_not_stand_for_the_rest_of_a_path() {
    let allow = |path| rule("allow", &format!("http: [{{paths: ['{path}']}}]"));
    assert_eq!(changes(&[&allow("/a/%2A")], &[&allow("/a/*")]), ["* a.test:443/a/* blocked -> allowed (wider)"]);
}

#[test]
fn requests_are_compared_at_each_address_that_a_domain_may_have() {
    let (get, any, inside) = ("http: [{methods: [GET]}]", "http: [{}]", "within: [10.20.0.0/16]");
    let policy = |public, private| [rule("allow", public), rule("allow", &format!("{inside}, {private}"))];
    let [old, new] = [policy(get, any), policy(any, get)];
    assert_eq!(
        changes(&[&old[0], &old[1]], &[&new[0], &new[1]]),
        ["* a.test:443/* blocked -> allowed (wider)", "* a.test:443/* at 10.20.0.0/16 allowed -> blocked"]
    );
}

#[test]
fn an_ip_deny_of_the_first_port_does_not_hide_the_rest_of_a_range() {
    let allow = |http| format!("{{action: allow, target: a.test, ports: [8000-8010], http: [{http}]}}");
    let deny = "{action: deny, ports: [8000]}";
    assert_eq!(
        changes(&[deny, &allow("{methods: [GET]}")], &[deny, &allow("{}")]),
        ["* a.test:8001/* blocked -> allowed (wider)"]
    );
}

#[test]
fn ten_times_the_request_rules_take_about_ten_times_the_work() {
    let path = |index: usize| format!("/repos/r{index:05}/*");
    let entry = |index| format!("{{methods: [GET, POST], paths: [{}]}}", path(index));
    let each = |count, item: &dyn Fn(usize) -> String| (0..count).map(item).collect::<Vec<_>>().join(", ");
    let shapes: [&dyn Fn(usize) -> String; 5] = [
        &|count| each(count, &|index| rule("allow", &format!("http: [{}]", entry(index)))),
        &|count| rule("allow", &format!("http: [{}]", each(count, &entry))),
        &|count| rule("allow", &format!("http: [{{paths: [{}]}}]", each(count, &path))),
        &|count| rule("deny", &format!("http: [{{notPaths: [{}]}}]", each(count, &path))) + ", " + &rule("allow", ""),
        &|count| {
            let deny = |index| rule("deny", &format!("http: [{{paths: [/repos/r{index:05}/keys/*]}}]"));
            each(count, &|index| format!("{}, {}", deny(index), rule("allow", &format!("http: [{}]", entry(index)))))
        },
    ];
    for shape in shapes {
        let [small, large] = [100, 1000].map(|count| {
            let (old, new, work) = (with_rules(&shape(count)), with_rules(&shape(count + 1)), WorkBudget::default());
            let rows = rows([&old, &new], Wanted::All, &work);
            assert!(!rows.is_empty() && rows.iter().all(|row| row.widens && row.old.contains(&path(count))));
            work.used()
        });
        assert!(large < 11 * small, "{small} and {large} for {}", shape(1));
    }
}

#[test]
fn an_exhausted_budget_counts_as_widening() {
    let (policy, work) = (with_rules(&rule("allow", "http: [{}]")), WorkBudget::default());
    work.add(usize::MAX);
    let rows = rows([&policy, &policy], Wanted::NewlyAllowed, &work);
    assert!(matches!(rows.as_slice(), [row] if row.widens && row.old == "too many to compare"));
}

const PATTERNS: [&str; 9] = ["/*", "/a", "/A", "/a*", "/a/*", "/A/*", "/a/b", "/a/B*", "/A/b/*"];

fn any_conditions(keys: [&'static str; 2]) -> impl Strategy<Value = Vec<(String, Value)>> {
    (subsequence(vec!["GET", "POST"], 0..=2), subsequence(PATTERNS.to_vec(), 0..=2)).prop_map(
        move |(methods, paths)| {
            let lists = keys.into_iter().zip([methods, paths]).filter(|(_, list)| !list.is_empty());
            lists.map(|(key, list)| (key.to_owned(), json!(list))).collect()
        },
    )
}

fn any_rule() -> impl Strategy<Value = Value> {
    let conditions = (any_conditions(["methods", "paths"]), any_conditions(["notMethods", "notPaths"]));
    (select(&["allow", "deny"]), conditions, any::<bool>()).prop_map(|(action, (listed, skipped), skips)| {
        let skipped = skipped.into_iter().filter(|_| skips && action == "deny");
        let http = Value::Object(listed.into_iter().chain(skipped).collect());
        json!({"action": action, "target": "a.test", "ports": [443], "http": [http]})
    })
}

/// Returns a request for every spelling of every path that [`PATTERNS`] can tell apart.
fn every_request() -> Vec<Request> {
    let tails = ["", "x", "/", "/x", "/b", "/B", "/bx", "/Bx", "/b/", "/B/", "/b/x", "/B/x"];
    let paths = ["/a", "/A", "/x"].into_iter().flat_map(|start| tails.map(|tail| format!("{start}{tail}")));
    paths
        .flat_map(|path| ["GET", "get", "POST", "post", "PUT"].map(|method| Request::new(method, &path, false)))
        .collect()
}

fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(23), failure_persistence: None, ..Default::default() }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn rows_are_found_exactly_if_the_evaluator_treats_some_request_differently(
        rules in prop::collection::vec(any_rule(), 1..6),
        replacement in any_rule(),
        position: prop::sample::Index,
        credential in any_conditions(["methods", "paths"]),
    ) {
        let mut edited = rules.clone();
        edited[position.index(rules.len())] = replacement;
        let keys = [("name", json!("key")), ("hosts", json!(["a.test"])), ("headers", json!({"Key": "{{.key}}"}))];
        let keys = keys.map(|(key, value)| (key.to_owned(), value));
        let credential = Value::Object(keys.into_iter().chain(credential).collect());
        let [old, new] = [rules, edited].map(|mut rules| {
            rules.push(json!({"action": "allow", "target": "a.test", "ports": [443], "http": [{"paths": ["/a/b"]}]}));
            evaluator(&json!({"egress": rules, "credentials": [credential]}).to_string())
        });
        let passes = |policy: &Evaluator, request: &Request| {
            policy.request("a.test", Port::tcp(443), None, request).decision.verdict.passes()
        };
        let gains = |from, to| every_request().iter().any(|request| !passes(from, request) && passes(to, request));
        let rows = request_changes(&old, &new);
        prop_assert_eq!(rows.iter().any(|row| row.widens), gains(&old, &new));
        prop_assert_eq!(rows.iter().any(|row| !row.widens), gains(&new, &old));
        prop_assert_eq!(!excess(&new, &old).is_empty(), gains(&old, &new));
    }
}
