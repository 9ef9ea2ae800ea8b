//! Tests what `report` counts, and that its memory is bounded.

use std::process::Command;

use egress_tests::programs::{Run, built, compile, tool};
use serde_json::{Value, json};

/// 2027-01-15T00:00:00Z.
const MIDNIGHT_MS: i64 = 1_799_971_200_000;
const HOUR_MS: i64 = 3_600_000;

/// Builds the line of an allowed connection to port 443 of a host, with `fields` added or replaced.
pub fn line(host: &str, fields: Value) -> String {
    let mut line = json!({"timestampMs": MIDNIGHT_MS, "decision": "allowed", "layer": "http", "policy": "agent",
        "host": host, "port": 443, "protocol": "tcp", "count": 1});
    line.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    format!("{line}\n")
}

pub fn report(flags: &str, log: &str) -> Run {
    compile(&["report", "-"].into_iter().chain(flags.split_whitespace()).collect::<Vec<_>>(), log)
}

/// Returns the values of these space-separated keys for each row.
pub fn pick(rows: &Value, keys: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| keys.split(' ').map(|key| row[key].clone()).collect::<Value>()).collect()
}

#[test]
fn decisions_are_counted_by_policy_workload_and_destination() {
    let log = [
        line("a.test", json!({"workload": "one", "count": 7})),
        line("a.test", json!({"workload": "two", "layer": "dns", "port": null})),
        line("b.test", json!({"workload": "two", "decision": "blocked", "count": 2, "method": "PUT", "path": "/x"})),
        line("c.test", json!({"policy": "ci", "client": "10.42.0.7", "wouldBlock": true})),
        line("", json!({"policy": "ci", "client": "10.42.0.7", "workload": "job", "decision": "delegated"})),
    ];
    let json = report("-o json", &log.concat()).json();
    let outcomes = "allowed blocked wouldBlock delegated";
    assert_eq!(pick(&json!([json["totals"]]), outcomes), json!([[8, 2, 1, 1]]));
    assert_eq!(pick(&json["policies"]["rows"], "policy allowed blocked"), json!([["agent", 8, 2], ["ci", 0, 0]]));
    let workloads = json!([["two", 1, 2, 0, 0], ["10.42.0.7", 0, 0, 1, 0], ["one", 7, 0, 0, 0], ["job", 0, 0, 0, 1]]);
    assert_eq!(pick(&json["workloads"]["rows"], &format!("workload {outcomes}")), workloads);
    let hosts = ["allowed", "blocked", "wouldBlock"].map(|table| pick(&json[table]["rows"], "host count exact"));
    assert_eq!(json!(hosts), json!([[["a.test", 8, true]], [["b.test", 2, true]], [["c.test", 1, true]]]));
    let shares = |table: &str, field: &str| pick(&json[table]["rows"][0][field]["values"], "value count");
    assert_eq!(shares("allowed", "workloads"), json!([["one", 7], ["two", 1]]));
    assert_eq!(shares("allowed", "ports"), json!([["443", 7], ["DNS", 1]]));
    assert_eq!(shares("blocked", "requests"), json!([["PUT /x", 2]]));
}

#[test]
fn lines_with_bytes_add_to_the_uploads_and_are_not_decisions() {
    let bytes = |host, sent| line(host, json!({"count": 0, "bytesSent": sent, "bytesReceived": 1}));
    let log = [line("a.test", json!({})), bytes("a.test", 50), bytes("b.test", 30), bytes("b.test", 30)].concat();
    let json = report("-o json", &log).json();
    let uploads = pick(&json["uploads"]["rows"], "host bytesSent bytesReceived");
    assert_eq!(uploads, json!([["b.test", 60, 2], ["a.test", 50, 1]]));
    assert_eq!(pick(&json["allowed"]["rows"], "host count"), json!([["a.test", 1]]));
    assert_eq!(pick(&json!([json["totals"], json["timeline"]["intervals"][0]]), "allowed"), json!([[1], [1]]));
}

#[test]
fn since_takes_a_time_a_date_or_a_duration() {
    let at = |ms: i64, count| line("a.test", json!({"timestampMs": MIDNIGHT_MS + ms, "count": count}));
    let log =
        at(-1, 1) + &at(0, 10) + &at(5 * HOUR_MS, 100) + &line("a.test", json!({"timestampMs": null, "count": 1000}));
    for (since, allowed) in [("2027-01-15", 1110), ("2027-01-15T02:00:00+01:00", 1100), ("6h", 1110), ("7d", 1111)] {
        let json = report(&format!("-o json --at 2027-01-15T06:00:00Z --since {since}"), &log).json();
        assert_eq!(json["totals"]["allowed"], allowed, "{since}");
    }
    let quiet = report("--since 2028-01-01", &at(0, 1)).success();
    assert!(quiet.contains("0 audit lines since 2028-01-01"), "{quiet}");
    assert_eq!(report("--since 01/02/2027", &log).code, 2);
}

#[test]
fn logs_of_earlier_releases_are_read_to_their_last_line() {
    for (release, expected) in [("0.1.0", [9, 2, 6, 3, 0]), ("0.2.0", [17, 12, 6, 0, 1])] {
        let json = compile(&["report", "-o", "json", &format!("tests/stored/audit-{release}.log")], "").json();
        let totals = ["allowed", "blocked", "wouldBlock", "delegated"].map(|key| &json["totals"][key]);
        assert_eq!(json!([json["auditLines"], totals]), json!([expected[0], expected[1..]]), "{release}");
    }
}

#[test]
fn other_lines_prefixes_and_encodings_change_nothing() {
    let clean = line("a.test", json!({})) + &line("b.test", json!({"decision": "blocked"}));
    let prefixed =
        |prefix: &str| clean.lines().map(|line| format!("{prefix}{line}\r\nWARN {{a}}\n")).collect::<String>();
    let utf16: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let logs = ["[pod/a/egress-sidecar] 2027-01-15T00:00:00Z ", "\u{1b}[36megress-1  | \u{1b}[0m"].map(prefixed);
    for log in logs.map(String::into_bytes).into_iter().chain([utf16]) {
        assert_eq!(compile(&["report", "-"], log), report("", &clean));
    }
}

#[test]
fn a_damaged_audit_line_is_reported() {
    let whole = line("a.test", json!({}));
    let text = report("", &format!("{}\n{whole}{}", &whole[..60], line("a.test", json!({"port": "x"})))).success();
    assert!(text.contains("1 audit line from") && text.contains("Skipped 2 lines that were damaged"), "{text}");
}

#[test]
fn a_blocked_connection_that_named_no_host_is_counted() {
    let nameless = line("", json!({"host": null, "decision": "blocked", "reason": "no-host-name", "count": 3}));
    let json = report("-o json", &nameless).json();
    assert_eq!(pick(&json["blocked"]["rows"], "host reason count"), json!([[null, "no-host-name", 3]]));
    assert_eq!(json["skippedLines"], 0);
}

#[test]
fn a_log_without_audit_lines_among_others_is_named() {
    let log = line("a.test", json!({}));
    let run = report("README.md", &log);
    assert_eq!((run.code, run.stderr.as_str()), (0, "Note: README.md contains no audit line.\n"));
    assert_eq!(report("tests/stored/audit-0.2.0.log", &log).stderr, "");
}

#[test]
fn a_missing_or_empty_log_is_an_error_and_not_a_report_that_nothing_was_blocked() {
    let log = line("a.test", json!({}));
    for run in [report("", ""), report("", "INFO started\n"), report("absent.log", &log), report("--policy -", &log)] {
        assert!(run.code == 2 && run.stdout.is_empty(), "{run}");
    }
}

#[test]
fn extreme_numbers_neither_wrap_nor_crash() {
    let extreme = |ms: i64| line("a.test", json!({"timestampMs": ms, "count": u64::MAX, "bytesSent": u64::MAX}));
    let log = [0, i64::MIN, i64::MAX, 253_402_000_000_000, 0].map(extreme).concat();
    assert_eq!(report("-o json", &log).json()["totals"]["allowed"], u64::MAX);
    assert!(report("-o html", &log).success().contains("18,446,744,073,709,551,615"));
}

#[test]
fn tables_are_bounded_and_say_so_and_still_find_the_heavy_rows_and_the_used_rules() {
    let distinct = |index: usize| {
        let (name, path) = (format!("n{index}"), format!("/{index}"));
        line(
            &format!("{name}.test"),
            json!({"workload": name, "method": "GET", "path": path, "bytesSent": 1, "count": 2}),
        )
    };
    let heavy = line("late.test", json!({"count": 500, "bytesSent": 500}));
    let log = line("a.allowed.test", json!({})) + &(0..12_000).map(distinct).collect::<String>() + &heavy;
    let json = report("-o json --policy tests/stored/policy-0.1.0.yaml", &log).json();
    for (table, capacity) in [("allowed", 2000), ("workloads", 10_000), ("uploads", 10_000)] {
        let kept = json[table]["rows"].as_array().unwrap().len() as u64 + json[table]["moreRows"].as_u64().unwrap();
        assert!(kept <= capacity && json[table]["maxError"].as_u64().unwrap() < 30, "{table}: {kept}");
    }
    assert_eq!(pick(&json["allowed"]["rows"], "host count exact")[0], json!(["late.test", 500, false]));
    assert_eq!((&json["totals"]["allowed"], &json["policies"]["maxError"]), (&json!(24_501), &Value::Null));
    let unused = json["rules"]["unused"].to_string();
    assert!(unused.contains("db.test") && !unused.contains("*.allowed.test"), "{unused}");
    let text = report("", &((0..2001).map(distinct).collect::<String>() + &heavy)).success();
    assert!(text.contains("≥ 500") && text.contains("This table is approximate"), "{text}");
}

#[test]
fn huge_lines_and_fields_are_not_kept_in_memory() {
    let long_path = |index: usize| {
        line(&format!("h{index}.test"), json!({"decision": "blocked", "method": "GET", "path": "PATH"}))
            .replace("PATH", &"/".repeat(400 << 10))
    };
    let log = "x".repeat(40 << 20) + "\n" + &(0..60).map(long_path).collect::<String>();
    let mut limited = Command::new(tool("prlimit"));
    limited.arg(format!("--data={}", 16 << 20)).arg(built("egress-compile")).args(["report", "-o", "json", "-"]);
    let json = Run::of(&mut limited, log).json();
    assert_eq!((&json["skippedLines"], &json["totals"]["blocked"]), (&json!(1), &json!(60)));
}
