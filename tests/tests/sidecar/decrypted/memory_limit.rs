//! Under a real memory limit, overload slows down or refuses new work, and never closes a request that is in progress.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use egress_compile::sidecar::MEMORY_LIMIT_MIB;
use egress_tests::lab::{MemoryCgroup, POD, Sidecar, eventually};
use egress_tests::programs::Run;
use nix::sys::signal::SIGTERM;
use serde_json::{Value, json};

use super::{OriginLab, POLICY, script, sidecar_command, start};
use crate::endurance::assert_peak_memory_below;

const LIMIT: u64 = MEMORY_LIMIT_MIB as u64;

fn start_in_cgroup<'a>(lab: &'a OriginLab, cgroup: &MemoryCgroup, flags: &str) -> Sidecar<'a> {
    lab.start(&mut sidecar_command(lab, POLICY, &cgroup.wrapper(), flags))
}

/// Returns the flags for gateway mode. A gateway does not create a CA, so a sidecar in proxy mode creates one first.
fn gateway_flags(lab: &OriginLab) -> String {
    drop(start(lab, POLICY, "--mode proxy"));
    format!("--mode gateway --gateway-address {POD}")
}

/// Runs a flood and returns its counts. If the flood pauses and reports that it is ready, `meanwhile` runs during the
/// pause.
pub(super) fn run_flood(lab: &OriginLab, command: &str, meanwhile: impl FnOnce()) -> Value {
    std::thread::scope(|scope| {
        let flood = scope.spawn(|| Run::of(&mut script(lab, &lab.pod, &format!("timeout 300 env {command}")), ""));
        while !lab.path("ready").exists() && !flood.is_finished() {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        let checked = catch_unwind(AssertUnwindSafe(|| lab.path("ready").exists().then(meanwhile)));
        lab.write("release", "");
        let run = flood.join().unwrap();
        checked.unwrap_or_else(|panic| resume_unwind(panic));
        run.json()
    })
}

/// Returns how many of a flood's attempts had this outcome.
fn count(counts: &Value, outcome: &str) -> u64 {
    counts[outcome].as_u64().unwrap_or(0)
}

/// Returns the reply that a client at another IP address gets from the gateway.
fn other_clients_reply(lab: &OriginLab) -> String {
    Run::of(&mut script(lab, &lab.world, &format!("curl -sS -m 20 --connect-to ::{POD}: https://allowed.test")), "")
        .success()
}

#[test]
fn unread_gzip_responses_delay_no_other_request() {
    let lab = OriginLab::new();
    let cgroup = lab.memory_cgroup(LIMIT);
    let sidecar = start_in_cgroup(&lab, &cgroup, "");
    let counts = run_flood(&lab, "STREAMS=600 node $CLIENTS/flood.mjs unread-gzip", || {
        lab.wait_until_buffers_are_full(&sidecar)
    });
    assert_eq!(counts, json!({"ok": 8, "208890": 600}));
}

/// These responses take nearly all of a client's share of the memory, so a new request may be served or refused.
#[test]
fn unread_gzip_responses_that_fill_a_clients_share_fit_the_limit_and_arrive_complete() {
    let lab = OriginLab::new();
    let cgroup = lab.memory_cgroup(LIMIT);
    let sidecar = start_in_cgroup(&lab, &cgroup, "");
    let counts = run_flood(&lab, "STREAMS=800 node $CLIENTS/flood.mjs unread-gzip", || {
        lab.wait_until_buffers_are_full(&sidecar)
    });
    assert_eq!((count(&counts, "208890"), count(&counts, "ok") + count(&counts, "503")), (800, 8), "{counts}");
    assert_eq!(sidecar.metric("refused_requests_total"), count(&counts, "503"));
    assert_peak_memory_below(&sidecar, LIMIT * 7 / 8);
}

#[test]
fn paused_downloads_use_little_socket_memory_and_resume() {
    let lab = OriginLab::new();
    let cgroup = lab.memory_cgroup(LIMIT);
    let sidecar = start_in_cgroup(&lab, &cgroup, "");
    let counts = run_flood(&lab, "node $CLIENTS/flood.mjs paused", || {
        lab.wait_until_buffers_are_full(&sidecar);
        let (kernel, own) = (sidecar.socket_memory_mib(), sidecar.process.memory_kib("VmHWM") / 1024);
        println!("{kernel} MiB in sockets, and {own} MiB resident");
        assert!((1..LIMIT / 2).contains(&kernel) && own < LIMIT / 2, "{kernel} and {own} MiB");
    });
    assert_eq!(counts, json!({"resumed": 40}));
}

#[test]
fn sidecar_keeps_thousands_of_streams_open() {
    let lab = OriginLab::new();
    let cgroup = lab.memory_cgroup(LIMIT);
    let sidecar = start_in_cgroup(&lab, &cgroup, "");
    assert_eq!(run_flood(&lab, "node $CLIENTS/flood.mjs open-streams", || ()), json!({"200": 9800}));
    assert_peak_memory_below(&sidecar, LIMIT / 2);
}

#[test]
fn long_slow_streams_leave_room_for_more() {
    let lab = OriginLab::new();
    let cgroup = lab.memory_cgroup(LIMIT);
    let _sidecar = start_in_cgroup(&lab, &cgroup, "");
    assert_eq!(run_flood(&lab, "node $CLIENTS/flood.mjs slow-streams", || ()), json!({"200": 20}));
}

#[test]
fn client_beyond_its_share_of_a_gateway_is_refused_and_another_client_is_served() {
    let lab = OriginLab::new();
    let cgroup = lab.memory_cgroup(72);
    let gateway = start_in_cgroup(&lab, &cgroup, &gateway_flags(&lab));
    let counts = run_flood(&lab, &format!("PATH_BYTES=1800 node $CLIENTS/flood.mjs open-streams {POD}"), || {
        assert_eq!(other_clients_reply(&lab), "ok");
    });
    assert!(count(&counts, "200") > 5000 && count(&counts, "503") > 0 && count(&counts, "cut") == 0, "{counts}");
    assert_eq!(gateway.metric("refused_requests_total"), count(&counts, "503"));
    assert_eq!(gateway.metric("refused_connections_total") > 0, count(&counts, "failed") > 0);
    gateway.expect_log(&format!("requests (1), the last from {POD}"));
}

#[test]
fn draining_gateway_asks_busy_clients_to_disconnect_and_resets_none() {
    let lab = OriginLab::new();
    let mut gateway = start(&lab, POLICY, &gateway_flags(&lab));
    let counts = run_flood(&lab, &format!("node $CLIENTS/flood.mjs busy {POD}"), || gateway.process.signal(SIGTERM));
    assert_eq!(counts, json!({"connection: close": 1, "goaway": 1}));
    eventually("the gateway ends", || gateway.process.0.try_wait().unwrap().is_some());
    assert!(!gateway.log().contains("connections that are still open"));
}

#[test]
fn update_ends_the_stream_that_it_revokes_and_not_another_on_the_same_connection() {
    let lab = OriginLab::new();
    let policy =
        |paths: &str| format!("egress: [{{action: allow, target: allowed.test, http: [{{paths: [{paths}]}}]}}]");
    let sidecar = start(&lab, &policy("/events, /hold"), "");
    let counts = run_flood(&lab, "node $CLIENTS/flood.mjs two-streams", || {
        sidecar.api("POST /policy", &policy("/events")).json();
        eventually("the client has seen the reset", || lab.path("release").exists());
    });
    assert_eq!(counts, json!({"revoked 8": 1, "kept 0": 1}));
}
