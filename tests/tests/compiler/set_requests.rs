//! Tests domain sets whose members have `http`, such as `@go-storage`.

use egress_policy::{Diagnostics, Evaluator, Source, read};
use egress_tests::model::generate::Generator;
use egress_tests::model::sets::SetPolicy;
use egress_tests::programs::{Scratch, compile};
use egress_tiers::Profile;
use serde_json::json;

use crate::formats::{refused, same};
use crate::requests::{outcome, requests};
use crate::verdicts::Verdicts;

const DOWNLOADS: &str = "http: [{methods: [GET], paths: ['/proxy-golang-org-prod/*']}]";

#[test]
fn random_sets_and_rules_allow_the_requests_that_the_model_does() {
    let (mut generator, requests) = (Generator::new(23), requests().collect::<Vec<_>>());
    let (mut allowed, mut rejected) = (0, 0);
    for _ in 0..400 {
        let (model, mut diagnostics) = (SetPolicy::random(&mut generator), Diagnostics::default());
        let (profile, policy) = (model.profile().to_string(), model.json().to_string());
        let compiled = Profile::read(&Source::new("profile.json", &profile), &mut diagnostics)
            .expect(&profile)
            .compile(read::policies(&Source::new("policy.json", &policy), &mut diagnostics).remove(0));
        assert_eq!(compiled.is_err(), model.has_rule_for_none_of(&requests), "{profile} {policy}");
        let Ok(compiled) = compiled else {
            rejected += 1;
            continue;
        };
        let verdicts = Verdicts(Evaluator::new(compiled).unwrap());
        for &(host, port, method, path) in &requests {
            let is_allowed = outcome(&verdicts, host, port, method, path).is_some();
            assert_eq!(
                is_allowed,
                model.allows(host, port, method, path),
                "{method} {host}:{port}{path} {profile} {policy}"
            );
            allowed += usize::from(is_allowed);
        }
    }
    assert!(allowed > 5000 && (1..100).contains(&rejected), "{allowed} {rejected}");
}

#[test]
fn go_storage_keeps_its_requests_whatever_the_rule_adds() {
    let rule = |keys: &str| format!("egress: [{{action: allow, target: '@go-storage', {keys}}}]");
    let expanded = |keys: &str| format!("egress: [{{action: allow, target: storage.googleapis.com, {keys}}}]");
    let on_443 = expanded(&format!("ports: [443], {DOWNLOADS}"));
    same(&rule(""), &on_443);
    same(&rule("http: [{}]"), &on_443);
    same(&rule("http: [{methods: [GET, PUT], paths: ['/*']}, {methods: [POST]}]"), &on_443);
    same(&rule("ports: [443, 443/udp]"), &on_443);
    same(&rule("ports: [8443]"), &expanded(&format!("ports: [8443], {DOWNLOADS}")));
    let one_file = "paths: [/proxy-golang-org-prod/a.zip]";
    same(
        &rule(&format!("http: [{{{one_file}}}]")),
        &expanded(&format!("ports: [443], http: [{{methods: [GET], {one_file}}}]")),
    );

    refused(&rule("http: [{methods: [PUT]}]"), "matches none of the requests that `@go-storage` is limited to");
    refused(&rule("inspect: false"), "remove `inspect: false`");
    refused(&rule("ports: [443/udp]"), "has no TCP port");
}

#[test]
fn deny_of_a_set_applies_to_the_whole_domain() {
    let [set, domain] = ["'@go-storage'", "storage.googleapis.com"];
    for keys in ["", "http: [{methods: [PUT]}]"] {
        let policy = |target: &str| format!("{{tier: internet, egress: [{{action: deny, target: {target}, {keys}}}]}}");
        same(&policy(set), &policy(domain));
    }
}

#[test]
fn allowlists_flags_and_converted_lists_keep_the_requests_of_a_set() {
    let converted = compile(&["convert", "-"], "['@go', '@go-storage']").success();
    let scratch = Scratch::with(&[("list.txt", "@go @go-storage:443"), ("converted.yaml", &converted)]);
    for file in ["list.txt", "converted.yaml"] {
        let code = |(method, bucket): (&str, &str)| {
            scratch.run(&format!("explain {file} --method {method} https://storage.googleapis.com/{bucket}/a.zip")).code
        };
        let requests = [("GET", "proxy-golang-org-prod"), ("PUT", "proxy-golang-org-prod"), ("GET", "other")];
        assert_eq!(requests.map(code), [0, 1, 1], "{file}");
    }
    let rules = read::allow_rules("@go-storage:8443").unwrap();
    assert_eq!(
        rules[0].to_string(),
        "allow storage.googleapis.com on 8443 for GET /proxy-golang-org-prod/*, from @go-storage"
    );
}

#[test]
fn sets_shows_the_requests_in_a_form_that_a_profile_can_use() {
    let text = compile(&["sets", "go-storage"], "").success();
    assert_eq!(text, "storage.googleapis.com  443, only GET /proxy-golang-org-prod/*\n");
    let members = compile(&["sets", "-o", "json", "go-storage"], "").json();
    assert_eq!(members[0]["http"], json!([{"methods": ["GET"], "paths": ["/proxy-golang-org-prod/*"]}]));
    let profile = json!({"sets": {"copy": members, "nested": ["@go-storage"]}}).to_string();
    let scratch = Scratch::with(&[("p.json", &profile)]);
    for name in ["copy", "nested"] {
        assert_eq!(scratch.run(&format!("sets --profile p.json {name}")).success(), text);
    }
}

#[test]
fn a_member_with_bad_request_rules_is_refused() {
    let many: Vec<String> = (0..101).map(|index| format!("{{target: a{index}.test, http: [{{}}]}}")).collect();
    for (members, words) in [
        ("{target: a.test, http: []}", "this list is empty"),
        ("{target: a.test, http: [{notMethods: [GET]}]}", "only a deny rule can have"),
        ("{target: a.test, ports: [443/udp], http: [{}]}", "apply only to TCP"),
        ("{target: 198.51.100.7, http: [{}]}", "only domains"),
        ("'a.test:22', {target: a.test, http: [{methods: [GET]}]}", "allows every request"),
        ("'@go-storage', '*.googleapis.com:443'", "allows every request"),
        (&many.join(", "), "more than 100 entries"),
    ] {
        let run = Scratch::with(&[("p.yaml", &format!("sets: {{a: [{members}]}}"))]).run("sets --profile p.yaml");
        assert!(run.code == 2 && run.stderr.contains(words), "{members}: {run}");
    }
}

#[test]
fn too_many_combinations_of_requests_are_refused() {
    let http: Vec<_> = (0..1000).map(|index| json!({"paths": [format!("/{index}")]})).collect();
    let profile = json!({"sets": {"a": [{"target": "a.test", "http": http}]}}).to_string();
    let policy = json!({"egress": [{"action": "allow", "target": "@a", "http": http}]}).to_string();
    let run = Scratch::with(&[("p.json", &profile), ("a.json", &policy)]).run("check --profile p.json a.json");
    assert!(run.code == 2 && run.stderr.contains("error[limit]"), "{run}");
}
