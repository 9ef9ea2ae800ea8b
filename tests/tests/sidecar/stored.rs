//! What 0.1.0's compiler and API wrote. Every later sidecar must still read it.

use egress_tests::lab::{Lab, Reach};
use serde_json::Value;

#[test]
fn compiled_policy_of_format_1_opens() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(include_str!("../../stored/compiled-format-1.json"), &[]);
    assert_eq!((&sidecar.status()["compiled"], &sidecar.status()["rules"]), (&true.into(), &6.into()));
    lab.dig("allowed.test db.test");
    lab.expect(Reach::Open, &["198.51.100.10:443", "10.20.0.5:5432", "203.0.113.1:8000", "10.42.1.6:6379"]);
    lab.expect(Reach::Refused, &["198.51.100.10:22", "203.0.113.7:8000", "203.0.113.1:8050"]);
}

#[test]
fn policy_that_the_api_stored_opens_whole_and_is_stored_again_the_same() {
    let (lab, stored) = (Lab::default(), include_str!("../../stored/api-policy-0.1.0.json"));
    let sidecar = lab.sidecar(stored, &[]);
    let mut expected: Value = serde_json::from_str(stored).unwrap();
    expected["defaultAction"] = "deny".into();
    assert_eq!(sidecar.api("GET /policy", "").json()["policy"], expected);
    sidecar.api("DELETE /policy", "[absent.test]").json();
    assert_eq!(std::fs::read_to_string(lab.path("policy.json")).unwrap(), stored);
}

#[test]
fn compiled_policy_that_the_api_stored_keeps_its_hash_and_what_it_withheld() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(include_str!("../../stored/api-compiled-0.1.0.json"), &[]);
    assert_eq!(
        sidecar.status()["policyHash"],
        "sha256:9643319f58462d899c07bdcde6f5b325763aea7c89de6cf6a1873b9b6d49a978"
    );
    assert_eq!(lab.status("db.test"), "NXDOMAIN");
    lab.expect(Reach::Refused, &["10.20.0.5:5432"]);
}
