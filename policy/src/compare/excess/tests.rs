//! Tests each way in which a policy could get past a ceiling.

use super::*;
use crate::compare::test_policies::evaluator;
use crate::model::Time;

const WITHIN: [&str; 0] = [];
const A: &str = "{action: allow, target: a.test, ports: [443]}";
const GET_A: &str = "{action: allow, target: a.test, ports: [443], http: [{methods: [GET]}]}";
const EXEMPT_A: &str = "{action: allow, target: a.test, ports: [443], inspect: false}";
const RANGE: &str = "{action: allow, target: 198.51.100.0/24, ports: [443]}";

/// Each policy is given as its top-level keys and its rules.
fn rows(policy: (&str, &[&str]), ceiling: (&str, &[&str])) -> Vec<String> {
    let [policy, ceiling] =
        [policy, ceiling].map(|(keys, rules)| evaluator(&format!("{keys}\negress: [{}]", rules.join(", "))));
    excess(&policy, &ceiling).unwrap()
}

#[test]
fn domains_ports_and_addresses_beyond_the_ceiling_are_listed() {
    let wildcard = "{action: allow, target: '*.a.test', ports: [443]}";
    assert_eq!(rows(("", &[A]), ("", &[wildcard, RANGE])), WITHIN);
    assert_eq!(rows(("", &[wildcard, RANGE]), ("", &[A])), ["+ *.a.test  443", "+ 198.51.100.0/24  443"]);
    assert_eq!(rows(("", &["{action: allow, target: a.test, ports: [22, 443]}"]), ("", &[A])), ["+ a.test  22"]);
    let private = "{action: allow, target: a.test, ports: [443], within: [10.20.0.0/16]}";
    assert_eq!(rows(("", &[private]), ("defaultAction: allow", &[A])), ["+ a.test at 10.20.0.0/16  443"]);
}

#[test]
fn a_lookup_is_an_excess_even_if_the_ceiling_allows_the_address() {
    let inside = "{action: allow, target: a.test, ports: [443], within: [198.51.100.0/24]}";
    assert_eq!(rows(("", &[inside]), ("", &[RANGE])), ["+ a.test at 198.51.100.0/24  443"]);
    let (allow, deny) = ("defaultAction: allow", "{action: deny, target: a.test}");
    assert_eq!(rows((allow, &[]), (allow, &[deny])), ["+ a.test  DNS lookups, and connections under default allow"]);
}

#[test]
fn audit_mode_and_default_allow_exceed_only_a_ceiling_that_denies_by_default() {
    assert_eq!(rows(("audit: true", &[]), ("", &[A]))[0], "~ audit  false -> true");
    for keys in ["audit: true", "defaultAction: allow"] {
        assert!(rows((keys, &[]), ("", &[A])).iter().any(|row| row.starts_with("+ public addresses")), "{keys}");
        assert_eq!(rows((keys, &[]), ("defaultAction: allow", &[])), WITHIN);
    }
}

#[test]
fn a_pod_rule_of_the_ceiling_without_a_namespace_means_the_namespace_of_the_policy() {
    let pods = |namespace| format!("{{action: allow, pods: {{{namespace}labels: {{app: db}}}}, ports: [5432]}}");
    let ceiling = pods("");
    let beyond = |rule: &str| rows(("namespace: team", &[rule]), ("namespace: security", &[&ceiling]));
    assert_eq!([beyond(&pods("")), beyond(&pods("namespace: team, "))], [WITHIN; 2]);
    assert_eq!(beyond(&pods("namespace: security, ")), ["+ pods app=db in security  5432"]);
}

#[test]
fn name_selector_layout_and_credentials_are_no_excess() {
    let (own, gateway) = ("name: x\npodSelector: {app: x}", "layout: gateway\ngateway: {address: 10.96.0.50}");
    assert_eq!([rows((own, &[A]), (gateway, &[A])), rows((gateway, &[A]), (own, &[A]))], [WITHIN; 2]);
    let credential = "credentials: [{name: key, hosts: [a.test], headers: {Key: '{{.key}}'}}]";
    assert_eq!([rows((credential, &[A]), ("", &[A])), rows((credential, &[GET_A]), ("", &[GET_A]))], [WITHIN; 2]);
}

#[test]
fn requests_that_the_ceiling_blocks_are_listed() {
    let post = "{action: allow, target: a.test, ports: [443], http: [{methods: [POST], paths: [/v1/*]}]}";
    assert_eq!(rows(("", &[GET_A, post]), ("", &[GET_A])), ["~ request  POST a.test:443/v1/* blocked -> allowed"]);
    assert_eq!([rows(("", &[GET_A]), ("", &[GET_A, post])), rows(("", &[GET_A]), ("", &[A]))], [WITHIN; 2]);
    assert_eq!(
        rows(("inspect: true", &[A]), ("", &[GET_A])),
        ["~ decrypt  a.test:443 decrypted -> passed through", "~ request  * a.test:443/* blocked -> allowed"]
    );
}

#[test]
fn neither_an_ip_rule_nor_within_avoids_the_request_rules_of_the_ceiling() {
    let has_request_row = |rows: Vec<String>| rows.iter().any(|row| row.starts_with("~ request  * a.test:443/*"));
    assert_eq!(rows(("", &[GET_A, RANGE]), ("", &[GET_A])), ["+ 198.51.100.0/24  443"]);
    // The rule for port 22 makes the domain resolve, and the IP rule then allows port 443 without decryption.
    let ssh = "{action: allow, target: a.test, ports: [22]}";
    assert!(has_request_row(rows(("", &[ssh, RANGE]), ("", &[ssh, GET_A, RANGE]))));
    // The ceiling allows every request only at a private address.
    let private = "{action: allow, target: a.test, ports: [443], within: [10.20.0.0/16]}";
    assert!(has_request_row(rows(("decrypt: all", &[A]), ("", &[GET_A, private]))));
    assert_eq!(rows(("", &[GET_A, private]), ("", &[private, GET_A])), WITHIN);
}

#[test]
fn default_allow_and_audit_mode_do_not_avoid_a_request_deny_of_the_ceiling() {
    let deny = "{action: deny, target: a.test, ports: [443], http: [{methods: [POST]}]}";
    for keys in ["defaultAction: allow", "audit: true"] {
        assert_eq!(
            rows((keys, &[GET_A]), ("defaultAction: allow", &[deny])),
            ["~ request  POST a.test:443/* blocked -> allowed"]
        );
    }
}

#[test]
fn a_pattern_that_partly_overlaps_a_restricted_one_is_compared_on_the_overlap() {
    let deny = "{action: deny, target: 'api*.a.test', ports: [443], http: [{methods: [POST]}]}";
    let dev = "{action: allow, target: '*-dev.a.test', ports: [443]}";
    assert_eq!(
        rows(("decrypt: all", &[dev]), ("", &[deny, dev])),
        ["~ request  POST api*-dev.a.test:443/* blocked -> allowed"]
    );
}

#[test]
fn not_inspecting_is_an_excess_only_where_the_ceiling_inspects() {
    let inspect = "inspect: true";
    assert_eq!(rows(("", &[A]), (inspect, &[A])), ["~ inspect  true -> false"]);
    assert_eq!(rows((inspect, &[EXEMPT_A]), (inspect, &[A])), ["~ uninspected  none -> a.test on 443"]);
    let ssh = "{action: allow, target: a.test, ports: [22]}";
    assert_eq!(rows(("", &[ssh, RANGE]), (inspect, &[A, ssh, RANGE])), WITHIN);
    assert_eq!(rows(("", &[A]), (inspect, &[EXEMPT_A])), WITHIN);
    assert_eq!(rows((inspect, &[EXEMPT_A]), ("", &[A])), WITHIN);
    assert_eq!(rows(("", &[A]), ("inspect: true\ndefaultAction: allow", &[])), WITHIN);
    assert_eq!(rows(("layout: gateway\ngateway: {address: 10.96.0.50}", &[A]), (inspect, &[A])), WITHIN);
}

#[test]
fn not_decrypting_is_an_excess_only_where_the_ceiling_decrypts() {
    let (all, inspect) = ("decrypt: all", "inspect: true");
    assert_eq!(rows((inspect, &[A]), (all, &[A])), ["~ decrypt  all -> needed"]);
    assert_eq!([rows(("", &[GET_A]), (all, &[A])), rows(("", &[RANGE]), (all, &[A, RANGE]))], [WITHIN; 2]);
    assert_eq!(rows((inspect, &[A]), (all, &[EXEMPT_A])), WITHIN);
    let open = "decrypt: all\ndefaultAction: allow";
    assert_eq!(rows(("defaultAction: allow", &[]), (open, &[])), ["~ decrypt  all -> needed"]);
    assert_eq!(rows((all, &[EXEMPT_A]), (open, &[])), ["~ decrypt  a.test:443 decrypted -> passed through"]);
}

#[test]
fn a_policy_may_not_outlast_the_rule_of_the_ceiling_that_covers_it() {
    let until = |date| format!("{{action: allow, target: a.test, ports: [443], expires: {date}}}");
    let (january, june) = (until("2001-01-31"), until("2001-06-30"));
    assert_eq!([rows(("", &[&january]), ("", &[&june])), rows(("", &[&june]), ("", &[&june]))], [WITHIN; 2]);
    for longer in [A, &june] {
        assert_eq!(rows(("", &[longer]), ("", &[&january])), ["+ a.test  443  after 2001-01-31"]);
    }
    assert_eq!(rows(("", &[&january]), ("", &[])), ["+ a.test  443"]);
    assert_eq!(
        rows(("decrypt: all", &[A]), ("", &[GET_A, &january])),
        ["~ request  * a.test:443/* blocked -> allowed  after 2001-01-31"]
    );
}

#[test]
fn what_is_too_large_to_compare_is_an_excess() {
    let rule = |second| {
        format!("{{action: allow, target: a.test, expires: '2001-01-01T00:{:02}:{:02}Z'}}", second / 60, second % 60)
    };
    let rules = (0..1001).map(rule).collect::<Vec<_>>().join(", ");
    assert_eq!(rows(("", &[]), ("", &[&rules])), ["~ expires  too many to compare -> assumed to be wider"]);
}

/// `excess` compares again only after the ceiling's expiries, so it relies on this.
#[test]
fn an_expiry_of_the_policy_leaves_its_domain_decrypted() {
    let (all, ssh) = ("decrypt: all", "{action: allow, target: a.test, ports: [22]}");
    let temporary = "{action: allow, target: a.test, ports: [443], expires: 2001-01-31}";
    let [policy, ceiling] = [temporary, A].map(|rule| evaluator(&format!("{all}\negress: [{rule}, {ssh}, {RANGE}]")));
    assert_eq!(excess(&policy.at(Time::MAX).unwrap(), &ceiling).unwrap(), WITHIN);
}
