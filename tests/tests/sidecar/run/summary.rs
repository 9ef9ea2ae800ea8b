//! Tests what a run reports afterwards: the summary, the audit log, and the policy that is learned from that log.

use egress_tests::lab::Lab;
use egress_tests::lab::dns::address;
use egress_tests::programs::root;
use serde_json::{Value, json};

use super::{assert_access, probe_script};

#[test]
fn summary_lists_what_was_blocked_and_the_flags_that_allow_it() {
    let lab = Lab::default();
    let policy = "egress: [{action: deny, target: other.test}, {action: allow, target: allowed.test, ports: [443]}, {action: allow, target: db.test}]";
    lab.write("policy.yaml", policy);
    let allowable = ["blocked.test 443", "allowed.test 22", "203.0.113.9 25", "2001:db8::9 25"];
    let run = lab.laptop().run(
        "--policy-file policy.yaml",
        &probe_script(&[&allowable[..], &["db.test 5432", "other.test 80", "allowed.test 443"]].concat()),
    );
    let summary = "\
egress-sidecar blocked:
  203.0.113.9:25    --allow 203.0.113.9:25
  [2001:db8::9]:25  --allow '[2001:db8::9]:25'
  allowed.test:22   --allow allowed.test:22
  blocked.test      --allow blocked.test:443
  db.test:5432      add to `egress`: {action: allow, target: db.test, within: [10.20.0.5], ports: [5432]}
  other.test        (deny other.test)
";
    assert_eq!(run.stderr, summary);
    let flags: String =
        summary.lines().filter_map(|line| Some(format!(" --allow{}", line.split_once("--allow")?.1))).collect();
    assert_access(&lab.laptop(), &format!("--policy-file policy.yaml{flags}"), &allowable, &["other.test 80"]);
}

#[test]
fn summary_offers_go_storage_and_that_set_allows_only_its_requests() {
    let (lab, _sites) = Lab::with_sites();
    lab.resolver.set("storage.googleapis.com", vec![address("storage.googleapis.com", 300, "198.51.100.10")]);
    let script =
        "for request in 'GET proxy-golang-org-prod' 'PUT proxy-golang-org-prod' 'GET other'; do set -- $request
        curl -s -o /dev/null -w '%{http_code} ' -X $1 http://storage.googleapis.com/$2/a.zip; done; true";
    let blocked = lab.laptop().run("--allow @go", script);
    assert!(blocked.stderr.contains("(or --allow @go-storage, for only GET /proxy-golang-org-prod/*)"), "{blocked}");
    lab.write("profile.yaml", "sets: {go-storage: [other.test]}");
    let replaced = lab.laptop().run("--profile profile.yaml", script);
    assert!(replaced.stderr.contains("--allow storage.") && !replaced.stderr.contains('@'), "{replaced}");
    // The 404 is the server's own answer.
    assert_eq!(lab.laptop().run("--allow @go-storage:80", script).success(), "404 403 403 ");
}

#[test]
fn summary_is_short_and_has_no_control_characters_whatever_the_command_looks_up() {
    let lab = Lab::default();
    let script = r"{ echo '\027[2J\010$(id).test'; seq -f 'host%g.test' 1200; } | dig -f - >/dev/null";
    let run = lab.laptop().run("", script);
    assert!(run.stderr.chars().all(|c| c == '\n' || !c.is_control()), "{run}");
    assert!(run.stderr.lines().all(|line| !line.contains("--allow") || line.contains("--allow host")), "{run}");
    assert!(run.stderr.contains("(not a host name)") && run.stderr.contains("and many more"), "{run}");
    assert_eq!(run.stderr.lines().count(), 32);
}

#[test]
fn summary_counts_the_connections_that_were_dropped_at_the_limit() {
    let lab = Lab::default();
    // Each connection is used before the next is made. At the end, the script counts those that no longer work.
    let script = r#"trap '' PIPE; dropped=0
        works() { { echo ping >&$1 && read -t 10 -u $1; } 2>/dev/null; }
        for _ in $(seq 40); do
          if exec {socket}<>/dev/tcp/198.51.100.10/22 && works $socket; then open+=" $socket"; else dropped=$((dropped + 1)); fi
        done 2>/dev/null
        for socket in $open; do works $socket || dropped=$((dropped + 1)); done; echo $dropped"#;
    let run = lab.laptop().with_setup("ulimit -n 640").run("--allow 198.51.100.10", script);
    let dropped: u32 = run.stdout.trim().parse().unwrap();
    let line = format!("egress-sidecar dropped {dropped} connections: too many were open at once\n");
    assert!((2..40).contains(&dropped) && run.stderr.contains(&line), "{run}");
    let with_high_limit = lab.laptop().run("--allow 198.51.100.10", script);
    assert_eq!((&*with_high_limit.stdout, &*with_high_limit.stderr), ("0\n", ""));
}

#[test]
fn audit_log_is_complete_when_the_run_ends() {
    let lab = Lab::default();
    lab.laptop()
        .run("--allow allowed.test --audit-log audit.log", &probe_script(&["allowed.test 22", "203.0.113.66 25"]))
        .success();
    let log = std::fs::read_to_string(lab.path("audit.log")).unwrap();
    let fields = |line: Value| json!(["decision", "layer", "host", "address", "port", "reason"].map(|key| &line[key]));
    let mut lines: Vec<Value> =
        lab.audit_log().into_iter().filter(|line| line["bytesSent"].is_null()).map(fields).collect();
    lines.retain(|line| line[1] != "dns");
    let expected = [
        json!(["allowed", "net", "allowed.test", "198.51.100.10", 22, "policy-rule"]),
        json!(["blocked", "net", null, "203.0.113.66", 25, "default-deny"]),
    ];
    assert_eq!(lines, expected);
    assert!(log.contains(r#""layer":"dns","host":"allowed.test""#));
}

#[test]
fn audit_log_that_could_not_be_written_causes_a_warning() {
    let lab = Lab::default();
    let run = lab.laptop().run("--audit-log /dev/full", &probe_script(&["blocked.test 22"]));
    assert!(run.code == 0 && run.stderr.contains("the audit log is incomplete"), "{run}");
}

#[test]
fn documented_loop_learns_a_policy_that_allows_what_was_used_and_no_more() {
    let lab = Lab::default();
    let used = ["allowed.test 443", "other.test 22", "203.0.113.9 5432"];
    let page = std::fs::read_to_string(root().join("docs/guides/run.md")).unwrap();
    let recipe = page.split_once("## Learn a policy").unwrap().1.split("```").nth(1).unwrap().trim_start_matches("sh");
    lab.write("build.sh", &format!("#!/bin/bash{}", probe_script(&used)));
    let run = lab.laptop().with_setup("chmod +x build.sh").shell(recipe);
    assert_eq!(run.stdout.matches(" open\n").count(), 2 * used.len(), "{run}");
    assert!(run.stderr.contains("would have blocked:\n  203.0.113.9:5432  --allow 203.0.113.9:5432\n"), "{run}");
    assert!(!run.stderr.contains("egress-sidecar blocked"), "{run}");
    assert_access(
        &lab.laptop(),
        "--policy-file policy.yaml",
        &used,
        &["allowed.test 22", "blocked.test 443", "203.0.113.9 22"],
    );
}
