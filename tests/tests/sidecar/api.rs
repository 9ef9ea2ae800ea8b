//! Tests the routes of the sidecar's API, and who may use them.

use std::io::Write;

use egress_tests::lab::{Lab, POD, Reach};
use egress_tests::programs::{Run, compiled_policy, root, tool};
use serde_json::json;

const TOKEN: &str = "OPENSANDBOX-EGRESS-AUTH: open-sesame\r\n";

#[test]
fn opensandbox_client_reads_patches_and_deletes_rules() {
    let lab = Lab::default();
    let rules = r#"{"defaultAction": "deny", "egress": [{"action": "allow", "target": "allowed.test"}]}"#;
    let _sidecar = lab.start(
        lab.sidecar_command(&[]).env("OPENSANDBOX_EGRESS_RULES", rules).env("OPENSANDBOX_EGRESS_TOKEN", "open-sesame"),
    );
    let client = |token| {
        Run::of(
            lab.world
                .command(tool("python"))
                .arg(root().join("tests/clients/opensandbox_policy.py"))
                .args(["10.42.0.2:18080", token]),
            "",
        )
    };
    assert!(client("wrong").stderr.contains("401"));
    let [allowed, other] = ["allowed.test", "other.test"].map(|target| json!({"action": "allow", "target": target}));
    let range = json!({"action": "allow", "target": "203.0.113.0/28", "ports": [8000, 8001, 8002]});
    let steps = [json!([allowed]), json!([other, range, allowed]), json!([other, range])];
    assert_eq!(
        client("open-sesame").success(),
        steps.map(|egress| format!("{}\n", json!({"defaultAction": "deny", "egress": egress}))).concat()
    );
    assert_eq!([lab.dns_status("allowed.test"), lab.dns_status("other.test")], ["NXDOMAIN", "NOERROR"]);
    lab.assert_reach(Reach::Open, &["203.0.113.1:8000"]);
}

#[test]
fn write_that_removes_a_wildcard_also_blocks_its_host_that_has_a_protocol_rule() {
    let policy = "{name: p, mode: block-all, egress: {allowedDomains: ['*.test'], protocolRules: [
        {domains: [allowed.test], ports: [443], http: {methods: {denied: [POST]}}},
        {domains: ['*.test'], ports: [443], http: {methods: {denied: [DELETE]}}}]}}";
    let narrower = r#"[{"action": "allow", "target": "*.test", "ports": [443]}]"#;
    for (route, body) in [("DELETE /policy", r#"["*.test"]"#), ("PATCH /policy", narrower)] {
        let lab = Lab::default();
        let sidecar = lab.sidecar(&compiled_policy(&[], policy), &["--token-file", &lab.write("token", "open-sesame")]);
        let api = |route, body| sidecar.api_from(&lab.world, POD, route, TOKEN, body).unwrap();
        let actions = || -> Vec<_> {
            let rules = api("GET /policy", "").json()["policy"]["egress"].as_array().unwrap().clone();
            rules.iter().filter(|rule| rule["target"] == "allowed.test").map(|rule| rule["action"].clone()).collect()
        };
        assert_eq!(actions(), ["deny", "allow"]);
        assert_eq!(api(route, body).status, 200);
        assert_eq!(actions(), ["deny"], "{route}");
    }
}

#[test]
fn replacing_the_policy_accepts_any_format_and_an_empty_body_denies_all() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("{}", &[]);
    for (request, body, mode) in [
        ("POST /policy", r#"{"defaultAction": "allow"}"#, "allow_all"),
        ("POST /policy", "", "deny_all"),
        ("PUT /policy", r#"{"mode": "block-all", "egress": {"allowedDomains": ["allowed.test"]}}"#, "enforcing"),
        ("PUT /policy", "null", "deny_all"),
        ("POST /policy", r#"["allowed.test"]"#, "enforcing"),
        ("POST /policy", "{}", "deny_all"),
    ] {
        assert_eq!(
            sidecar.api(request, body).json(),
            json!({"status": "ok", "mode": mode, "enforcementMode": "dns+nft"}),
            "{body}"
        );
        assert_eq!(lab.dns_status("allowed.test") == "NXDOMAIN", mode == "deny_all", "{body}");
    }
    assert_eq!(sidecar.api("GET /policy", "").json()["policy"], json!({"defaultAction": "deny", "egress": []}));
}

#[test]
fn policy_that_was_read_can_be_sent_back_unchanged() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(
        "{inspect: true, wildcardApex: false, egress: [{action: allow, target: '*.shop.test', ports: [443, 53/udp]}]}",
        &[],
    );
    let before = sidecar.api("GET /policy", "").json();
    sidecar.api("PUT /policy", &before["policy"].to_string()).json();
    assert_eq!(sidecar.api("GET /policy", "").json(), before);
    assert_eq!((&before["policy"]["inspect"], lab.dns_status("shop.test").as_str()), (&json!(true), "NXDOMAIN"));
}

#[test]
fn policy_that_is_sent_back_neither_loses_nor_regains_the_pod_rules_of_its_tier() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(&compiled_policy(&[], "{}"), &["--token-file", &lab.write("token", "open-sesame")]);
    let request = |route, body: &str| sidecar.api_from(&lab.world, POD, route, TOKEN, body).unwrap().json();
    let has_pod_rules = || std::fs::read_to_string(lab.path("policy.json")).unwrap().contains("vllm");
    let send_back = || request("PUT /policy", &request("GET /policy", "")["policy"].to_string());
    send_back();
    assert!(has_pod_rules());
    request("PUT /policy", "{}");
    request("PATCH /policy", r#"[{"action": "allow", "target": "a.test"}]"#);
    send_back();
    assert!(!has_pod_rules());
    request("PUT /policy", r#"["a.test"]"#);
    assert!(has_pod_rules() && request("GET /policy", "")["policy"].get("tier").is_none());
}

#[test]
fn policy_that_is_sent_back_keeps_its_tier_from_the_sidecars_profile() {
    let lab = Lab::default();
    let profile = lab.write("profile.yaml", "tiers: {ci: {egress: [{action: deny, target: 203.0.113.66}]}}");
    let policy = "{tier: ci, egress: [{action: allow, target: 203.0.113.0/24}]}";
    let sidecar = lab.sidecar(policy, &["--profile", &profile]);
    sidecar.api("PUT /policy", &sidecar.api("GET /policy", "").json()["policy"].to_string()).json();
    lab.assert_reach(Reach::Refused, &["203.0.113.66:443"]);
    sidecar.api("PUT /policy", &policy.replace("ci", "isolated")).json();
    lab.assert_reach(Reach::Open, &["203.0.113.66:443"]);
    assert!(sidecar.api("GET /policy", "").json()["policy"].get("tier").is_none());
}

#[test]
fn patched_rules_go_first_and_replace_rules_with_the_same_target() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(
        "egress: [{action: allow, target: a.test}, {action: allow, target: b.test}, {action: deny, ports: [25]}]",
        &[],
    );
    let patch = json!([{"action": "deny", "target": "B.test."}, {"action": "allow", "target": "b.test"}, {"action": "deny", "ports": [22]}]);
    sidecar.api("PATCH /policy", &patch.to_string()).json();
    sidecar.api("DELETE /policy", r#"["A.TEST", "not a target"]"#).json();
    let expected = json!([{"action": "deny", "target": "b.test"}, {"action": "deny", "ports": [22]}, {"action": "deny", "ports": [25]}]);
    assert_eq!(sidecar.api("GET /policy", "").json()["policy"]["egress"], expected);
}

#[test]
fn bad_request_gets_its_status_and_reason_and_changes_nothing() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[allowed.test]", &["--max-rules", "2"]);
    let before = sidecar.status();
    for (request, body, status, reason) in [
        ("POST /policy", r#"{"egress": [{"action": "alow", "target": "a.test"}]}"#, 400, "did you mean `allow`"),
        ("POST /policy", r#"{"egress": ["#, 400, "not valid JSON"),
        ("POST /policy", "hello", 400, "a map or a list"),
        ("POST /policy", &compiled_policy(&[], "{}"), 400, "already compiled"),
        ("POST /policy", r#"["a.test", "b.test", "c.test"]"#, 400, "MAX_RULES"),
        (
            "PATCH /policy",
            r#"[{"action": "allow", "target": "a.test"}, {"action": "allow", "target": "*"}]"#,
            400,
            "bare `*`",
        ),
        ("PATCH /policy", "", 400, "JSON array"),
        ("DELETE /policy", r#"{"target": "allowed.test"}"#, 400, "expected a list"),
        ("POST /policy", &" ".repeat((1 << 20) + 1), 413, "1 MiB"),
        ("OPTIONS /policy", "", 405, "GET, POST"),
        ("POST /healthz", "", 405, "GET"),
        ("GET /other", "", 404, "/policy"),
    ] {
        let response = sidecar.api(request, body);
        assert!(response.status == status && response.body.contains(reason), "{request}: {response:?}");
    }
    assert_eq!(sidecar.status(), before);
    assert_eq!(std::fs::read_to_string(lab.path("policy.json")).unwrap(), "[allowed.test]");
}

#[test]
fn token_protects_every_route_but_health_and_metrics_and_is_never_logged() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("{}", &["--token-file", &lab.write("token", "open-sesame\n"), "--log-level", "debug"]);
    let status = |request, header| sidecar.api_from(&lab.pod, "127.0.0.1", request, header, "").unwrap().status;
    for request in ["GET /policy", "POST /policy", "GET /status"] {
        assert_eq!(
            ["", "OPENSANDBOX-EGRESS-AUTH: open-sesam\r\n", TOKEN].map(|header| status(request, header)),
            [401, 401, 200]
        );
    }
    assert_eq!([status("GET /healthz", ""), status("GET /metrics", "")], [200, 200]);
    sidecar.expect_log("is now active");
    assert!(!sidecar.log().contains("sesam"));
}

#[test]
fn without_a_token_the_workload_cannot_write_and_nobody_can_under_a_compiled_policy() {
    let lab = Lab::default();
    lab.pod.ip("addr add 10.42.0.3/24 dev eth0");
    let compiled = compiled_policy(&[], "{}");
    for (policy, flags, inside, outside) in [
        ("{}", &[][..], 403, 200),
        ("{}", &["--allow-local-writes"], 200, 200),
        (&compiled, &["--allow-local-writes"], 403, 403),
    ] {
        let sidecar = lab.sidecar(policy, flags);
        for host in ["127.0.0.1", "127.0.0.9", "[::1]", POD, "10.42.0.3", "[2001:db8:ffff::2]"] {
            assert_eq!(sidecar.api_from(&lab.pod, host, "POST /policy", "", "{}").unwrap().status, inside, "{host}");
        }
        assert_eq!(sidecar.api("POST /policy", "{}").status, outside);
    }
}

#[test]
fn write_cannot_change_cluster_settings_or_turn_off_full_isolation() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(
        &compiled_policy(&["--tier", "isolated"], "{}"),
        &["--token-file", &lab.write("token", "open-sesame")],
    );
    let write = |body| sidecar.api_from(&lab.world, POD, "POST /policy", TOKEN, body).unwrap().status;
    assert_eq!(
        [write(r#"{"protectPrivate": false}"#), write(r#"{"defaultAction": "allow", "requireFullIsolation": false}"#)],
        [400, 200]
    );
    lab.assert_reach(Reach::Open, &["203.0.113.66:443"]);
    lab.assert_reach(Reach::Refused, &["192.168.0.9:443"]);
    assert!(std::fs::read_to_string(lab.path("policy.json")).unwrap().contains(r#""requireFullIsolation": true"#));
}

#[test]
fn concurrent_writes_lose_no_update() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("{}", &[]);
    std::thread::scope(|scope| {
        for n in 0..30 {
            let sidecar = &sidecar;
            scope.spawn(move || {
                sidecar
                    .api("PATCH /policy", &json!([{"action": "allow", "target": format!("n{n}.test")}]).to_string())
                    .json()
            });
        }
    });
    assert_eq!(sidecar.status()["rules"], 30);
    assert_eq!(std::fs::read_to_string(lab.path("policy.json")).unwrap().matches(".test").count(), 30);
}

#[test]
fn slow_and_idle_clients_delay_neither_dns_nor_the_api() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("[allowed.test]", &[]);
    let mut stalled = lab.world.connect("10.42.0.2:18080").unwrap();
    stalled.write_all(b"POST /policy HTTP/1.1\r\nHost: x\r\nContent-Length: 100\r\n\r\n{").unwrap();
    let _idle: Vec<_> = (0..150)
        .flat_map(|_| ["127.0.0.1:18080", "10.43.0.10:53"])
        .map(|address| lab.connect(address).unwrap())
        .collect();
    assert_eq!([lab.dns_status("allowed.test"), lab.dns_status("+tcp allowed.test")], ["NOERROR"; 2]);
    assert_eq!(sidecar.api("POST /policy", "{}").status, 200);
}
