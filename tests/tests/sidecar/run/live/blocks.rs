//! Tests `ctl blocked`.

use std::fs::{self, File};

use egress_tests::lab::{Lab, Process, eventually};

use super::{LiveRun, ctl};

/// Returns the different lines without their times. A slow client's repeat can be shown as a second block.
fn without_times(text: &str) -> Vec<&str> {
    let mut lines: Vec<&str> = text.lines().map(|line| line.split_once("Z  ").unwrap().1).collect();
    lines.sort_unstable();
    lines.dedup();
    lines
}

#[test]
fn each_block_has_advice_that_works_or_a_reason() {
    let lab = Lab::default();
    let laptop = lab.laptop().with_setup("export HTTPS_PROXY=http://blocked.test:443");
    let mut run = LiveRun::start(&lab, &laptop, "--allow allowed.test:22 --deny no.shop.test");
    assert_eq!(ctl(&laptop, "blocked").success(), "");
    let targets = ["allowed.test 22", "allowed.test 25", "other.test 443", "no.shop.test 22", "blocked.test 443"];
    assert_eq!(run.probe(&targets), "open closed closed closed closed");
    let expected = |first: &str, last: &str| {
        [
            format!("blocked  allowed.test:25  {first}"),
            "blocked  blocked.test  (the proxy in HTTPS_PROXY; do not allow it, but give it to --upstream-proxy)"
                .into(),
            "blocked  no.shop.test  (deny no.shop.test)".into(),
            format!("blocked  other.test  {last}"),
        ]
    };
    let listed = ctl(&laptop, "blocked").success();
    assert_eq!(without_times(&listed), expected("ctl allow allowed.test:25", "ctl allow other.test:443"));
    for (_, words) in listed.lines().filter_map(|line| line.split_once("  ctl ")) {
        ctl(&laptop, words).success();
    }
    assert_eq!(run.probe(&targets), "open open open closed closed");
    assert_eq!(without_times(&ctl(&laptop, "blocked").success()), expected("(allowed now)", "(allowed now)"));
}

#[test]
fn client_that_cached_the_address_of_a_denied_domain_gets_no_advice_to_allow_it() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "--allow other.test:22");
    assert_eq!(run.ask("dig +short other.test A"), "198.51.100.20");
    ctl(&laptop, "deny other.test").success();
    // A later change must not make the run forget the address.
    ctl(&laptop, "allow allowed.test:22").success();
    assert_eq!(run.probe(&["198.51.100.20 22", "203.0.113.1 22"]), "closed closed");
    let denied = "198.51.100.20:22  (an IP address of other.test, which is denied)";
    let expected = [format!("blocked  {denied}"), "blocked  203.0.113.1:22  ctl allow 203.0.113.1:22".into()];
    assert_eq!(without_times(&ctl(&laptop, "blocked").success()), expected);
    run.end();
    assert!(run.errors().contains(denied), "{}", run.errors());
}

#[test]
fn follow_ends_quietly_when_its_output_is_closed() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "");
    run.ask("dig other.test A");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let ended = laptop.command("exec timeout 60 egress-sidecar ctl blocked --follow").stdout(writer).output().unwrap();
    assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
}

#[test]
fn follow_prints_earlier_and_later_blocks_and_ends_with_the_run() {
    let lab = Lab::default();
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "--audit");
    assert_eq!(run.ask("dig +short other.test A"), "198.51.100.20");
    let mut command = laptop.command("exec egress-sidecar ctl blocked --follow");
    let mut follower = Process::spawn(command.stdout(File::create(lab.path("followed")).unwrap()));
    let followed = || fs::read_to_string(lab.path("followed")).unwrap();
    eventually("the earlier block is printed", || followed().contains("other.test"));
    run.ask("dig +short allowed.test A");
    run.end();
    eventually("the follower has ended", || follower.0.try_wait().unwrap().is_some());
    assert!(follower.0.wait().unwrap().success());
    let line = |host| format!("would block  {host}  ctl allow {host}:443");
    assert_eq!(without_times(&followed()), ["allowed.test", "other.test"].map(line));
}

#[test]
fn explained_denial_can_be_granted_and_the_audit_log_names_the_session() {
    let (lab, _sites) = Lab::with_sites();
    let laptop = lab.laptop();
    let mut run = LiveRun::start(&lab, &laptop, "--rules 'explainDenials: true' --session work --audit-log audit.log");
    let request = "curl -s -o /dev/null -w %{http_code} http://other.test/hello";
    assert_eq!(run.ask(request), "403");
    let listed = ctl(&laptop, "blocked").success();
    assert!(listed.contains("other.test:80 GET /hello  ctl allow other.test:80\n"), "{listed}");
    ctl(&laptop, "allow other.test:80").success();
    assert_eq!(run.ask(request), "200");
    run.end();
    assert!(fs::read_to_string(lab.path("audit.log")).unwrap().contains(r#""workload":"work""#));
}
