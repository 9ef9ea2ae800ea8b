//! Tests the audit log, audit mode, the deny webhook and the metrics.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::mpsc;
use std::time::Duration;

use egress_tests::lab::{Lab, Reach, dns, eventually, read_response, serve};
use egress_tests::programs::{compile, compiled_policy};
use nix::sys::signal::SIGTERM;
use serde_json::{Value, json};

/// Checks and removes the fields that every line has.
fn without_common_fields(mut line: Value) -> Value {
    let host_name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
    assert_eq!(line.as_object_mut().unwrap().shift_remove("workload").unwrap(), host_name.trim());
    assert_eq!(line.as_object_mut().unwrap().shift_remove("policy").unwrap(), "policy");
    assert!(line.as_object_mut().unwrap().shift_remove("timestampMs").unwrap().as_u64().unwrap() > 1_700_000_000_000);
    line
}

#[test]
fn lookups_and_connections_are_logged_with_the_domain_the_reason_and_the_rule() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("egress: [{action: allow, target: allowed.test, ports: [80]}]", &[]);
    lab.run("curl -4sS http://allowed.test/secret-path").success();
    lab.dig("blocked.test");
    lab.assert_reach(Reach::Refused, &["198.51.100.10:22", "[2001:db8::66]:443"]);
    sidecar.expect_audit(json!({"address": "2001:db8::66"}));
    let mut lines: Vec<Value> = sidecar.audit().into_iter().map(without_common_fields).collect();
    lines.sort_by_key(|line| line["layer"] == "net");
    let rule = "allow allowed.test on 80";
    let expected = [
        json!({"decision": "allowed", "layer": "dns", "host": "allowed.test", "reason": "policy-rule", "rule": rule, "count": 1}),
        json!({"decision": "blocked", "layer": "dns", "host": "blocked.test", "reason": "default-deny", "rule": "default deny", "count": 1}),
        json!({"decision": "allowed", "layer": "net", "host": "allowed.test", "address": "198.51.100.10", "port": 80, "protocol": "tcp", "reason": "policy-rule", "rule": rule, "count": 1}),
        json!({"decision": "blocked", "layer": "net", "host": "allowed.test", "address": "198.51.100.10", "port": 22, "protocol": "tcp", "reason": "default-deny", "rule": "default deny", "count": 1}),
        json!({"decision": "blocked", "layer": "net", "address": "2001:db8::66", "port": 443, "protocol": "tcp", "reason": "default-deny", "rule": "default deny", "count": 1}),
    ];
    assert_eq!(lines, expected);
    assert_eq!(sidecar.metric(r#"decisions_total{layer="net",decision="blocked"}"#), 2);
    assert!(!sidecar.api("GET /metrics", "").body.contains(".test"));
}

#[test]
fn reason_tells_a_rule_from_the_default_and_from_a_built_in_block() {
    let lab = Lab::default();
    let sidecar = lab.sidecar("{defaultAction: allow, egress: [{action: deny, target: blocked.test}]}", &[]);
    lab.dig("allowed.test blocked.test -x 10.42.0.2");
    lab.assert_reach(Reach::Open, &["203.0.113.1:22"]);
    lab.assert_reach(Reach::Refused, &["203.0.113.1:853"]);
    for line in [
        json!({"decision": "allowed", "layer": "dns", "host": "allowed.test", "reason": "default-allow"}),
        json!({"decision": "blocked", "layer": "dns", "host": "blocked.test", "reason": "policy-rule"}),
        json!({"decision": "allowed", "layer": "dns", "host": "2.0.42.10.in-addr.arpa", "reason": "own-reverse-lookup"}),
        json!({"decision": "allowed", "layer": "net", "port": 22, "reason": "default-allow"}),
        json!({"decision": "blocked", "layer": "net", "port": 853, "reason": "encrypted-dns"}),
    ] {
        sidecar.expect_audit(line);
    }
}

#[test]
fn failing_pip_install_logs_only_the_blocked_domain() {
    let lab = Lab::default();
    lab.write(
        "resolv.conf",
        "nameserver 10.43.0.10\nsearch sandbox.svc.cluster.local svc.cluster.local cluster.local\noptions ndots:5\n",
    );
    let mut sidecar = lab.sidecar(&compiled_policy(&[], "[allowed.test]"), &[]);
    assert_ne!(
        lab.run(
            "pip install --isolated --disable-pip-version-check --retries 1 -i https://blocked.test/simple nothing"
        )
        .code,
        0
    );
    sidecar.expect_audit(json!({"decision": "blocked", "host": "blocked.test"}));
    sidecar.stop(SIGTERM);
    assert!(sidecar.audit().iter().all(|line| line["host"] == "blocked.test") && sidecar.audit().len() <= 3);
}

#[test]
fn repeated_events_share_a_line_and_are_all_counted() {
    let lab = Lab::default();
    let mut sidecar = lab.sidecar("{}", &[]);
    lab.pod.enter(|| (0..500).for_each(|_| assert!(dns::resolve("blocked.test").is_empty())));
    assert_eq!(sidecar.stop(SIGTERM), Some(0));
    let counts: Vec<u64> = sidecar.audit().iter().map(|line| line["count"].as_u64().unwrap()).collect();
    assert!(counts.iter().sum::<u64>() == 500 && counts.len() < 50, "{counts:?}");
}

#[test]
fn control_characters_in_a_domain_are_escaped_and_skipped_domains_are_not_logged() {
    let lab = Lab::default();
    lab.write("rules/log_skip.always", "*.shop.test\n");
    let log = lab.write("audit.log", "{\"earlier\": true, \"reason\": \"default-deny\"}\n");
    let sidecar = lab.start(lab.sidecar_command(&["--audit-log", &log]).stdout(std::process::Stdio::null()));
    lab.dig("a.shop.test shop.test a\\034\\010\\027[2J.test");
    sidecar.expect_audit(
        json!({"host": "a\\034\\010\\027\\0912j.test", "reason": "invalid-domain", "rule": "not a host name"}),
    );
    assert_eq!((sidecar.audit().len(), &sidecar.audit()[0]["earlier"]), (2, &json!(true)));
}

#[test]
fn audit_mode_marks_what_it_would_block_and_still_enforces_deny_rules() {
    let lab = Lab::default();
    let policy = "{audit: true, tier: isolated, egress: [{action: deny, target: blocked.test}, {action: deny, ports: [25]}, {action: allow, target: allowed.test}]}";
    let sidecar = lab.sidecar(&compiled_policy(&[], policy), &[]);
    assert_eq!(
        ["allowed.test", "other.test", "db.test", "blocked.test"].map(|name| lab.dns_status(name)),
        ["NOERROR", "NOERROR", "NOERROR", "NXDOMAIN"]
    );
    lab.assert_reach(Reach::Open, &["198.51.100.10:443", "198.51.100.20:443"]);
    lab.assert_reach(Reach::Refused, &["198.51.100.20:25", "10.20.0.5:443"]);
    sidecar.expect_audit(json!({"decision": "allowed", "layer": "dns", "host": "other.test", "reason": "default-deny", "wouldBlock": true}));
    sidecar.expect_audit(
        json!({"decision": "allowed", "layer": "net", "host": "other.test", "port": 443, "wouldBlock": true}),
    );
    sidecar.expect_audit(json!({"decision": "allowed", "layer": "net", "host": "allowed.test", "wouldBlock": null}));
    sidecar.expect_audit(
        json!({"decision": "blocked", "host": "db.test", "reason": "protected-range", "rule": "protected range"}),
    );
}

#[test]
fn policy_learned_from_an_audit_run_passes_the_same_workload_and_blocks_the_rest() {
    let lab = Lab::default();
    lab.write(
        "resolv.conf",
        "nameserver 10.43.0.10\nsearch sandbox.svc.cluster.local svc.cluster.local\noptions ndots:5\n",
    );
    let workload = || {
        ["http://allowed.test", "http://a.shop.test:8000", "http://203.0.113.5:5432"]
            .map(|url| lab.run(&format!("curl -sS {url}")).code)
    };
    let mut sidecar = lab.sidecar(&compiled_policy(&["--profile", "k3s"], "audit: true"), &[]);
    assert_eq!(workload(), [0; 3]);
    sidecar.expect_audit(json!({"address": "203.0.113.5"}));
    sidecar.stop(SIGTERM);

    // The input is what `kubectl logs` prints, with the diagnostic log mixed in.
    let learned =
        compile(&["learn", "-"], sidecar.log() + &std::fs::read_to_string(lab.path("audit.log")).unwrap()).success();
    let sidecar = lab.sidecar(&compiled_policy(&["--profile", "k3s"], &learned), &[]);
    assert_eq!((workload(), &sidecar.status()["rules"]), ([0; 3], &json!(3)), "{learned}");
    assert_eq!(
        ["http://other.test", "http://allowed.test:22"].map(|url| lab.run(&format!("curl -sS {url}")).code),
        [6, 7]
    );
}

#[test]
fn webhook_is_told_of_blocked_domains_and_a_silent_webhook_delays_no_lookup() {
    let lab = Lab::default();
    let (sender, posts) = mpsc::channel();
    serve(lab.world.enter(|| TcpListener::bind("0.0.0.0:9000")).unwrap(), move |mut stream| {
        let request = read_response(&mut stream)?;
        let silent = request.body.contains("silent");
        let _ = sender.send(request);
        if silent {
            // The server never answers, and waits until the sidecar gives up.
            return stream.read_to_end(&mut Vec::new()).map(drop);
        }
        stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
    });
    let sidecar = lab.sidecar(
        "[allowed.test]",
        &["--deny-webhook", "http://me:p%40ss@other.test:9000/hook?key=1", "--sandbox-id", "box-7"],
    );
    lab.dig("allowed.test Blocked.test");
    let post = posts.recv_timeout(Duration::from_secs(20)).unwrap();
    let mut body: Value = serde_json::from_str(&post.body).unwrap();
    assert!(post.head.starts_with("POST /hook?key=1 ") && body["timestamp"].take().as_str().unwrap().ends_with('Z'));
    assert!(
        post.head.contains("authorization: Basic bWU6cEBzcw==\r\n") && post.head.contains("host: other.test:9000\r\n")
    );
    assert_eq!(
        body,
        json!({"hostname": "blocked.test", "timestamp": null, "source": "opensandbox-egress", "sandboxId": "box-7"})
    );
    lab.assert_reach(Reach::Refused, &["198.51.100.20:9000"]);

    lab.pod.enter(|| (0..400).for_each(|n| assert!(dns::resolve(&format!("silent{n}.test")).is_empty())));
    assert_eq!(lab.dns_status("allowed.test"), "NOERROR");
    eventually("the lost notifications are counted", || sidecar.metric("webhook_lost_total") > 100);
}

#[test]
fn https_webhook_is_used_only_if_its_certificate_is_trusted() {
    let (lab, _sites) = Lab::with_sites();
    let flags = ["--deny-webhook", "https://other.test/hook?key=hush"];
    let sidecar = lab.sidecar("{}", &flags);
    lab.dig("blocked.test");
    sidecar.expect_log("the deny webhook failed");
    assert!(!lab.path("www/posted").exists() && !sidecar.log().contains("hush"));
    drop(sidecar);

    let _sidecar = lab.start(lab.sidecar_command(&flags).env("SSL_CERT_FILE", lab.path("cert.pem")));
    lab.dig("blocked.test");
    eventually("the webhook is called", || {
        std::fs::read_to_string(lab.path("www/posted")).is_ok_and(|body| body.contains("blocked.test"))
    });
}
