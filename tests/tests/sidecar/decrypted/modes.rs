//! Tests that request rules and credentials work the same in `dns+nft` mode, in proxy mode and in the gateway layout.

use egress_tests::lab::{Lab, Namespace, Sidecar};
use egress_tests::programs::{Run, compile, objects};
use serde_json::{Value, json};

use super::{BEARER, MASKED, OriginLab, script, sidecar_command, start};
use crate::gateway::{SERVICE, deploy};

const POLICY: &str = "
egress:
  - {action: allow, target: allowed.test, http: [{methods: [GET]}]}
  - {action: allow, target: other.test, ports: [443]}
credentials: [{name: api, hosts: [allowed.test], headers: {Authorization: 'Bearer {{.token}}'}}]
";

fn assert_policy_applies(lab: &OriginLab, sidecar: &Sidecar<'_>, pod: &Namespace, flags: &str) {
    let curl = |words: &str| Run::of(&mut script(lab, pod, &format!("curl -sS {flags} {words}")), "").success();
    for version in ["--http1.1", "--http2"] {
        assert_eq!(curl(&format!("{version} -H 'Authorization: mine' https://allowed.test/echo")), MASKED);
        assert_eq!(curl(&format!("{version} -d x https://allowed.test/")), "Egress blocked by policy");
        assert_eq!(lab.authorizations(), [format!("allowed.test {BEARER}")]);
    }
    assert_eq!(curl("http://allowed.test/echo"), "none");
    assert_eq!(curl("-d x http://allowed.test/"), "Egress blocked by policy");
    // This request verifies the server's own certificate, so it was passed through without decryption.
    assert_eq!(curl("--cacert root.pem https://other.test/echo"), "none");
    assert_eq!(lab.authorizations(), ["allowed.test none", "other.test none"]);
    sidecar.expect_audit(json!({"decision": "allowed", "host": "allowed.test", "method": "GET", "credential": "api"}));
    sidecar.expect_audit(json!({"decision": "blocked", "host": "allowed.test", "method": "POST", "port": 443}));
}

#[test]
fn rules_and_credentials_apply_in_dns_nft_mode() {
    let lab = OriginLab::new();
    let sidecar = start(&lab, POLICY, "");
    assert_policy_applies(&lab, &sidecar, &lab.pod, "-4");
    assert_policy_applies(&lab, &sidecar, &lab.pod, "");
}

#[test]
fn rules_and_credentials_apply_in_proxy_mode_without_privileges() {
    let lab = OriginLab::new();
    let sidecar = lab.start(&mut sidecar_command(&lab, POLICY, &["setpriv", "--bounding-set=-all"], "--mode proxy"));
    assert_policy_applies(&lab, &sidecar, &lab.pod, "-x 127.0.0.1:3128");
}

/// Writes the CA that `egress-compile ca` prints to the files that its volumes would provide.
pub fn mount_ca(lab: &Lab) {
    let list: Value = compile(&["ca", "-o", "json"], "").json();
    for file in ["tls.crt", "tls.key"] {
        let decoded = Run::of(lab.pod.command("base64").arg("-d"), list["items"][0]["data"][file].as_str().unwrap());
        lab.write(&format!("ca/{file}"), &decoded.success());
    }
    lab.write("trust/bundle.crt", list["items"][1]["data"]["bundle.crt"].as_str().unwrap());
}

#[test]
fn rules_and_credentials_apply_in_the_gateway_layout() {
    let lab = OriginLab::new();
    mount_ca(&lab);
    let objects =
        objects(&["-n", "sandbox"], &format!("name: agent\nlayout: gateway\ngateway: {{address: {SERVICE}}}{POLICY}"));
    let extra_root = lab.path("root.pem");
    let (gateway, pod) = deploy(&lab, &objects, &["--mitmproxy-upstream-extra-ca", extra_root.to_str().unwrap()]);
    assert_policy_applies(&lab, &gateway, &pod, "");
    assert_policy_applies(&lab, &gateway, &pod, &format!("-x {SERVICE}:3128"));
}

#[test]
fn gateway_does_not_create_its_own_ca() {
    let lab = Lab::default();
    lab.issue_certificate("allowed.test");
    let ended = sidecar_command(&lab, POLICY, &[], "--mode gateway").status().unwrap();
    let log = std::fs::read_to_string(lab.path("sidecar.log")).unwrap();
    assert!(ended.code() == Some(2) && log.contains("egress-compile ca") && !lab.path("ca").exists(), "{ended}: {log}");
}

#[test]
fn no_ca_is_created_until_a_policy_needs_decryption() {
    let lab = OriginLab::new();
    let threads =
        |sidecar: &Sidecar<'_>| std::fs::read_dir(format!("/proc/{}/task", sidecar.process.0.id())).unwrap().count();
    let without_settings = threads(&lab.sidecar("[allowed.test]", &[]));
    let sidecar = start(&lab, "[allowed.test]", "");
    assert!(!lab.path("ca").exists() && !lab.path("trust").exists());
    assert_eq!(threads(&sidecar), without_settings);

    lab.write("policy.json", POLICY);
    egress_tests::lab::eventually("the new policy is active", || {
        super::status(&lab, "-d x https://allowed.test/") == 403
    });
    // Forget the requests that reached the server before the update.
    lab.received();
    assert_policy_applies(&lab, &sidecar, &lab.pod, "");
}
