//! Tests wildcard patterns, `depth`, domain sets and list entries in a running sidecar and its API.

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, POD, Reach};
use egress_tests::programs::compiled_policy;
use serde_json::{Value, json};

fn lab_with(names: &[&str]) -> Lab {
    let lab = Lab::default();
    names.iter().for_each(|name| lab.resolver.set(name, vec![address(name, 30, "198.51.100.10")]));
    lab
}

#[test]
fn wildcard_rules_decide_lookups_and_open_their_ports() {
    let names =
        ["results7.blob.test", "x.one.test", "other.blob.test", "results.x.blob.test", "one.test", "y.x.one.test"];
    let lab = lab_with(&names);
    let rules = "[{action: allow, target: 'results*.blob.test', ports: [443]}, {action: allow, target: '*.one.test', depth: 1, ports: [443]}]";
    let sidecar = lab.sidecar(&compiled_policy(&[], &format!("egress: {rules}")), &[]);
    lab.assert_reach(Reach::Refused, &["198.51.100.10:443"]);
    assert_eq!(names.map(|name| lab.dns_status(name) == "NOERROR"), [true, true, false, false, false, false]);
    lab.assert_reach(Reach::Open, &["198.51.100.10:443"]);
    lab.assert_reach(Reach::Refused, &["198.51.100.10:80"]);
    let shown = json!({"action": "allow", "target": "*.one.test", "depth": 1, "ports": [443]});
    assert_eq!(sidecar.api("GET /policy", "").json()["policy"]["egress"][1], shown);
}

#[test]
fn api_accepts_domain_sets_wildcards_and_list_entries() {
    let names = ["pypi.org", "files.pythonhosted.org", "api-1.a.test"];
    let lab = lab_with(&names);
    let sidecar = lab.sidecar("{}", &[]);
    for (request, body, resolves) in [
        ("PUT /policy", r#"["@pypi, https://api-*.a.test"]"#, [true, true, true]),
        ("DELETE /policy", r#"["@pypi"]"#, [false, false, true]),
        ("PATCH /policy", r#"[{"action": "allow", "target": "@pypi"}]"#, [true, true, true]),
        ("DELETE /policy", r#"["API-*.a.test", "pypi.org"]"#, [false, true, false]),
        ("PATCH /policy", r#"[{"action": "deny", "target": "@pypi"}]"#, [false, false, false]),
    ] {
        assert_eq!(sidecar.api(request, body).json()["status"], "ok");
        assert_eq!(names.map(|name| lab.dns_status(name) == "NOERROR"), resolves, "{request} {body}");
    }
    assert_eq!(sidecar.api("PATCH /policy", r#"[{"action": "deny", "target": "@nothing"}]"#).status, 400);
    assert_eq!(sidecar.api("DELETE /policy", r#"["@nothing"]"#).status, 400);
}

#[test]
fn always_lists_accept_domain_sets_wildcards_and_list_entries() {
    let names = ["pypi.org", "ad-1.a.test", "quiet1.a.test", "x.a.test"];
    let lab = lab_with(&names);
    lab.write("rules/deny.always", "@pypi ad-*.a.test\n");
    lab.write("rules/allow.always", ".a.test:443\n");
    lab.write("rules/log_skip.always", "quiet*.a.test\n");
    let sidecar = lab.sidecar("[pypi.org]", &[]);
    assert_eq!(names.map(|name| lab.dns_status(name) == "NOERROR"), [false, false, true, true]);
    sidecar.expect_audit(json!({"host": "x.a.test"}));
    assert!(sidecar.audit().iter().all(|line| line["host"] != "quiet1.a.test"));
}

#[test]
fn patch_with_a_depth_leaves_deeper_domains_denied() {
    let names = ["x.a.test", "y.x.a.test"];
    let lab = lab_with(&names);
    let sidecar = lab.sidecar("{}", &[]);
    let one_label = json!({"action": "allow", "target": "*.a.test", "depth": 1});
    let [allow, deny] = ["allow", "deny"].map(|action| json!({"action": action, "target": "*.a.test"}));
    for (policy, patch) in [
        (json!({"defaultAction": "allow", "egress": [deny]}), json!([one_label])),
        (json!({"defaultAction": "allow"}), json!([one_label, deny])),
        (json!({"egress": [allow]}), json!([one_label])),
    ] {
        assert_eq!(sidecar.api("PUT /policy", &policy.to_string()).status, 200);
        assert_eq!(sidecar.api("PATCH /policy", &patch.to_string()).status, 200);
        assert_eq!(names.map(|name| lab.dns_status(name) == "NOERROR"), [true, false], "{policy} {patch}");
    }
}

#[test]
fn inner_wildcard_or_depth_is_never_shown_in_the_sandbox0_format() {
    let lab = Lab::default();
    let token = lab.write("token", "open-sesame");
    let sidecar = lab.sidecar("{}", &["--token-file", &token]);
    let headers = "OPENSANDBOX-EGRESS-AUTH: open-sesame\r\nAuthorization: Bearer open-sesame\r\n";
    let send = |request, body: Value| sidecar.api_from(&lab.world, POD, request, headers, &body.to_string()).unwrap();

    let wildcard = json!({"action": "allow", "target": "*.a.test"});
    let credential = json!({"name": "a", "hosts": ["x*.a.test"], "headers": {"A": "{{.a}}"}});
    for (policy, status) in [
        (json!({"egress": [{"action": "allow", "target": "x*.a.test"}]}), 409),
        (json!({"egress": [{"action": "allow", "target": "*.a.test", "depth": 1}]}), 409),
        (json!({"egress": [wildcard], "credentials": [credential]}), 409),
        (json!({"egress": [wildcard]}), 200),
    ] {
        assert_eq!(send("PUT /policy", policy.clone()).status, 200);
        assert_eq!(send("GET /api/v1/sandboxes/a/network", Value::Null).status, status, "{policy}");
    }
}
