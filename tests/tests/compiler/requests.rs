//! Tests request rules and credentials: the evaluator against the reference model, and the compiler's errors and
//! warnings.

use egress_policy::{Port, Request};
use egress_tests::model::generate::Generator;
use egress_tests::model::requests::{
    HOSTS, METHODS, PATHS, PORTS, RequestPolicy, obfuscated_path, server_interpretations,
};
use egress_tests::model::{NetworkPolicies, Pod};
use egress_tests::programs::{Scratch, compile, compiled_policy, objects};

use crate::verdicts::Verdicts;

/// Returns `None` if the request is blocked. Otherwise returns the index of its credential, if it gets one.
pub fn outcome(verdicts: &Verdicts, host: &str, port: u16, method: &str, path: &str) -> Option<Option<usize>> {
    let connects = verdicts.allows(&format!("{host}:{port}"));
    if !verdicts.0.decrypts_on(host, Port::tcp(port)) {
        return connects.then_some(None);
    }
    let ruling = verdicts.0.request(host, Port::tcp(port), None, &Request::new(method, path, false));
    (connects && ruling.decision.verdict.passes()).then_some(ruling.credential)
}

pub fn connections() -> impl Iterator<Item = (&'static str, u16)> {
    HOSTS.into_iter().flat_map(|host| PORTS.map(|port| (host, port)))
}

pub fn requests() -> impl Iterator<Item = (&'static str, u16, &'static str, &'static str)> {
    connections().flat_map(|(host, port)| {
        METHODS.into_iter().flat_map(move |method| PATHS.map(|path| (host, port, method, path)))
    })
}

#[test]
fn plain_request_matches_the_model_and_an_obfuscated_path_passes_only_if_every_interpretation_does() {
    let (mut generator, mut obfuscated_allowed) = (Generator::new(13), 0);
    for _ in 0..300 {
        let policy = RequestPolicy::random(&mut generator);
        let (text, verdicts) = (policy.json(), Verdicts::of(&policy.json().to_string()));
        for (host, port, method, path) in requests().filter(|(host, port, ..)| policy.decrypts(host, *port)) {
            assert_eq!(
                outcome(&verdicts, host, port, method, path),
                policy.outcome(host, port, method, path),
                "{method} {host}:{port}{path} {text}"
            );
        }
        for (host, port) in connections().filter(|(host, port)| policy.decrypts(host, *port)) {
            for path in [(); 5].map(|()| obfuscated_path(&mut generator)) {
                let Some(credential) = outcome(&verdicts, host, port, "GET", &path) else { continue };
                obfuscated_allowed += 1;
                for interpretation in server_interpretations(&path) {
                    assert_eq!(
                        policy.outcome(host, port, "GET", &interpretation),
                        Some(credential),
                        "{host}:{port}{path} as {interpretation} {text}"
                    );
                }
            }
        }
    }
    assert!(obfuscated_allowed > 500, "{obfuscated_allowed}");
}

#[test]
fn decrypt_all_decrypts_what_the_model_does_and_changes_no_verdict() {
    let (mut generator, mut added) = (Generator::new(15), 0);
    for _ in 0..300 {
        let mut policy = RequestPolicy::random(&mut generator);
        let [needed, all] = [false, true].map(|decrypts_all| {
            policy.decrypts_all = decrypts_all;
            let (text, verdicts) = (policy.json(), Verdicts::of(&policy.json().to_string()));
            for (host, port) in connections().filter(|(host, port)| policy.connects(host, *port)) {
                let is_decrypted = verdicts.0.decrypts_on(host, Port::tcp(port));
                assert_eq!(is_decrypted, policy.decrypts(host, port), "{host}:{port} {text}");
            }
            verdicts
        });
        for (host, port, method, path) in requests() {
            let [before, after] = [&needed, &all].map(|verdicts| outcome(verdicts, host, port, method, path));
            assert_eq!(before, after, "{method} {host}:{port}{path} {}", policy.json());
        }
        let count = |verdicts: &Verdicts| {
            connections().filter(|(host, port)| verdicts.0.decrypts_on(host, Port::tcp(*port))).count()
        };
        added += count(&all) - count(&needed);
    }
    assert!(added > 100, "{added}");
}

#[test]
fn diff_reports_each_newly_allowed_request_and_each_new_use_of_a_secret_as_wider() {
    let (mut generator, mut widened) = (Generator::new(14), 0);
    for _ in 0..120 {
        let old = RequestPolicy::random(&mut generator);
        let new = old.edited(&mut generator);
        let [old, new] = [old, new].map(|policy| policy.json().to_string());
        let [before, after] = [&old, &new].map(|text| Verdicts::of(text));
        let gain = requests().find(|&(host, port, method, path)| {
            let (was, is) = (outcome(&before, host, port, method, path), outcome(&after, host, port, method, path));
            is != was && (was.is_none() || is.flatten().is_some())
        });
        if let Some(request) = gain {
            let run =
                Scratch::with(&[("old.json", &old), ("new.json", &new)]).run("diff --fail-on widen old.json new.json");
            assert_eq!(run.code, 1, "{request:?}\n{old}\n{new}\n{run}");
            widened += 1;
        }
    }
    assert!(widened > 30, "{widened}");
}

#[test]
fn without_the_sidecar_a_deny_of_requests_closes_what_the_default_opens() {
    let reaches = |rules: &str| {
        let objects = objects(&["-n", "sandbox", "--name", "agent"], &format!("{{tier: internet, egress: [{rules}]}}"));
        NetworkPolicies::selecting(&objects, &Pod::new("sandbox/egress-policy=agent")).admit(
            [198, 51, 100, 7].into(),
            None,
            ("tcp", 443),
        )
    };
    assert_eq!([reaches(""), reaches("{action: deny, target: a.test, http: [{methods: [POST]}]}")], [true, false]);
}

#[test]
fn compiled_policy_has_format_2_and_reads_back_the_same() {
    let example = std::fs::read_to_string(egress_tests::programs::root().join("examples/credentials.yaml")).unwrap();
    let compiled = compiled_policy(&[], &example);
    assert!(compiled.contains(r#""formatVersion": 2"#), "{compiled}");
    let scratch = Scratch::with(&[("old.yaml", &example), ("same.yaml", &example.replace("[GET]", "[get, GET]"))]);
    scratch.run("check --strict old.yaml").success();
    scratch.run("diff old.yaml same.yaml").success();
}

#[test]
fn each_mistake_gets_an_error_that_describes_it() {
    let credential =
        |keys: &str| format!("{{allowList: ['a.test:443'], credentials: [{{name: key, hosts: [a.test], {keys}}}]}}");
    let rule = |keys: &str| format!("egress: [{{action: allow, {keys}}}]");
    for (policy, words) in [
        (credential("headers: {A: '{{.a | b64enc}}'}"), "{{.token}}"),
        (credential("headers: {A: \"x\\r\\nB: {{.a}}\"}"), "control"),
        (credential("headers: {Host: '{{.a}}'}"), "Host"),
        (credential("headers: {A: '{{.a}}'}, ports: [8443]"), "which the policy blocks"),
        (credential("headers: {A: '{{.a}}'}, source: ../other"), "../other"),
        (credential("headers: {authorization: '{{.a}}'}, basic: {username: a, password: '{{.a}}'}"), "twice"),
        (credential("env: [KEY]"), "sets no header"),
        (rule("target: a.test, http: [{paths: ['/a/*/b']}]"), "only at the end"),
        (rule("target: a.test, http: [{paths: ['/a/../b']}]"), "interpret `.`, `..`"),
        (rule("target: a.test, http: [{methods: []}]"), "empty"),
        (rule("target: a.test, http: []"), "empty"),
        (rule("target: a.test, ports: [443/udp], http: [{}]"), "TCP"),
        (rule("target: a.test, inspect: false, http: [{}]"), "inspect"),
        (rule("target: 198.51.100.7, http: [{}]"), "only in a domain rule"),
    ] {
        let run = compile(&["-"], &policy);
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(words), "{policy}\n{run}");
    }
}

#[test]
fn request_rule_that_restricts_nothing_gets_a_warning() {
    let only_get = "{action: allow, target: a.test, http: [{methods: [GET]}]}";
    for (policy, code) in [
        (format!("egress: [{only_get}]"), None),
        (format!("egress: [{only_get}, {{action: allow, target: '*.a.test', ports: [443]}}]"), Some("shadowed-rule")),
        (format!("egress: [{only_get}, {{action: allow, target: 198.51.100.0/24}}]"), Some("request-bypass")),
        (format!("egress: [{only_get}, {{action: allow, target: 198.51.100.0/24, ports: [22]}}]"), None),
        (format!("{{tier: internet, egress: [{only_get}]}}"), Some("request-bypass")),
    ] {
        let report = compile(&["check", "-o", "json", "-"], &policy).json();
        let codes: Vec<_> =
            report["findings"].as_array().unwrap().iter().map(|finding| finding["code"].as_str().unwrap()).collect();
        assert_eq!(codes, Vec::from_iter(code), "{policy}");
    }
}

#[test]
fn request_rule_or_credential_on_another_protocols_port_gets_one_warning() {
    let policy = |rules: &str, credential: &str| {
        let credential = format!("{{name: c, headers: {{Key: '{{{{.key}}}}'}}, {credential}}}");
        format!("{{egress: [{rules}], credentials: [{credential}]}}")
    };
    let (database, no_posts) = ("{action: allow, target: db.a.test, ports: [443, 5432]}", "http: [{methods: [POST]}]");
    let with_rule = |keys: &str| format!("egress: [{{target: db.a.test, {keys}, {no_posts}}}, {database}]");
    let only_rule = |ports: &str| format!("egress: [{{action: allow, target: a.test, ports: {ports}, {no_posts}}}]");
    let sandbox0 =
        "{mode: block-all, egress: {allowedDomains: [a.test, b.test], allowedPorts: [22, 443], protocolRules:
        [{protocol: http, tlsMode: terminate-reoriginate, domains: [a.test], http: {methods: {denied: [PUT]}}}]}}";
    let postgres = Some("port 5432 (PostgreSQL)");
    for (policy, expected) in [
        (policy(database, "hosts: [db.a.test], ports: [5432]"), postgres),
        (policy(database, "hosts: [db.a.test], ports: [1-65535]"), postgres),
        (policy(database, "hosts: ['*.a.test'], ports: [443, 5000-6000]"), postgres),
        (policy(database, "hosts: [db.a.test]"), None),
        (policy("{action: allow, target: a.test, ports: [443]}", "hosts: [a.test], ports: [1-65535]"), None),
        (
            policy("{action: allow, target: a.test}", "hosts: [a.test], ports: [22-25]"),
            Some("22 (SSH), 23 (Telnet) and"),
        ),
        (policy("{action: allow, target: a.test}", "hosts: [a.test]"), None),
        (
            policy(
                &format!("{database}, {{action: allow, target: www.a.test, ports: [443]}}"),
                "hosts: ['*.a.test'], notHosts: [db.a.test], ports: [443, 5432]",
            ),
            None,
        ),
        (with_rule("action: deny, ports: [5000-6000]"), postgres),
        (with_rule("action: allow, ports: [5000-6000]"), postgres),
        (with_rule("action: deny"), None),
        (only_rule("[443, 6379]"), Some("port 6379 (Redis)")),
        (only_rule("[8000-9999]"), None),
        (format!("egress: [{{action: allow, target: '@pypi', ports: [22], {no_posts}}}]"), Some("port 22 (SSH)")),
        (sandbox0.to_owned(), Some("port 22 (SSH)")),
    ] {
        let report = compile(&["check", "-o", "json", "-"], &policy).json();
        let findings = report["findings"].as_array().unwrap();
        assert!(findings.iter().all(|finding| finding["severity"] != "error"), "{policy}: {report}");
        let warnings: Vec<_> = findings.iter().filter(|finding| finding["code"] == "not-http").collect();
        assert_eq!(warnings.len(), usize::from(expected.is_some()), "{policy}: {report}");
        assert!(expected.is_none_or(|ports| warnings[0].to_string().contains(ports)), "{policy}: {report}");
    }
    assert_eq!(compile(&["check", "--strict", "-"], policy(database, "hosts: [db.a.test], ports: [5432]")).code, 1);
}

#[test]
fn not_hosts_entry_outside_a_credentials_hosts_gets_a_warning() {
    for (exception, has_no_effect) in
        [("cdn.shpo.test", true), ("*.other.test", true), ("cdn.shop.test", false), ("cdn-*.shop.test", false)]
    {
        let policy = format!(
            "{{egress: [{{action: allow, target: '*.shop.test', ports: [443]}}], credentials:
              [{{name: shop, hosts: ['*.shop.test'], notHosts: ['{exception}'], headers: {{Key: '{{{{.key}}}}'}}}}]}}"
        );
        let run = compile(&["check", "-"], policy);
        assert!(run.code == 0 && run.stderr.contains("excludes no domain") == has_no_effect, "{exception}: {run}");
    }
}
