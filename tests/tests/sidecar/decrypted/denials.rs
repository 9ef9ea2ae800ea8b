//! Tests what a blocked client is told: the Extended DNS Error, `Proxy-Status`, and the 403 of `explainDenials` in every
//! mode.

use std::io::{ErrorKind, Write};
use std::net::TcpListener;

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Namespace, Process, Sidecar, eventually, read_response};
use egress_tests::programs::{Run, objects};
use serde_json::json;

use super::modes::mount_ca;
use super::{OriginLab, script, sh, sidecar_command, start};
use crate::gateway::{SERVICE, deploy};

const POLICY: &str = "explainDenials: true
egress:
  - {action: allow, target: allowed.test, ports: [443]}
  - {action: allow, target: other.test, ports: [443]}
";
const RULE: &str = "{action: allow, target: blocked.test, ports: [443]}";
const DENIAL_ADDRESS: &str = "127.0.4.3";

/// Each client's command for `$HOST`, which prints all that its user sees. pip shows the status line of an index only
/// with `-vv`, and that of a file always.
const CLIENTS: [&str; 5] = [
    "curl -sS --fail-with-body https://$HOST/hello",
    "git clone https://$HOST/repo.git $(mktemp -d -p .)",
    "npm install --no-update-notifier --no-audit --fetch-retries 0 --registry https://$HOST --prefix $(mktemp -d -p .) demo",
    "/usr/bin/python3 -m pip download -vv --no-cache-dir --disable-pip-version-check -i https://$HOST/simple demo",
    "/usr/bin/python3 -m pip download -d $(mktemp -d -p .) --no-cache-dir --disable-pip-version-check https://$HOST/demo-1.0-py3-none-any.whl",
];

/// The sites have a self-signed certificate, which serves as the root CA that the sidecar and the clients trust.
fn lab_with_sites() -> (Lab, Process) {
    let (lab, sites) = Lab::with_sites();
    std::fs::copy(lab.path("cert.pem"), lab.path("root.pem")).unwrap();
    (lab, sites)
}

/// `run` runs a script in the workload.
fn assert_clients_show_the_reason(lab: &Lab, run: impl Fn(&str) -> Run) {
    for client in CLIENTS {
        let blocked = run(&format!("HOST=blocked.test; {client} 2>&1"));
        let is_explained = ["Egress blocked by policy", "blocked.test:443", "will not help", RULE]
            .iter()
            .all(|words| blocked.stdout.contains(words));
        assert!(blocked.code != 0 && is_explained, "{client}: {blocked}");
        run(&format!("HOST=allowed.test; {client} 2>&1")).success();
    }
    let plain = run("curl -sS http://blocked.test/a?secret").success();
    assert!(plain.starts_with("Egress blocked by policy\nRefused: GET blocked.test:80/a\n"), "{plain}");
    assert!(lab.resolver.queried_names().iter().all(|name| name != "blocked.test"));
    assert!(!std::fs::read_to_string(lab.path("server-names")).unwrap().contains("blocked.test"));
}

fn in_pod<'a>(lab: &'a Lab, pod: &'a Namespace, variables: &'a str) -> impl Fn(&str) -> Run {
    move |text| Run::of(&mut script(lab, pod, &format!("{variables}\n{text}")), "")
}

fn gateway(lab: &Lab) -> (Sidecar<'_>, Namespace) {
    mount_ca(lab);
    let [own, public] = ["trust/bundle.crt", "root.pem"].map(|name| std::fs::read_to_string(lab.path(name)).unwrap());
    lab.write("trust/bundle.crt", &format!("{own}{public}"));
    let policy = format!("name: agent\nlayout: gateway\ngateway: {{address: {SERVICE}}}\n{POLICY}");
    deploy(lab, &objects(&["-n", "sandbox"], &policy), &[])
}

#[test]
fn clients_show_the_reason_in_the_sidecar_layout() {
    let (lab, _sites) = lab_with_sites();
    let sidecar = start(&lab, POLICY, "");
    assert_clients_show_the_reason(&lab, in_pod(&lab, &lab.pod, "export NODE_EXTRA_CA_CERTS=$SSL_CERT_FILE"));
    sidecar.expect_audit(json!({"decision": "blocked", "layer": "dns", "host": "blocked.test"}));
    sidecar.expect_audit(json!({"decision": "blocked", "layer": "http", "host": "blocked.test", "port": 443}));
    assert!(sidecar.audit().iter().all(|line| line["address"] != DENIAL_ADDRESS));
}

#[test]
fn clients_show_the_reason_through_the_explicit_proxy() {
    let (lab, _sites) = lab_with_sites();
    let _proxy = lab.start(&mut sidecar_command(&lab, POLICY, &["setpriv", "--bounding-set=-all"], "--mode proxy"));
    let variables =
        "export https_proxy=http://127.0.0.1:3128 http_proxy=http://127.0.0.1:3128 NODE_EXTRA_CA_CERTS=$SSL_CERT_FILE";
    assert_clients_show_the_reason(&lab, in_pod(&lab, &lab.pod, variables));

    let mut tunnel = lab.connect("127.0.0.1:3128").unwrap();
    tunnel.write_all(b"CONNECT blocked.test:22 HTTP/1.1\r\nHost: blocked.test:22\r\n\r\n").unwrap();
    let response = read_response(&mut tunnel).unwrap();
    assert!(response.status == 403 && response.body.contains("target: blocked.test, ports: [22]}"), "{response:?}");
}

#[test]
fn clients_show_the_reason_in_the_gateway_layout() {
    let (lab, _sites) = lab_with_sites();
    let (_gateway, pod) = gateway(&lab);
    assert_clients_show_the_reason(&lab, in_pod(&lab, &pod, "export NODE_EXTRA_CA_CERTS=$SSL_CERT_FILE"));
    let answer = in_pod(&lab, &pod, "")("dig +noall +answer blocked.test").success();
    assert_eq!(Vec::from_iter(answer.split_whitespace()), ["blocked.test.", "0", "IN", "A", SERVICE]);
}

#[test]
fn clients_show_the_reason_under_run() {
    let (lab, _sites) = lab_with_sites();
    lab.write("policy.yaml", POLICY);
    let laptop = lab.laptop().with_setup("export SSL_CERT_FILE=$PWD/root.pem NODE_EXTRA_CA_CERTS=$PWD/root.pem");
    assert_clients_show_the_reason(&lab, |script| laptop.run("--policy-file policy.yaml", script));

    let to_own_server = "python3 -m http.server 8000 >/dev/null 2>&1 & trap 'kill $!' EXIT
        curl -s -o /dev/null --retry 30 --retry-delay 1 --retry-connrefused http://127.0.0.1:8000/
        curl -s -m 20 http://blocked.test:8000/ || echo $?";
    let run = laptop.run("--policy-file policy.yaml", to_own_server);
    assert!(run.stdout == "7\n" && !run.stderr.contains(DENIAL_ADDRESS), "{run}");
}

#[test]
#[ignore = "needs Chromium: `scripts/test --all`"]
fn chromium_shows_the_reason_as_text() {
    let (lab, _sites) = lab_with_sites();
    let _sidecar = start(&lab, POLICY, "--proxy-addr 127.0.0.1:3128");
    for (profile, proxy) in [("direct", "--no-proxy-server"), ("proxied", "--proxy-server=127.0.0.1:3128")] {
        let flags = format!("--headless --no-sandbox --disable-gpu --ignore-certificate-errors {proxy}");
        let page =
            lab.run(&format!("timeout 90 chromium {flags} --user-data-dir={profile} --dump-dom https://blocked.test/"));
        assert!(page.stdout.contains("<pre") && page.stdout.contains(RULE), "{page}");
    }
}

#[test]
fn blocked_lookup_and_403_are_marked_without_the_key() {
    let lab = Lab::default();
    let _sidecar = lab.sidecar("{inspect: true, allowList: [allowed.test, missing.test]}", &[]);
    for transport in ["+notcp", "+tcp"] {
        let blocked = lab.dig(&format!("{transport} blocked.test"));
        assert!(blocked.contains("NXDOMAIN") && blocked.contains("EDE: 15 (Blocked)"), "{blocked}");
    }
    assert!(lab.dig("_http._tcp.blocked.test SRV").contains("EDE: 15"));
    for question in ["allowed.test", "missing.test", "_http._tcp.allowed.test SRV", "+noedns blocked.test"] {
        let answer = lab.dig(question);
        assert!(answer.contains("status: ") && !answer.contains("EDE") && !answer.contains("extra bytes"), "{answer}");
    }
    let response = lab.run("curl -4si -H Host:blocked.test http://allowed.test/").success();
    assert!(response.starts_with("HTTP/1.1 403 Egress blocked by policy\r\n"), "{response}");
    assert!(response.contains("Proxy-Status: egress-sidecar; error=http_request_denied\r\n"), "{response}");
    assert!(response.ends_with("\r\n\r\nEgress blocked by policy"), "{response}");
}

#[test]
fn blocked_domain_gets_an_address_only_where_that_hides_no_allowed_name() {
    let lab = Lab::default();
    lab.write("resolv.conf", "nameserver 10.43.0.10\nsearch nowhere.test lan.test\n");
    lab.resolver.set("cache.eu.lan.test", vec![address("cache.eu.lan.test", 300, "198.51.100.77")]);
    lab.issue_certificate("allowed.test");
    let _sidecar = start(&lab, "{explainDenials: true, allowList: [cache.eu.lan.test]}", "");
    assert_eq!(lab.run("curl -sS http://cache.eu/ -H Host:cache.eu.lan.test").success(), "198.51.100.77");

    let answer = lab.dig("blocked.test");
    assert!(answer.contains(&format!("0\tIN\tA\t{DENIAL_ADDRESS}")) && answer.contains("EDE: 15"), "{answer}");
    assert_eq!(lab.dig("+short blocked.test AAAA blocked.test HTTPS"), "");
    for question in ["blocked.test TXT", "blocked.test.lan.test", "blocked", "app.localhost", "-x 198.51.100.1"] {
        assert_eq!(lab.dns_status(question), "NXDOMAIN", "{question}");
    }
    assert!(lab.resolver.queried_names().iter().all(|name| name == "cache.eu.lan.test"));

    let _own_server = lab.pod.enter(|| TcpListener::bind("0.0.0.0:5432")).unwrap();
    lab.connect("127.0.0.1:5432").unwrap();
    assert_eq!(lab.connect(&format!("{DENIAL_ADDRESS}:5432")).unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn cached_address_is_judged_by_the_policy_of_the_moment() {
    let (lab, _sites) = lab_with_sites();
    let sidecar = start(&lab, POLICY, "");
    let cached = format!("--resolve blocked.test:443:{DENIAL_ADDRESS} --resolve blocked.test:80:{DENIAL_ADDRESS}");
    let get = |scheme: &str| sh(&lab, &format!("curl -sS {cached} {scheme}://blocked.test/hello")).success();
    assert!(get("https").contains(RULE));
    let nameless = sh(&lab, &format!("curl -sS http://{DENIAL_ADDRESS}/")).success();
    assert!(nameless.contains("\nRefused: a request without a domain name\n"), "{nameless}");

    let opened_in_advance = "openssl s_client -quiet -connect blocked.test:443 -servername blocked.test >verified 2>&1 || true; touch closed";
    let _idle = Process::spawn(&mut script(&lab, &lab.pod, opened_in_advance));
    eventually("the handshake is done", || {
        std::fs::read_to_string(lab.path("verified")).is_ok_and(|text| text.contains("depth=0"))
    });
    sidecar.api("PATCH /policy", &format!("[{RULE}]")).json();
    eventually("the idle connection is closed", || lab.path("closed").exists());
    assert_eq!(get("https").trim(), "hello");
    assert!(get("http").contains("target: blocked.test, ports: [80]"));

    sidecar.api("POST /policy", POLICY).json();
    assert!(get("https").contains(RULE));
}

#[test]
fn refused_request_is_explained_over_both_versions_and_its_path_stays_text() {
    let lab = OriginLab::new();
    let rules = "[{action: deny, target: other.test}, {action: allow, target: allowed.test, http: [{methods: [GET]}]}]";
    let _sidecar = start(&lab, &format!("{{explainDenials: true, egress: {rules}}}"), "");
    let curl = |words: &str| sh(&lab, &format!("curl -sSi --globoff --path-as-is {words}")).success();
    for version in ["--http1.1", "--http2"] {
        let response = curl(&format!("{version} -X DELETE https://allowed.test/repos/a?token=1"));
        let rule =
            r#"{action: allow, target: allowed.test, ports: [443], http: [{methods: [DELETE], paths: ["/repos/a"]}]}"#;
        assert!(response.ends_with(&format!("{rule}\n")) && !response.contains("token"), "{response}");

        let response = curl(&format!("{version} -d x 'https://allowed.test/<script>\"$(id)*%0d%0aX:1'")).to_lowercase();
        for header in ["content-type: text/plain\r\n", "x-content-type-options: nosniff\r\n", "proxy-status: "] {
            assert!(response.contains(header), "{response}");
        }
        assert!(!response.contains("\nx:1") && !response.contains("<script>"), "{response}");
    }
    // This client speaks only HTTP/2, as gRPC clients do.
    let http2 = "const stream = require('http2').connect('https://other.test').request({':path': '/'});
                 stream.on('end', () => process.exit()).pipe(process.stdout)";
    let denied = sh(&lab, &format!("node -e \"{http2}\"")).success();
    assert!(denied.contains("Reason: deny other.test\n") && denied.ends_with("No rule is suggested.\n"), "{denied}");

    let neighbour = curl("--resolve b.shop.test:443:198.51.100.10 https://b.shop.test/");
    assert!(neighbour.ends_with("{action: allow, target: b.shop.test, ports: [443]}\n"), "{neighbour}");
    assert_eq!(lab.received(), Vec::<serde_json::Value>::new());
    assert!(curl("https://allowed.test/echo").ends_with("none"));
}
