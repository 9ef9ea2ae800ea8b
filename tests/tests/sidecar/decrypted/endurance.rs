//! Under floods of decrypted traffic, the sidecar uses little memory, keeps serving, and sends no secret to a wrong
//! host.

use egress_compile::sidecar::MEMORY_LIMIT_MIB;
use egress_tests::lab::{POD, Sidecar, eventually};
use serde_json::json;

use super::memory_limit::run_flood;
use super::{BEARER, OriginLab, POLICY, sh, start, status};
use crate::endurance::{assert_memory_below_half_of_limit, assert_peak_memory_below, while_probing};

/// Runs a flood from `flood.mjs`, checks that the sidecar still serves and logged no secret, and returns the counts.
fn flood(lab: &OriginLab, sidecar: &Sidecar<'_>, kind: &str) -> serde_json::Value {
    let command = format!("node $CLIENTS/flood.mjs {kind}");
    let counts = while_probing(lab, true, || run_flood(lab, &command, || lab.wait_until_buffers_are_full(sidecar)));
    eventually("the sidecar serves requests again", || status(lab, "https://allowed.test/") == 200);
    assert!(!sidecar.log().contains(super::SECRET));
    counts
}

#[test]
fn hundreds_of_clients_that_never_read_stay_within_the_memory_limit() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, POLICY, "");
    assert_eq!(flood(&lab, &sidecar, "unread"), json!({"200": 50, "unread": 320}));
    // The limit is meant for a release build, whose code takes less than 9 MiB. A debug build's code takes far more.
    let debug_code_mib = (sidecar.process.memory_kib("RssFile") / 1024).saturating_sub(9);
    assert_peak_memory_below(&sidecar, u64::from(MEMORY_LIMIT_MIB) + debug_code_mib);
}

#[test]
fn certificates_for_a_flood_of_new_domains_use_little_memory() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, POLICY, "");
    assert_eq!(flood(&lab, &sidecar, "names"), json!({"certified": 1200}));
    assert_eq!(lab.authorizations(), [format!("allowed.test {BEARER}")]);
    assert_memory_below_half_of_limit(&sidecar);
}

#[test]
fn flood_of_streams_that_are_reset_at_once_uses_little_memory() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, POLICY, "");
    assert_eq!(flood(&lab, &sidecar, "resets"), json!({"reset": 10_000}));
    assert_memory_below_half_of_limit(&sidecar);
}

#[test]
fn hundred_rotations_and_updates_under_load_send_each_secret_to_its_own_host() {
    let lab = OriginLab::new();
    let credential = |host: &str| json!({"name": host, "hosts": [host], "headers": {"Authorization": "{{.token}}"}});
    let hosts = ["allowed.test", "a.shop.test"];
    // Each update swaps the order of the two credentials.
    let policy = |round: usize| {
        let rule = |host| json!({"action": "allow", "target": host, "http": [{"methods": ["GET"]}]});
        json!({"egress": [rule(hosts[0]), rule(hosts[1]), rule("other.test")], "credentials": [credential(hosts[round % 2]), credential(hosts[1 - round % 2])]})
    };
    let sidecar = start(&lab, &policy(0).to_string(), &format!("--token-file {}", lab.write("token", "sesame")));
    let write = |request: &str, body: serde_json::Value| {
        let response = sidecar
            .api_from(&lab.world, POD, request, "OPENSANDBOX-EGRESS-AUTH: sesame\r\n", &body.to_string())
            .unwrap();
        assert!(response.status < 300, "{response:?}");
    };
    let source = |host: &str, round: usize| json!({"name": host, "resolverKind": "static_headers", "spec": {"staticHeaders": {"values": {"token": format!("{round}-of-{host}")}}}});
    hosts.iter().for_each(|host| write("POST /api/v1/credential-sources", source(host, 0)));
    let bodies = std::thread::scope(|scope| {
        let load = scope.spawn(|| sh(&lab, "timeout 300 node $CLIENTS/flood.mjs echoes").json());
        eventually("the load has begun", || lab.path("received").exists());
        for round in 1..=100 {
            let host = hosts[round % 2];
            write(&format!("PUT /api/v1/credential-sources/{host}"), source(host, round));
            write("POST /policy", policy(round));
        }
        lab.write("release", "");
        load.join().unwrap()
    });
    assert!(
        bodies.as_object().unwrap().keys().all(|body| body == "none" || body.bytes().all(|byte| byte == b'*')),
        "{bodies}"
    );
    let authorizations = std::collections::BTreeSet::from_iter(lab.authorizations());
    for (host, authorization) in authorizations.iter().filter_map(|authorization| authorization.split_once(":443 ")) {
        assert!(
            if host == "other.test" {
                authorization == "none"
            } else {
                authorization.ends_with(&format!("-of-{host}"))
            },
            "{host} got {authorization}"
        );
    }
    assert!(authorizations.iter().all(|authorization| authorization.contains(":443 ")));
    assert!(authorizations.len() > 20, "too few rotations happened during the load: {authorizations:?}");
    assert_memory_below_half_of_limit(&sidecar);
}
