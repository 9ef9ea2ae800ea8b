//! Tests the audit log's `policy`, `workload`, `path`, `bytesSent` and `bytesReceived`.

use egress_tests::lab::{Lab, eventually};
use serde_json::{Value, json};

use super::{OriginLab, sh, start};

const RULES: &str =
    "egress: [{action: allow, target: allowed.test, http: [{paths: ['/echo*']}]}, {action: allow, target: other.test}]";

fn total(lines: &[Value], host: &str, port: u16, field: &str) -> u64 {
    let lines = lines.iter().filter(|line| line["host"] == host && line["port"] == port);
    lines.filter_map(|line| line[field].as_u64()).sum()
}

#[test]
fn path_is_logged_only_under_log_paths_and_never_with_its_query() {
    let lab = OriginLab::new();
    let long = "a".repeat(5000);
    let requests = format!(
        "curl -sS https://allowed.test/echo?query-1 https://allowed.test/refused?query-2 http://other.test/plain?query-3 https://allowed.test/{long}"
    );
    let sidecar = start(&lab, RULES, "");
    sh(&lab, &requests).success();
    sidecar.api("POST /policy", &format!("logPaths: true\n{RULES}")).json();
    sidecar.expect_audit(json!({"host": "other.test", "method": "GET"}));
    assert!(sidecar.audit().iter().all(|line| line.get("path").is_none()));
    assert_eq!(sidecar.api("GET /policy", "").json()["policy"]["logPaths"], true);

    sh(&lab, &requests).success();
    for (decision, path) in [
        ("allowed", "/echo"),
        ("blocked", "/refused"),
        ("allowed", "/plain"),
        ("blocked", &format!("/{}…", &long[..511])),
    ] {
        sidecar.expect_audit(json!({"decision": decision, "method": "GET", "path": path}));
    }
    assert!(!json!(sidecar.audit()).to_string().contains("query-"));
}

#[test]
fn bytes_are_logged_for_their_own_destination_and_are_not_counted_as_decisions() {
    const UPLOAD: u64 = 300_000;
    let lab = OriginLab::new();
    lab.write("upload", &"x".repeat(UPLOAD as usize));
    let sidecar = start(&lab, &format!("name: builds\n{RULES}"), "--sandbox-id box-7 --proxy-addr 127.0.0.1:3128");
    let post = "curl -sS -o /dev/null --data-binary @upload";
    // These are decrypted, passed through, refused, and sent to two hosts over one connection to the explicit proxy.
    sh(&lab, &format!("{post} https://allowed.test/echo; {post} https://other.test/echo")).success();
    sh(&lab, &format!("{post} https://allowed.test/refused")).success();
    let proxy = "-x 127.0.0.1:3128";
    sh(&lab, &format!("curl -sS {proxy} http://allowed.test/echo --next {proxy} -d @upload http://other.test/echo"))
        .success();

    let uploads = [("allowed.test", 443), ("other.test", 443), ("other.test", 80)];
    eventually("the uploads are logged", || {
        let lines = sidecar.audit();
        uploads.iter().all(|(host, port)| total(&lines, host, *port, "bytesSent") >= UPLOAD)
            && total(&lines, "allowed.test", 80, "bytesSent") > 0
    });
    let lines = sidecar.audit();
    for (host, port) in uploads {
        assert!(total(&lines, host, port, "bytesSent") < UPLOAD + 10_000, "{host}:{port}");
        assert!((1..30_000).contains(&total(&lines, host, port, "bytesReceived")), "{host}:{port}");
    }
    assert!(total(&lines, "allowed.test", 80, "bytesSent") < 1000);
    for line in lines {
        assert!(line["policy"] == "builds" && line["workload"] == "box-7", "{line}");
        assert_eq!(line.get("bytesSent").is_some(), line["count"] == 0, "{line}");
    }
}

#[test]
fn run_logs_the_bytes_of_a_command_that_exits_at_once() {
    let lab = Lab::default();
    let script = "exec 3<>/dev/tcp/allowed.test/22; echo ping >&3; read -u 3";
    lab.laptop().run("--allow allowed.test --audit-log audit.log --session build", script).success();
    let lines = lab.audit_log();
    assert_eq!(["bytesSent", "bytesReceived"].map(|field| total(&lines, "allowed.test", 22, field)), [5, 5]);
    assert!(lines.iter().all(|line| line["workload"] == "build"), "{lines:?}");
}

#[test]
fn logged_requests_become_a_policy_that_allows_only_them_and_a_report_of_its_use() {
    let lab = OriginLab::new();
    let laptop = lab.laptop().with_setup("export SSL_CERT_FILE=$PWD/root.pem");
    lab.write("record.yaml", "{audit: true, decrypt: all, logPaths: true}");
    let get = "curl -sS -o /dev/null -w '%{http_code} ' https://allowed.test/echo";
    laptop.run("--policy-file record.yaml --audit-log record.log", get).success();
    laptop.shell("egress-compile learn --requests record.log > agent.yaml").success();

    let requests = format!("{get}; {get}/more; {get} -X DELETE");
    assert_eq!(laptop.run("--policy-file agent.yaml --audit-log audit.log", &requests).success(), "200 403 403 ");
    let report = laptop.shell("egress-compile report --policy agent.yaml -o json audit.log").json();
    assert_eq!((&report["totals"]["blocked"], &report["rules"]["unused"]), (&json!(2), &json!([])), "{report}");
    let upload = &report["uploads"]["rows"][0];
    assert!(upload["policy"] == "agent" && upload["workload"].as_str().unwrap().starts_with("run-"), "{report}");
}
