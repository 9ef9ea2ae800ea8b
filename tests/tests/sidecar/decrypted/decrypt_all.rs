//! Tests `decrypt: all`, under which no request reaches a server over a connection that was opened for another domain.

use egress_tests::lab::{Namespace, Sidecar};
use egress_tests::programs::{Run, objects};
use serde_json::json;

use super::{OriginLab, script, sh, sidecar_command, start, status};
use crate::gateway::{SERVICE, deploy};

/// The origin server has one certificate for all of these domains, and answers for any `Host`, as a CDN does.
const RULES: &str = "
egress:
  - {action: allow, target: allowed.test, ports: [80, 443, 8443]}
  - {action: allow, target: other.test, ports: [443], inspect: false}
";

/// Starts a gateway with a gateway address and its own CA, and a client pod that trusts that CA and the origin
/// server's.
fn behind_gateway<'a>(lab: &'a OriginLab, policy: &str) -> (Sidecar<'a>, Namespace) {
    let ca = egress_authority::Authority::generate(std::time::SystemTime::now()).unwrap();
    let root = lab.path("root.pem");
    lab.write("ca/tls.crt", &ca.certificate);
    lab.write("ca/tls.key", &ca.key);
    lab.write("trust/bundle.crt", &(ca.certificate + &std::fs::read_to_string(&root).unwrap()));
    let layout = format!("name: agent\nlayout: gateway\ngateway: {{address: {SERVICE}}}\n");
    deploy(
        lab,
        &objects(&["-n", "sandbox"], &(layout + policy)),
        &["--mitmproxy-upstream-extra-ca", root.to_str().unwrap()],
    )
}

/// Returns a script that prints the statuses of an honest request and of one whose `Host` is blocked, in each HTTP
/// version.
fn fronting_script(flags: &str) -> String {
    format!(
        "for version in --http1.1 --http2; do for host in allowed.test blocked.test; do
           curl -sS -m 20 -o /dev/null -w '%{{http_code}} ' {flags} $version -H \"Host: $host\" https://allowed.test/
         done; done"
    )
}

fn fronting(lab: &OriginLab, pod: &Namespace, flags: &str) -> String {
    // A policy that decrypts nothing has no CA bundle.
    let roots = if lab.path("trust/bundle.crt").exists() { "trust/bundle.crt" } else { "root.pem" };
    Run::of(&mut script(lab, pod, &fronting_script(&format!("--cacert {roots} {flags}"))), "").success()
}

/// Asserts that domain fronting works under `inspect: true`, and is blocked under `decrypt: all`.
fn assert_decrypt_all_stops_fronting(attempt: impl Fn(&OriginLab, &str) -> String) {
    for (setting, statuses, fronted) in
        [("inspect: true", "200 200 200 200", 2), ("decrypt: all", "200 421 200 421", 0)]
    {
        let lab = OriginLab::new();
        assert_eq!(attempt(&lab, &format!("{setting}{RULES}")).trim(), statuses, "{setting}");
        assert_eq!(
            lab.received().iter().filter(|request| request["host"] == "blocked.test").count(),
            fronted,
            "{setting}"
        );
    }
}

#[test]
fn domain_fronting_is_blocked_in_dns_nft_mode() {
    assert_decrypt_all_stops_fronting(|lab, policy| {
        let _sidecar = start(lab, policy, "");
        fronting(lab, &lab.pod, "")
    });
}

#[test]
fn domain_fronting_is_blocked_in_proxy_mode() {
    assert_decrypt_all_stops_fronting(|lab, policy| {
        let _sidecar = lab.start(&mut sidecar_command(lab, policy, &[], "--mode proxy"));
        fronting(lab, &lab.pod, "-x 127.0.0.1:3128")
    });
}

#[test]
fn domain_fronting_is_blocked_behind_a_gateway() {
    assert_decrypt_all_stops_fronting(|lab, policy| {
        let (_gateway, pod) = behind_gateway(lab, policy);
        fronting(lab, &pod, "")
    });
}

#[test]
fn domain_fronting_is_blocked_under_run() {
    assert_decrypt_all_stops_fronting(|lab, policy| {
        lab.write("policy.yaml", policy);
        let laptop = lab.laptop().with_setup("mkdir -p -m 777 tmp; export TMPDIR=$PWD/tmp SSL_CERT_FILE=$PWD/root.pem");
        laptop.run("--policy-file policy.yaml", &fronting_script("")).success()
    });
}

/// Whether the certificate for a URL is from the sidecar's CA. Otherwise it must be from the origin server's CA.
fn is_decrypted(lab: &OriginLab, url: &str) -> bool {
    let statuses = ["trust/ca.crt", "root.pem"].map(|roots| status(lab, &format!("--cacert {roots} {url}")));
    assert!(statuses == [200, 0] || statuses == [0, 200], "{url}: {statuses:?}");
    statuses[0] == 200
}

#[test]
fn other_ports_and_uninspected_domains_keep_the_servers_certificate() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, &format!("decrypt: all{RULES}"), "");
    let urls = ["https://allowed.test/", "https://allowed.test:8443/", "https://other.test/"];
    assert_eq!(urls.map(|url| is_decrypted(&lab, url)), [true, false, false]);
    assert_eq!(["http://allowed.test/", "https://api.shop.test/"].map(|url| status(&lab, url)), [200, 0]);
    sidecar.expect_audit(json!({"decision": "allowed", "host": "allowed.test", "method": "GET", "port": 443}));
}

#[test]
fn domains_that_default_allow_or_audit_mode_lets_through_are_decrypted() {
    for setting in ["defaultAction: allow", "audit: true"] {
        let lab = OriginLab::new();
        let sidecar = start(&lab, &format!("{{decrypt: all, {setting}}}"), "");
        assert!(is_decrypted(&lab, "https://other.test/"), "{setting}");
        sidecar.expect_audit(json!({"host": "other.test", "method": "GET", "port": 443}));
    }
}

#[test]
fn api_enables_decrypt_all_shows_it_and_keeps_it_through_a_patch() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, "[allowed.test]", "");
    let shown = || sidecar.api("GET /policy", "").json()["policy"].clone();
    assert!(shown().get("decrypt").is_none());
    sidecar.api("POST /policy", "{decrypt: all, allowList: [allowed.test]}").json();
    sidecar.api("PATCH /policy", r#"[{"action": "allow", "target": "other.test"}]"#).json();
    // A client that sends back the policy that it read must not turn decryption off.
    sidecar.api("POST /policy", &shown().to_string()).json();
    assert_eq!(shown()["decrypt"], "all");
    assert_eq!(["https://allowed.test/", "https://other.test/"].map(|url| is_decrypted(&lab, url)), [true; 2]);
    sidecar.api("POST /policy", "[allowed.test]").json();
    assert!(!is_decrypted(&lab, "https://allowed.test/"));
}

#[test]
fn dns_mode_refuses_decrypt_all() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, "[allowed.test]", "--mode dns");
    let refusal = sidecar.api("POST /policy", "{decrypt: all, allowList: [allowed.test]}");
    assert!(refusal.status == 400 && refusal.body.contains("`decrypt: all`"), "{refusal:?}");
}

/// Loads a page of `a.shop.test` that includes a script from `b.shop.test`, and counts the requests for that script.
///
/// Chromium never shares a connection whose certificate errors it ignores, so it is given the two keys to accept
/// instead.
fn load_page(lab: &OriginLab, pod: &Namespace, proxy: &str) -> usize {
    let hashes = "for file in cert.pem ca/tls.crt; do
        openssl x509 -in $file -pubkey -noout | openssl pkey -pubin -outform der | openssl dgst -sha256 -binary | base64; done";
    let keys = sh(lab, hashes).success().trim().replace('\n', ",");
    let flags = format!(
        "--headless --no-sandbox --disable-gpu --user-data-dir=profile --ignore-certificate-errors-spki-list={keys}"
    );
    let page = Run::of(
        &mut script(lab, pod, &format!("timeout 120 chromium {flags} {proxy} --dump-dom https://a.shop.test/page")),
        "",
    );
    assert!(page.stdout.contains("b.shop.test/script"), "{page}");
    lab.received().iter().filter(|request| request["host"] == "b.shop.test" && request["url"] == "/script").count()
}

#[test]
#[ignore = "needs Chromium: `scripts/test --all`"]
fn browser_behind_a_gateway_bypasses_request_rules_unless_all_is_decrypted() {
    let through_proxy = format!("--proxy-server={SERVICE}:3128");
    for (setting, proxy, path, arrivals, decision) in [
        ("needed", "", "/other", 1, None),
        ("needed", through_proxy.as_str(), "/other", 0, Some("blocked")),
        ("all", "", "/other", 0, Some("blocked")),
        ("all", "", "/script", 1, Some("allowed")),
    ] {
        let lab = OriginLab::new();
        let policy = format!(
            "decrypt: {setting}
egress:
  - {{action: allow, target: a.shop.test, ports: [443]}}
  - {{action: allow, target: b.shop.test, ports: [443], http: [{{paths: [{path}]}}]}}"
        );
        let (gateway, pod) = behind_gateway(&lab, &policy);
        assert_eq!(load_page(&lab, &pod, proxy), arrivals, "{policy} {proxy}");
        if let Some(decision) = decision {
            gateway.expect_audit(json!({"decision": decision, "host": "b.shop.test", "method": "GET"}));
        }
    }
}
