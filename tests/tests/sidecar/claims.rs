//! Tests a sidecar that reads its claim from a file.

use egress_tests::lab::dns::{address, cname};
use egress_tests::lab::{FakeClock, Lab, Reach, Sidecar, echoes, eventually};
use egress_tests::programs::{compiled_policy, objects};
use nix::sys::signal::SIGKILL;
use serde_json::{Value, json};

use crate::expiry::{HOUR, with_times};

const RULES: &str = "
name: pool
egress:
  - {action: allow, target: '*.test', ports: [443]}
  - {action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}
  - {action: allow, target: 203.0.113.1}
  - {action: allow, target: 192.168.0.5}
";
const LOOKUPS: &str = "allowed.test A other.test A db.test A";
/// The addresses of `allowed.test`, `other.test` and `db.test`, and then those of the two IP rules.
const ADDRESSES: [&str; 5] =
    ["198.51.100.10:443", "198.51.100.20:443", "10.20.0.5:5432", "203.0.113.1:443", "192.168.0.5:443"];
const TIER_POD: &str = "10.42.1.5:8000";

/// Applies the NetworkPolicies of the pool, and writes its ConfigMap. The profile does not give the cluster's ranges,
/// so the sidecar delegates every private range that no rule names.
fn apply(lab: &Lab, claims: &str) {
    let pool = format!("{claims}{RULES}");
    lab.apply_network_policies(&objects(&[], &pool), &[("egress-policy", "pool"), ("egress-sidecar", "pool")]);
    lab.write("policy.json", &compiled_policy(&[], &pool));
}

fn start(lab: &Lab) -> Sidecar<'_> {
    lab.restart(&["--claim-file", lab.path("claim").to_str().unwrap()])
}

fn revision(sidecar: &Sidecar<'_>, lab: &Lab) -> Value {
    sidecar.api_from(&lab.pod, "127.0.0.1", "GET /revision", "", "").unwrap().json()
}

/// Replaces the claim, and waits until the sidecar reports another one.
pub fn set_claim(sidecar: &Sidecar<'_>, lab: &Lab, text: &str) -> Value {
    let before = revision(sidecar, lab)["claim"].clone();
    std::fs::rename(lab.write("next-claim", text), lab.path("claim")).unwrap();
    eventually("the claim is enforced", || revision(sidecar, lab)["claim"] != before);
    revision(sidecar, lab)
}

/// Returns which of [`ADDRESSES`] are open after their lookups. The tier's pod must be open whatever the claim is.
#[track_caller]
fn open(lab: &Lab) -> [bool; 5] {
    lab.dig(LOOKUPS);
    lab.assert_reach(Reach::Open, &[TIER_POD]);
    ADDRESSES.map(|address| lab.reach(address) == Reach::Open)
}

#[test]
fn each_claim_replaces_the_last_and_cuts_what_it_no_longer_allows() {
    let lab = Lab::default();
    apply(&lab, "claims: required");
    lab.write("claim", "");
    let sidecar = start(&lab);
    assert_eq!((open(&lab), lab.dns_status("allowed.test")), ([false; 5], "NXDOMAIN".to_owned()));
    let unclaimed = revision(&sidecar, &lab);
    assert_eq!((&unclaimed["claim"], &unclaimed["errors"]), (&json!({"state": "none", "hash": null}), &json!([])));

    set_claim(&sidecar, &lab, "[allowed.test, other.test, db.test, 203.0.113.0/24, 192.168.0.0/24]");
    assert_eq!(open(&lab), [true; 5]);
    lab.assert_reach(Reach::Refused, &["198.51.100.10:80", "203.0.113.2:443", "192.168.0.9:443"]);
    let mut streams = ADDRESSES.map(|address| lab.connect(address).unwrap());
    assert_eq!(streams.each_mut().map(echoes), [true; 5]);

    let claimed = set_claim(&sidecar, &lab, r#"{"egress": [{"action": "allow", "target": "other.test"}]}"#);
    let only_other = [false, true, false, false, false];
    assert_eq!((streams.each_mut().map(echoes), open(&lab)), (only_other, only_other));
    assert_eq!((&claimed["claim"]["state"], &claimed["revision"]), (&json!("valid"), &unclaimed["revision"]));
}

#[test]
fn bad_claim_closes_the_pod_even_under_optional_and_says_why() {
    let lab = Lab::default();
    apply(&lab, "claims: optional");
    lab.write("claim", "");
    let sidecar = start(&lab);
    let huge = format!("[{}]", "allowed.test,".repeat(10_000));
    for (text, reason) in [("[allowed.test", "not valid JSON"), (&huge, "larger than"), ("{tier: internet}", "`tier`")]
    {
        assert_eq!(open(&lab), [true; 5]);
        let reported = set_claim(&sidecar, &lab, text);
        assert_eq!((&reported["claim"]["state"], &reported["errors"]), (&json!("invalid"), &json!(["claim"])));
        assert_eq!(open(&lab), [false; 5]);
        sidecar.expect_log(reason);
        set_claim(&sidecar, &lab, "");
    }
    std::fs::remove_file(lab.path("claim")).unwrap();
    sidecar.expect_log("cannot read");
    eventually("the claim is invalid", || revision(&sidecar, &lab)["claim"]["state"] == "invalid");
    assert_eq!(open(&lab), [false; 5]);
}

#[test]
fn sidecar_that_cannot_see_claims_allows_nothing() {
    let lab = Lab::default();
    apply(&lab, "claims: optional");
    let sidecar = lab.restart(&[]);
    assert_eq!((open(&lab), &revision(&sidecar, &lab)["errors"]), ([false; 5], &json!(["claim"])));
    sidecar.expect_log("inject the pod again");
}

#[test]
fn no_restart_edit_of_the_pool_or_api_write_gives_more_than_the_claim() {
    let (lab, only_allowed) = (Lab::default(), [true, false, false, false, false]);
    apply(&lab, "claims: required");
    lab.write("claim", "[allowed.test]");
    let mut sidecar = start(&lab);
    for claims in ["claims: optional\ndefaultAction: allow", ""] {
        let before = revision(&sidecar, &lab)["revision"].clone();
        apply(&lab, claims);
        eventually("the edit is active", || revision(&sidecar, &lab)["revision"] != before);
        for _ in ["now", "after a restart"] {
            assert_eq!(open(&lab), only_allowed);
            for request in ["POST /policy", "PATCH /policy", "DELETE /policy"] {
                assert_eq!(sidecar.api_from(&lab.pod, "127.0.0.1", request, "", "[]").unwrap().status, 409);
            }
            sidecar.stop(SIGKILL);
            sidecar = start(&lab);
        }
    }
    // A claim that changes while the sidecar is down cuts its connections when the sidecar returns.
    let mut stream = lab.connect(ADDRESSES[0]).unwrap();
    assert!(echoes(&mut stream));
    sidecar.stop(SIGKILL);
    lab.write("claim", "[other.test]");
    let _sidecar = start(&lab);
    assert_eq!((echoes(&mut stream), open(&lab)), (false, [false, true, false, false, false]));
}

#[test]
fn rule_of_a_claim_ends_on_time_and_stays_ended_after_a_restart() {
    let lab = Lab::default();
    apply(&lab, "claims: required");
    let rules =
        "egress: [{action: allow, target: allowed.test, expires: 'IN_1_HOUR'}, {action: allow, target: other.test}]";
    let (claim, clock) = (lab.write("claim", &with_times(rules)), FakeClock::new(&lab));
    let policy = lab.path("policy.json").display().to_string();
    let start = || {
        lab.start(clock.apply_to_wall_clock(&mut lab.sidecar_command(&[
            "--claim-file",
            &claim,
            "--policy-file",
            &policy,
        ])))
    };
    let mut sidecar = start();
    assert_eq!(open(&lab), [true, true, false, false, false]);
    let mut stream = lab.connect(ADDRESSES[0]).unwrap();
    clock.set_ahead(2 * HOUR);
    sidecar.expect_log("has expired");
    assert_eq!((echoes(&mut stream), open(&lab)), (false, [false, true, false, false, false]));
    sidecar.stop(SIGKILL);
    let _sidecar = start();
    assert_eq!(open(&lab), [false, true, false, false, false]);
}

#[test]
fn claim_cannot_use_a_name_in_the_cluster_to_reach_a_domain_that_the_pool_blocks() {
    let (lab, name) = (Lab::default(), "blocked.test.box.svc.cluster.local");
    lab.resolver.set(name, vec![cname(name, "blocked.test"), address("blocked.test", 30, "203.0.113.66")]);
    let claim = lab.write("claim", &format!("[{name}]"));
    for (rule, reach) in [("'*.cluster.local'", Reach::Refused), (name, Reach::Open)] {
        let pool = compiled_policy(&[], &format!("{{claims: required, allowList: [{rule}]}}"));
        let _sidecar = lab.sidecar(&pool, &["--claim-file", &claim]);
        lab.dig(name);
        lab.assert_reach(reach, &["203.0.113.66:443"]);
    }
}
