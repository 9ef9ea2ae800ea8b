//! Tests the shim and its Content-Security-Policy (CSP) in Chromium. The pod has no sidecar, so nothing else blocks
//! requests.

use std::collections::BTreeSet;

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Process, eventually};
use egress_tests::programs::{compile, root};
use serde_json::{Value, json};

const POLICY: &str = "[allowed.test, 'other.test:443', '*.shop.test:443', '*.shop.test:8443', '198.51.100.7:443']";

/// For each kind of request in `tests/shim/page.mjs`, its outcomes under the shim and under the CSP. Each pair of words
/// is the outcome for an allowed host and for a blocked one.
const OUTCOMES: [(&str, &str, &str); 28] = [
    ("text", "200 403", "200 TypeError"),
    ("request", "200 403", "200 TypeError"),
    ("url", "200 403", "200 TypeError"),
    ("relative", "200 403", "200 TypeError"),
    ("schemeless", "200 403", "200 TypeError"),
    ("base", "200 403", "200 TypeError"),
    ("backslash", "200 403", "200 TypeError"),
    ("user", "TypeError 403", "TypeError TypeError"),
    ("user-xhr", "load SecurityError", "load error"),
    ("dot", "200 403", "TypeError TypeError"),
    ("wide", "200 403", "200 TypeError"),
    ("unicode", "200 403", "200 TypeError"),
    ("hex", "200 403", "200 TypeError"),
    ("port", "200 403", "200 TypeError"),
    ("any-port", "200 403", "200 TypeError"),
    ("redirect", "403 403", "200 TypeError"),
    ("no-cors", "0 403", "0 TypeError"),
    ("xhr", "load SecurityError", "load error"),
    ("socket", "open SecurityError", "open error"),
    ("constructor", "open SecurityError", "open error"),
    ("events", "message SecurityError", "message error"),
    ("beacon", "true false", "true true"),
    ("redirect-xhr", "load abort", "load error"),
    ("redirect-sync", "ok NetworkError", "ok NetworkError"),
    ("image", "error error", "error error"),
    ("cache", "added added", "added TypeError"),
    ("stream", "open open", "open SecurityError"),
    ("frame", "200 200", "200 TypeError"),
];

struct Visit {
    report: Value,
    /// The host and path of each request that the policy blocks, but that the server received.
    leaked: BTreeSet<String>,
}

fn visit(query: &str, csp: Option<String>) -> Visit {
    let lab = Lab::with_echo_on(&[]);
    lab.issue_certificate("allowed.test");
    lab.resolver.set("xn--bcher-kva.test", vec![address("xn--bcher-kva.test", 300, "203.0.113.66")]);
    lab.write("egress-shim.mjs", &compile(&["shim", "-"], POLICY).success());
    lab.write("page.mjs", &std::fs::read_to_string(root().join("tests/shim/page.mjs")).unwrap());
    if let Some(csp) = csp {
        lab.write("csp", &csp);
    }
    let _server =
        Process::spawn(lab.in_world("node").arg(root().join("tests/shim/server.mjs")).current_dir(lab.path("")));
    eventually("the server is up", || lab.world.connect("127.0.0.1:443").is_ok());
    let flags = "--headless --no-sandbox --disable-gpu --ignore-certificate-errors --enable-logging=stderr";
    let run = lab
        .run(&format!("timeout 120 chromium {flags} --user-data-dir=profile --dump-dom https://allowed.test/?{query}"));
    let read = |name| std::fs::read_to_string(lab.path(name)).unwrap_or_else(|_| panic!("no {name}: {run}"));

    let received = read("received");
    assert!(received.contains("other.test/try/beacon") && received.contains("other.test/try/image"), "{received}");
    assert!(!received.contains("update"), "{received}");
    let allowed =
        "allowed.test allowed.test:8443 other.test other.test. xn--bcher-kva.shop.test a.shop.test:8443 198.51.100.7";
    let is_blocked = |line: &&str| !allowed.split(' ').any(|host| line.starts_with(&format!("{host}/")));
    let leaked = received.lines().filter(is_blocked).map(str::to_owned).collect();
    Visit { report: serde_json::from_str(&read("report")).unwrap(), leaked }
}

fn csp() -> Option<String> {
    Some(compile(&["shim", "--strict", "-o", "csp", "-"], POLICY).success())
}

#[test]
#[ignore = "needs Chromium: `scripts/test --all`"]
fn without_shim_or_csp_each_blocked_request_arrives() {
    let Visit { leaked, .. } = visit("", None);
    // No browser fetches a URL that contains a user name.
    for (kind, ..) in OUTCOMES.iter().filter(|(kind, ..)| *kind != "user") {
        assert!(leaked.iter().any(|line| line.ends_with(&format!("/try/{kind}"))), "{kind}: {leaked:?}");
    }
}

#[test]
#[ignore = "needs Chromium: `scripts/test --all`"]
fn shim_sends_no_blocked_request_except_those_that_the_manual_lists() {
    let Visit { report, leaked } = visit("shim", None);
    let more = [("update", "true,true,1 SecurityError 403"), ("uninstall", "true")];
    assert_eq!(
        report["outcomes"],
        OUTCOMES.map(|(kind, shim, _)| (kind, shim)).into_iter().chain(more).collect::<Value>()
    );
    assert_eq!(
        leaked,
        ["cache", "frame", "image", "stream", "redirect-xhr", "redirect-sync"]
            .map(|kind| format!("blocked.test/try/{kind}"))
            .into()
    );
    let hosts = ["198.51.100.7", "203.0.113.66", "allowed.test", "blocked.test", "other.test", "xn--bcher-kva.test"];
    assert_eq!(report["blocked"], json!(hosts));
}

#[test]
#[ignore = "needs Chromium: `scripts/test --all`"]
fn csp_sends_no_blocked_request() {
    let Visit { report, leaked } = visit("", csp());
    assert_eq!(report["outcomes"], OUTCOMES.map(|(kind, _, csp)| (kind, csp)).into_iter().collect::<Value>());
    assert_eq!(leaked, BTreeSet::new());
}

#[test]
#[ignore = "needs Chromium: `scripts/test --all`"]
fn shim_that_follows_redirects_needs_the_csp_to_stop_one() {
    let (alone, both) = (visit("follow", None), visit("follow", csp()));
    assert_eq!(alone.report["outcomes"]["redirect"], "200 403");
    assert!(alone.leaked.contains("blocked.test/try/redirect"));
    assert_eq!([&both.report["outcomes"]["redirect"], &both.report["outcomes"]["text"]], ["200 TypeError", "200 403"]);
    assert_eq!(both.leaked, BTreeSet::new());
}
