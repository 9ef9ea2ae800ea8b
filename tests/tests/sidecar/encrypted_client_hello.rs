//! Tests HTTPS records with an Encrypted ClientHello (`ech`) key, which makes a browser hide the SNI that inspection
//! needs.

use egress_tests::lab::Lab;
use egress_tests::lab::dns::{address, https_with_ech};
use serde_json::json;

#[test]
fn ech_key_is_removed_only_for_domains_that_are_inspected() {
    let lab = Lab::default();
    for name in ["allowed.test", "other.test"] {
        lab.resolver.set(name, vec![https_with_ech(name, "front.test")]);
    }
    let rules = "egress: [{action: allow, target: allowed.test}, {action: allow, target: other.test, inspect: false}]";
    let sidecar = lab.sidecar(rules, &[]);
    let has_ech = |name| {
        let record = lab.dig(&format!("+short {name} HTTPS"));
        assert!(record.contains("alpn=\"h2\""), "{record}");
        record.contains("ech=")
    };
    assert_eq!(["allowed.test", "other.test"].map(has_ech), [true, true]);
    sidecar.api("POST /policy", &format!("{{inspect: true, {rules}}}")).json();
    assert_eq!(["allowed.test", "other.test"].map(has_ech), [false, true]);
}

#[test]
#[ignore = "needs Chromium: `scripts/test --all`"]
fn chromium_loads_a_site_that_publishes_an_ech_key() {
    let (lab, _sites) = Lab::with_sites();
    let records = vec![address("allowed.test", 300, "198.51.100.10"), https_with_ech("allowed.test", "front.test")];
    lab.resolver.set("allowed.test", records);
    lab.write("www/page.html", "<p>hello</p>");
    let load = |profile: &str| {
        let flags = "--headless --no-sandbox --disable-gpu --ignore-certificate-errors --enable-features=AsyncDns";
        lab.run(&format!(
            "timeout 60 chromium {flags} --user-data-dir={profile} --dump-dom https://allowed.test/page.html"
        ))
        .stdout
    };
    let names_seen = || std::fs::read_to_string(lab.path("server-names")).unwrap_or_default();
    let sidecar = lab.sidecar("[allowed.test]", &[]);
    load("plain");
    assert!(names_seen().contains("front.test"), "without inspection, Chromium should use the key: {}", names_seen());

    lab.write("server-names", "");
    sidecar.api("POST /policy", "{inspect: true, allowList: [allowed.test]}").json();
    assert!(load("inspected").contains("<p>hello</p>") && !names_seen().contains("front.test"));
    sidecar.expect_audit(json!({"decision": "allowed", "layer": "http", "host": "allowed.test", "port": 443}));
}
