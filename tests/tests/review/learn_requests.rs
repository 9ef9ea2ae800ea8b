//! Tests `learn --requests`, by asking `explain` and the evaluator what the learned policy allows.

use egress_policy::{Diagnostics, Evaluator, Port, Request, Source, Verdict, read};
use egress_tests::programs::{Run, Scratch};
use egress_tiers::Profile;
use serde_json::{Value, json};

fn line(host: &str, port: u16, more: Value) -> String {
    let mut line = json!({"decision": "allowed", "layer": "http", "host": host, "port": port, "count": 1});
    line.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    format!("{}\n{line}\n", json!({"decision": line["decision"], "layer": "dns", "host": host}))
}

fn request(host: &str, method: &str, path: &str) -> String {
    line(host, 443, json!({"method": method, "path": path}))
}

/// Runs `learn --requests`. `policy.yaml` contains `policy`, in case the flags name it.
fn learn(flags: &str, policy: &str, log: &str) -> Run {
    Scratch::with(&[("policy.yaml", policy), ("log", log)]).run(&format!("learn --requests {flags} log"))
}

fn rules(run: &Run) -> Vec<&str> {
    assert_eq!(run.code, 0, "{run}");
    run.stdout.lines().filter_map(|line| line.strip_prefix("  - {action: allow, target: ")).collect()
}

/// Returns a function that says whether the learned policy allows a request to port 443 of a host.
fn allows(run: &Run) -> impl Fn(&str, &str, &str) -> bool + use<> {
    assert_eq!(run.code, 0, "{run}");
    let mut diagnostics = Diagnostics::default();
    let policy = read::policies(&Source::new("next.yaml", &run.stdout), &mut diagnostics).pop();
    assert_eq!(diagnostics.errors(), 0, "{run}{}", diagnostics.render(false));
    let compiled = Profile::preset("generic", &mut diagnostics).unwrap().compile(policy.unwrap()).unwrap();
    let evaluator = Evaluator::new(compiled).unwrap();
    move |host, method, path| {
        let ruling = evaluator.request(host, Port::tcp(443), None, &Request::new(method, path, false));
        ruling.decision.verdict == Verdict::Allowed
    }
}

#[test]
fn each_path_gets_one_rule_with_its_own_methods() {
    let log = [
        request("a.test", "GET", "/repos/site"),
        request("a.test", "PATCH", "/repos/site"),
        request("a.test", "GET", "/user"),
        line("a.test", 80, json!({"method": "GET", "path": "/", "count": 3})),
        line("a.test", 22, json!({"layer": "net"})),
        line("a.test", 443, json!({"count": 0, "bytesSent": 1})),
    ];
    let run = learn("", "", &log.concat());
    let expected = [
        "a.test, ports: [22]} # 1 connection",
        "a.test, ports: [80], http: [{methods: [GET], paths: [/]}]} # 3 requests",
        "a.test, ports: [443], http: [{methods: [GET, PATCH], paths: [/repos/site]}]} # 2 requests",
        "a.test, ports: [443], http: [{methods: [GET], paths: [/user]}]} # 1 request",
    ];
    assert_eq!(rules(&run), expected);
    assert!(run.stderr.contains("must trust the CA") && !run.stderr.contains("Left out"), "{run}");
    let json = learn("-o json", "", &log.concat()).success();
    let scratch = Scratch::with(&[("a.yaml", &run.stdout), ("a.json", &json), ("log", &log.concat())]);
    assert_eq!((scratch.run("check --strict a.yaml").code, scratch.run("diff a.yaml a.json").code), (0, 0));
    let explain = |request: &str| scratch.run(&format!("explain a.yaml https://a.test{request}")).code;
    assert_eq!(["/user", "/user --method PATCH", "/user/keys", "/"].map(explain), [0, 1, 1, 1]);
    assert!(scratch.run("learn --requests --policy a.yaml log").stderr.starts_with("Learned 0 rules"));
    assert_eq!(rules(&scratch.run("learn log")), ["a.test, ports: [22, 80, 443]} # 7 connections"]);
}

#[test]
fn a_path_is_allowed_literally_or_reported_and_never_opens_another() {
    let pieces = ["/", "a", "*", "..", ".", "%2e", "%2F", "%252f", "%2A", "%", ";", "\\", "é", "\"}]", " ", "\u{1b}"];
    let paths: Vec<String> =
        pieces.iter().flat_map(|first| pieces.map(|second| format!("/p/{first}{second}"))).collect();
    // Each path has its own host, so that no path is allowed by the rule of another.
    let host = |index: usize| format!("h{index}.test");
    let log: String = paths.iter().enumerate().map(|(index, path)| request(&host(index), "GET", path)).collect();
    let run = learn("--wildcards", "", &log);
    let (allows, rules) = (allows(&run), rules(&run));
    for (index, path) in paths.iter().enumerate() {
        let has_rule = rules.iter().any(|rule| rule.starts_with(&format!("{},", host(index))));
        assert_eq!(allows(&host(index), "GET", path), has_rule, "{path}");
        for other in ["/", "/p", "/p/", "/p/other", "/p/a/other", &format!("{path}x"), &format!("{path}/x")] {
            assert!(!allows(&host(index), "GET", other), "{path} opened {other}");
        }
    }
    let is_allowed = |path| allows(&host(paths.iter().position(|known| known == path).unwrap()), "GET", path);
    assert_eq!(["/p/a*", "/p/a%2F", "/p/éa", "/p/../", "/p/%2e%2e"].map(is_allowed), [true, true, true, false, false]);
    let left_out = format!("Left out {} events whose method or path no rule", paths.len() - rules.len());
    assert!(run.stderr.contains(&left_out) && !run.stderr.contains('\u{1b}') && run.stdout.is_ascii(), "{run}");
}

#[test]
fn nothing_else_in_the_log_widens_a_domain_that_has_paths() {
    let log = [
        request("pypi.org", "GET", "/simple/a/"),
        line("pypi.org", 443, json!({})),
        request("a.shop.test", "get", "/"),
        ["b.shop.test", "c.shop.test", "files.pythonhosted.org", "deb.debian.org"]
            .map(|host| line(host, 443, json!({})))
            .concat(),
        line("deb.debian.org", 80, json!({"method": "GET", "path": "/"})),
        line("security.debian.org", 443, json!({})),
    ];
    let run = learn("--wildcards", "", &log.concat());
    let allows = allows(&run);
    assert!(allows("pypi.org", "GET", "/simple/a/") && allows("b.shop.test", "PUT", "/x"), "{run}");
    assert!(!allows("pypi.org", "GET", "/x") && !allows("a.shop.test", "GET", "/"), "{run}");
    assert!(!run.stdout.contains(['@', '*']), "{run}");
    assert!(run.stderr.contains("1 event without a path") && run.stderr.contains("allow every request"), "{run}");
}

#[test]
fn a_given_policy_gains_only_the_requests_that_its_default_refused() {
    let policy = "egress: [{action: deny, target: '*.test', http: [{paths: ['/admin/*']}]},
        {action: allow, target: a.test, ports: [443], http: [{methods: [GET]}]},
        {action: allow, target: open.test, ports: [443]},
        {action: allow, target: old.test, ports: [443], http: [{methods: [GET]}], expires: 2020-01-01}]";
    let log = [
        request("a.test", "GET", "/known"),
        request("a.test", "POST", "/new"),
        request("a.test", "POST", "/admin/x"),
        request("new.test", "GET", "/admin/x"),
        request("open.test", "PUT", "/x"),
        request("old.test", "POST", "/x"),
        request("a.test", "DELETE", "/refused").replace("allowed", "blocked"),
    ];
    let run = learn("--policy policy.yaml", policy, &log.concat());
    assert_eq!(rules(&run)[3..], ["a.test, ports: [443], http: [{methods: [POST], paths: [/new]}]} # 1 request"]);
    for remark in ["2 events that a rule of the policy denies", "DELETE a.test:443 /refused", "remove that rule"] {
        assert!(run.stderr.contains(remark), "{remark}: {run}");
    }
    let with_blocked = allows(&learn("--policy policy.yaml --include-blocked", policy, &log.concat()));
    assert!(with_blocked("a.test", "DELETE", "/refused") && !with_blocked("a.test", "POST", "/admin/x"));
}

#[test]
fn only_the_requests_above_the_ceiling_are_left_out() {
    let profile = "guardrails: {ceiling: {egress: [{action: allow, target: a.test, http: [{paths: ['/ok/*']}]}]}}";
    let log = request("a.test", "GET", "/ok/a") + &request("a.test", "GET", "/other");
    let run = learn("--profile policy.yaml", profile, &log);
    assert_eq!(rules(&run), ["a.test, ports: [443], http: [{methods: [GET], paths: [/ok/a]}]} # 1 request"]);
}

#[test]
fn a_log_with_no_path_or_too_many_is_an_error() {
    let run = learn("", "", &line("a.test", 443, json!({"method": "GET"})));
    assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains("`logPaths: true`"), "{run}");
    let run = learn("", "", &(0..5001).map(|index| request("a.test", "GET", &format!("/{index}"))).collect::<String>());
    assert!(run.code == 2 && run.stderr.contains("more than 5000 different paths"), "{run}");
}
