//! Floods of decrypted traffic. The program stays small and still serves, and no secret goes astray.

use egress_compile::sidecar::MEMORY_LIMIT_MIB;
use egress_tests::lab::{POD, Sidecar, eventually};
use serde_json::json;

use super::{BEARER, POLICY, World, sh, start, status};
use crate::endurance::{assert_below, assert_small, endure};

fn storm(world: &World, sidecar: &Sidecar<'_>, kind: &str) -> serde_json::Value {
    let command = format!("node $CLIENTS/storm.mjs {kind}");
    let counts = endure(world, true, || super::load::storm(world, &command, || sidecar.process.wait_until_idle()));
    eventually("it serves again", || status(world, "https://allowed.test/") == 200);
    assert!(!sidecar.log().contains(super::SECRET));
    counts
}

#[test]
fn hundreds_of_clients_that_never_read() {
    let world = World::new();
    let sidecar = start(&world, POLICY, "");
    assert_eq!(storm(&world, &sidecar, "unread"), json!({"200": 50, "unread": 320}));
    assert_below(&sidecar, MEMORY_LIMIT_MIB.into());
}

#[test]
fn new_names_that_each_want_a_certificate() {
    let world = World::new();
    let sidecar = start(&world, POLICY, "");
    assert_eq!(storm(&world, &sidecar, "names"), json!({"certified": 1200}));
    assert_eq!(world.logins(), [format!("allowed.test {BEARER}")]);
    assert_small(&sidecar);
}

#[test]
fn streams_that_are_reset_at_once() {
    let world = World::new();
    let sidecar = start(&world, POLICY, "");
    assert_eq!(storm(&world, &sidecar, "resets"), json!({"reset": 10_000}));
    assert_small(&sidecar);
}

#[test]
fn hundred_rotations_and_updates_under_load_send_each_secret_to_its_own_host() {
    let world = World::new();
    let credential = |host: &str| json!({"name": host, "hosts": [host], "headers": {"Authorization": "{{.token}}"}});
    let hosts = ["allowed.test", "a.shop.test"];
    // Each update swaps the credentials' places.
    let policy = |round: usize| {
        let rule = |host| json!({"action": "allow", "target": host, "http": [{"methods": ["GET"]}]});
        json!({"egress": [rule(hosts[0]), rule(hosts[1]), rule("other.test")], "credentials": [credential(hosts[round % 2]), credential(hosts[1 - round % 2])]})
    };
    let sidecar = start(&world, &policy(0).to_string(), &format!("--token-file {}", world.write("token", "sesame")));
    let write = |request: &str, body: serde_json::Value| {
        let response = sidecar
            .api_from(&world.world, POD, request, "OPENSANDBOX-EGRESS-AUTH: sesame\r\n", &body.to_string())
            .unwrap();
        assert!(response.status < 300, "{response:?}");
    };
    let source = |host: &str, round: usize| json!({"name": host, "resolverKind": "static_headers", "spec": {"staticHeaders": {"values": {"token": format!("{round}-of-{host}")}}}});
    hosts.iter().for_each(|host| write("POST /api/v1/credential-sources", source(host, 0)));
    let bodies = std::thread::scope(|scope| {
        let load = scope.spawn(|| sh(&world, "timeout 300 node $CLIENTS/storm.mjs echoes").json());
        eventually("the load has begun", || world.path("received").exists());
        for round in 1..=100 {
            let host = hosts[round % 2];
            write(&format!("PUT /api/v1/credential-sources/{host}"), source(host, round));
            write("POST /policy", policy(round));
        }
        world.write("release", "");
        load.join().unwrap()
    });
    assert!(
        bodies.as_object().unwrap().keys().all(|body| body == "none" || body.bytes().all(|byte| byte == b'*')),
        "{bodies}"
    );
    let logins = std::collections::BTreeSet::from_iter(world.logins());
    for (host, login) in logins.iter().filter_map(|login| login.split_once(":443 ")) {
        assert!(
            if host == "other.test" { login == "none" } else { login.ends_with(&format!("-of-{host}")) },
            "{host} got {login}"
        );
    }
    assert!(logins.iter().all(|login| login.contains(":443 ")));
    assert!(logins.len() > 20, "the load saw few rotations: {logins:?}");
    assert_small(&sidecar);
}
