//! `decrypt: all`: no request reaches a server over a connection that was opened for another name.

use egress_tests::lab::{Namespace, Sidecar};
use egress_tests::programs::{Run, objects};
use serde_json::json;

use super::{World, script, sh, sidecar_command, start, status};
use crate::gateway::{SERVICE, deploy};

/// The origin has one certificate for all of these names, and answers for any `Host`, as a CDN does.
const RULES: &str = "
egress:
  - {action: allow, target: allowed.test, ports: [80, 443, 8443]}
  - {action: allow, target: other.test, ports: [443], inspect: false}
";

/// Starts a gateway with an address and a CA of its own, and a pod that trusts that CA and the origin's.
fn behind_gateway<'a>(world: &'a World, policy: &str) -> (Sidecar<'a>, Namespace) {
    let made = egress_authority::Authority::generate(std::time::SystemTime::now()).unwrap();
    let root = world.path("root.pem");
    world.write("ca/tls.crt", &made.certificate);
    world.write("ca/tls.key", &made.key);
    world.write("trust/bundle.crt", &(made.certificate + &std::fs::read_to_string(&root).unwrap()));
    let layout = format!("name: agent\nlayout: gateway\ngateway: {{address: {SERVICE}}}\n");
    deploy(
        world,
        &objects(&["-n", "sandbox"], &(layout + policy)),
        &["--mitmproxy-upstream-extra-ca", root.to_str().unwrap()],
    )
}

/// Prints the statuses of an honest request and of one that names a blocked host inside TLS, in each version of HTTP.
fn fronting_script(flags: &str) -> String {
    format!(
        "for version in --http1.1 --http2; do for host in allowed.test blocked.test; do
           curl -sS -m 20 -o /dev/null -w '%{{http_code}} ' {flags} $version -H \"Host: $host\" https://allowed.test/
         done; done"
    )
}

fn fronting(world: &World, pod: &Namespace, flags: &str) -> String {
    // A policy that decrypts nothing has no bundle.
    let roots = if world.path("trust/bundle.crt").exists() { "trust/bundle.crt" } else { "root.pem" };
    Run::of(&mut script(world, pod, &fronting_script(&format!("--cacert {roots} {flags}"))), "").success()
}

/// Checks that fronting works under `inspect: true`, and not under `decrypt: all`.
fn expect_fronting_to_end(attempt: impl Fn(&World, &str) -> String) {
    for (setting, statuses, fronted) in
        [("inspect: true", "200 200 200 200", 2), ("decrypt: all", "200 421 200 421", 0)]
    {
        let world = World::new();
        assert_eq!(attempt(&world, &format!("{setting}{RULES}")).trim(), statuses, "{setting}");
        assert_eq!(world.received().iter().filter(|it| it["host"] == "blocked.test").count(), fronted, "{setting}");
    }
}

#[test]
fn domain_fronting_ends_beside_the_firewall() {
    expect_fronting_to_end(|world, policy| {
        let _sidecar = start(world, policy, "");
        fronting(world, &world.pod, "")
    });
}

#[test]
fn domain_fronting_ends_in_the_proxy() {
    expect_fronting_to_end(|world, policy| {
        let _sidecar = world.start(&mut sidecar_command(world, policy, &[], "--mode proxy"));
        fronting(world, &world.pod, "-x 127.0.0.1:3128")
    });
}

#[test]
fn domain_fronting_ends_behind_a_gateway() {
    expect_fronting_to_end(|world, policy| {
        let (_gateway, pod) = behind_gateway(world, policy);
        fronting(world, &pod, "")
    });
}

#[test]
fn domain_fronting_ends_under_run() {
    expect_fronting_to_end(|world, policy| {
        world.write("policy.yaml", policy);
        let laptop = world.laptop().prepared("mkdir -p -m 777 tmp; export TMPDIR=$PWD/tmp SSL_CERT_FILE=$PWD/root.pem");
        laptop.run("--policy-file policy.yaml", &fronting_script("")).success()
    });
}

/// Whether the server's certificate is from the sidecar's CA. It must be from that or from the origin's.
fn is_decrypted(world: &World, url: &str) -> bool {
    let statuses = ["trust/ca.crt", "root.pem"].map(|roots| status(world, &format!("--cacert {roots} {url}")));
    assert!(statuses == [200, 0] || statuses == [0, 200], "{url}: {statuses:?}");
    statuses[0] == 200
}

#[test]
fn other_ports_and_uninspected_names_keep_the_servers_certificate() {
    let world = World::new();
    let sidecar = start(&world, &format!("decrypt: all{RULES}"), "");
    let urls = ["https://allowed.test/", "https://allowed.test:8443/", "https://other.test/"];
    assert_eq!(urls.map(|url| is_decrypted(&world, url)), [true, false, false]);
    assert_eq!(["http://allowed.test/", "https://api.shop.test/"].map(|url| status(&world, url)), [200, 0]);
    sidecar.expect_audit(json!({"decision": "allowed", "host": "allowed.test", "method": "GET", "port": 443}));
}

#[test]
fn names_that_the_default_or_audit_lets_through_are_decrypted() {
    for setting in ["defaultAction: allow", "audit: true"] {
        let world = World::new();
        let sidecar = start(&world, &format!("{{decrypt: all, {setting}}}"), "");
        assert!(is_decrypted(&world, "https://other.test/"), "{setting}");
        sidecar.expect_audit(json!({"host": "other.test", "method": "GET", "port": 443}));
    }
}

#[test]
fn api_turns_it_on_shows_it_and_keeps_it_through_a_patch() {
    let world = World::new();
    let sidecar = start(&world, "[allowed.test]", "");
    let shown = || sidecar.api("GET /policy", "").json()["policy"].clone();
    assert!(shown().get("decrypt").is_none());
    sidecar.api("POST /policy", "{decrypt: all, allowList: [allowed.test]}").json();
    sidecar.api("PATCH /policy", r#"[{"action": "allow", "target": "other.test"}]"#).json();
    // A client that sends back what it read must not turn it off.
    sidecar.api("POST /policy", &shown().to_string()).json();
    assert_eq!(shown()["decrypt"], "all");
    assert_eq!(["https://allowed.test/", "https://other.test/"].map(|url| is_decrypted(&world, url)), [true; 2]);
    sidecar.api("POST /policy", "[allowed.test]").json();
    assert!(!is_decrypted(&world, "https://allowed.test/"));
}

#[test]
fn mode_that_filters_only_lookups_refuses_it() {
    let world = World::new();
    let sidecar = start(&world, "[allowed.test]", "--mode dns");
    let refusal = sidecar.api("POST /policy", "{decrypt: all, allowList: [allowed.test]}");
    assert!(refusal.status == 400 && refusal.body.contains("`decrypt: all`"), "{refusal:?}");
}

/// Loads a page of `a.shop.test` that takes a script from `b.shop.test`, and returns the requests for that script.
///
/// Chromium shares no connection whose certificate it ignores, so it is given the two keys to accept instead.
fn load_page(world: &World, pod: &Namespace, proxy: &str) -> usize {
    let hashes = "for file in cert.pem ca/tls.crt; do
        openssl x509 -in $file -pubkey -noout | openssl pkey -pubin -outform der | openssl dgst -sha256 -binary | base64; done";
    let keys = sh(world, hashes).success().trim().replace('\n', ",");
    let flags = format!(
        "--headless --no-sandbox --disable-gpu --user-data-dir=profile --ignore-certificate-errors-spki-list={keys}"
    );
    let page = Run::of(
        &mut script(world, pod, &format!("timeout 120 chromium {flags} {proxy} --dump-dom https://a.shop.test/page")),
        "",
    );
    assert!(page.stdout.contains("b.shop.test/script"), "{page}");
    world.received().iter().filter(|it| it["host"] == "b.shop.test" && it["url"] == "/script").count()
}

#[test]
#[ignore = "needs Chromium: `scripts/test --all`"]
fn browser_behind_a_gateway_goes_round_request_rules_unless_all_is_decrypted() {
    let through_proxy = format!("--proxy-server={SERVICE}:3128");
    for (setting, proxy, path, arrivals, decision) in [
        ("needed", "", "/other", 1, None),
        ("needed", through_proxy.as_str(), "/other", 0, Some("blocked")),
        ("all", "", "/other", 0, Some("blocked")),
        ("all", "", "/script", 1, Some("allowed")),
    ] {
        let world = World::new();
        let policy = format!(
            "decrypt: {setting}
egress:
  - {{action: allow, target: a.shop.test, ports: [443]}}
  - {{action: allow, target: b.shop.test, ports: [443], http: [{{paths: [{path}]}}]}}"
        );
        let (gateway, pod) = behind_gateway(&world, &policy);
        assert_eq!(load_page(&world, &pod, proxy), arrivals, "{policy} {proxy}");
        if let Some(decision) = decision {
            gateway.expect_audit(json!({"decision": decision, "host": "b.shop.test", "method": "GET"}));
        }
    }
}
