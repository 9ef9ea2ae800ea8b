//! Tests that the sidecar still reads the files that the compiler and the API of 0.1.0 and 0.2.0 wrote.

use egress_tests::kubectl;
use egress_tests::lab::{Lab, Process, Reach, eventually};
use egress_tests::programs::root;
use serde_json::{Value, json};

use crate::gateway::{connect_tls, deploy};

#[test]
fn compiled_policy_of_format_1_is_loaded_and_enforced() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(include_str!("../../stored/compiled-format-1.json"), &[]);
    assert_eq!((&sidecar.status()["compiled"], &sidecar.status()["rules"]), (&true.into(), &6.into()));
    lab.dig("allowed.test db.test");
    lab.assert_reach(Reach::Open, &["198.51.100.10:443", "10.20.0.5:5432", "203.0.113.1:8000", "10.42.1.6:6379"]);
    lab.assert_reach(Reach::Refused, &["198.51.100.10:22", "203.0.113.7:8000", "203.0.113.1:8050"]);
}

#[test]
fn policy_that_the_api_stored_is_loaded_and_stored_again_unchanged() {
    let (lab, stored) = (Lab::default(), include_str!("../../stored/api-policy-0.1.0.json"));
    let sidecar = lab.sidecar(stored, &[]);
    let mut expected: Value = serde_json::from_str(stored).unwrap();
    expected["defaultAction"] = "deny".into();
    assert_eq!(sidecar.api("GET /policy", "").json()["policy"], expected);
    sidecar.api("DELETE /policy", "[absent.test]").json();
    assert_eq!(std::fs::read_to_string(lab.path("policy.json")).unwrap(), stored);
}

#[test]
fn compiled_policy_that_the_api_stored_keeps_its_hash_and_its_removed_rules_stay_blocked() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(include_str!("../../stored/api-compiled-0.1.0.json"), &[]);
    assert_eq!(
        sidecar.status()["policyHash"],
        "sha256:9643319f58462d899c07bdcde6f5b325763aea7c89de6cf6a1873b9b6d49a978"
    );
    assert_eq!(lab.dns_status("db.test"), "NXDOMAIN");
    lab.assert_reach(Reach::Refused, &["10.20.0.5:5432"]);
}

#[test]
fn compiled_policy_of_format_2_is_loaded_and_enforced() {
    let lab = Lab::with_echo_on(&[22, 6379, 8000]);
    lab.issue_certificate("allowed.test");
    let _origin = Process::spawn(lab.in_world("node").arg(root().join("tests/origin.mjs")).current_dir(lab.path("")));
    eventually("the origin server is up", || lab.world.connect("127.0.0.1:443").is_ok());
    let closed = ["203.0.113.99:8000", "203.0.113.1:22", "[2001:db8::10]:443"];
    lab.assert_reach(Reach::Open, &closed);

    lab.write("credentials/api/token", "s3cret-0123456789\n");
    lab.write("policy.json", include_str!("../../stored/compiled-format-2.json"));
    let flags = "--policy-file policy.json --credentials-dir credentials --ca-dir ca --trust-dir trust";
    let mut command = lab.sidecar_command(&flags.split(' ').collect::<Vec<_>>());
    let sidecar = lab.start(command.current_dir(lab.path("")).env("SSL_CERT_FILE", lab.path("root.pem")));
    assert_eq!(sidecar.status()["compiled"], true);
    let statuses = ["allowed.test", "a.shop.test", "a.b.shop.test", "blocked.test"].map(|name| lab.dns_status(name));
    assert_eq!(statuses, ["NOERROR", "NOERROR", "NXDOMAIN", "NXDOMAIN"]);
    lab.assert_reach(Reach::Open, &["203.0.113.1:8000", "10.42.1.6:6379"]);
    lab.assert_reach(Reach::Refused, &closed);

    let status = |request: &str| {
        lab.run(&format!("curl -sS -m 20 --cacert trust/ca.crt -o /dev/null -w %{{http_code}} {request}")).success()
    };
    let requests = ["https://allowed.test/a", "-X DELETE https://allowed.test/a", "https://allowed.test/private/a"];
    assert_eq!(requests.map(status), ["200", "403", "403"]);
    // The origin server writes a line for each request, so this also shows that only one request arrived.
    let received: Value = serde_json::from_str(&std::fs::read_to_string(lab.path("received")).unwrap()).unwrap();
    assert_eq!(received["headers"]["authorization"], "Bearer s3cret-0123456789");
}

#[test]
fn gateway_enforces_with_the_arguments_and_the_policy_that_0_2_0_wrote() {
    let (lab, objects) =
        (Lab::default(), kubectl::parse(include_str!("../../stored/injected-gateway-address-0.2.0.yaml")));
    let (gateway, pod) = deploy(&lab, &objects, &[]);
    assert!(connect_tls(&pod, "a.shop.test", 443).is_some() && connect_tls(&pod, "other.test", 443).is_none());
    gateway.expect_audit(json!({"decision": "blocked", "host": "other.test", "port": 443}));
}
