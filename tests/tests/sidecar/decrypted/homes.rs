//! The same policy beside the firewall, in the proxy and in the gateway layout.

use egress_tests::lab::{Lab, Namespace, Sidecar};
use egress_tests::programs::{Run, compile, objects};
use serde_json::{Value, json};

use super::{BEARER, MASKED, World, script, sidecar_command, start};
use crate::gateway::{SERVICE, deploy};

const POLICY: &str = "
egress:
  - {action: allow, target: allowed.test, http: [{methods: [GET]}]}
  - {action: allow, target: other.test, ports: [443]}
credentials: [{name: api, hosts: [allowed.test], headers: {Authorization: 'Bearer {{.token}}'}}]
";

fn check(world: &World, sidecar: &Sidecar<'_>, pod: &Namespace, flags: &str) {
    let curl = |words: &str| Run::of(&mut script(world, pod, &format!("curl -sS {flags} {words}")), "").success();
    for version in ["--http1.1", "--http2"] {
        assert_eq!(curl(&format!("{version} -H 'Authorization: mine' https://allowed.test/echo")), MASKED);
        assert_eq!(curl(&format!("{version} -d x https://allowed.test/")), "Egress blocked by policy");
        assert_eq!(world.logins(), [format!("allowed.test {BEARER}")]);
    }
    assert_eq!(curl("http://allowed.test/echo"), "none");
    assert_eq!(curl("-d x http://allowed.test/"), "Egress blocked by policy");
    // With the server's own certificate, so it was spliced.
    assert_eq!(curl("--cacert root.pem https://other.test/echo"), "none");
    assert_eq!(world.logins(), ["allowed.test none", "other.test none"]);
    sidecar.expect_audit(json!({"decision": "allowed", "host": "allowed.test", "method": "GET", "credential": "api"}));
    sidecar.expect_audit(json!({"decision": "blocked", "host": "allowed.test", "method": "POST", "port": 443}));
}

#[test]
fn beside_the_firewall() {
    let world = World::new();
    let sidecar = start(&world, POLICY, "");
    check(&world, &sidecar, &world.pod, "-4");
    check(&world, &sidecar, &world.pod, "");
}

#[test]
fn in_the_proxy_with_no_privilege() {
    let world = World::new();
    let sidecar =
        world.start(&mut sidecar_command(&world, POLICY, &["setpriv", "--bounding-set=-all"], "--mode proxy"));
    check(&world, &sidecar, &world.pod, "-x 127.0.0.1:3128");
}

/// Lays out what `egress-compile ca` prints as its volumes would.
fn mount_authority(lab: &Lab) {
    let list: Value = compile(&["ca", "-o", "json"], "").json();
    for file in ["tls.crt", "tls.key"] {
        let decoded = Run::of(lab.pod.command("base64").arg("-d"), list["items"][0]["data"][file].as_str().unwrap());
        lab.write(&format!("ca/{file}"), &decoded.success());
    }
    lab.write("trust/bundle.crt", list["items"][1]["data"]["bundle.crt"].as_str().unwrap());
}

#[test]
fn in_the_gateway_layout() {
    let world = World::new();
    mount_authority(&world);
    let objects =
        objects(&["-n", "sandbox"], &format!("name: agent\nlayout: gateway\ngateway: {{address: {SERVICE}}}{POLICY}"));
    let extra_root = world.path("root.pem");
    let (gateway, pod) = deploy(&world, &objects, &["--mitmproxy-upstream-extra-ca", extra_root.to_str().unwrap()]);
    check(&world, &gateway, &pod, "");
    check(&world, &gateway, &pod, &format!("-x {SERVICE}:3128"));
}

#[test]
fn gateway_makes_no_authority_of_its_own() {
    let lab = Lab::default();
    lab.certify("allowed.test");
    let ended = sidecar_command(&lab, POLICY, &[], "--mode gateway").status().unwrap();
    let log = std::fs::read_to_string(lab.path("sidecar.log")).unwrap();
    assert!(ended.code() == Some(2) && log.contains("egress-compile ca") && !lab.path("ca").exists(), "{ended}: {log}");
}

#[test]
fn policy_that_does_not_decrypt_has_no_authority_until_an_update_does() {
    let world = World::new();
    let threads =
        |sidecar: &Sidecar<'_>| std::fs::read_dir(format!("/proc/{}/task", sidecar.process.0.id())).unwrap().count();
    let without_settings = threads(&world.sidecar("[allowed.test]", &[]));
    let sidecar = start(&world, "[allowed.test]", "");
    assert!(!world.path("ca").exists() && !world.path("trust").exists());
    assert_eq!(threads(&sidecar), without_settings);

    world.write("policy.json", POLICY);
    egress_tests::lab::eventually("the policy decrypts", || super::status(&world, "-d x https://allowed.test/") == 403);
    // Some of those tries may have come before the update.
    world.received();
    check(&world, &sidecar, &world.pod, "");
}
