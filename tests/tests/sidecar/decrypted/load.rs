//! Under a real memory limit, overload slows or refuses new work, and cuts no call.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use egress_compile::sidecar::MEMORY_LIMIT_MIB;
use egress_tests::lab::{MemoryCgroup, POD, Sidecar, eventually};
use egress_tests::programs::Run;
use nix::sys::signal::SIGTERM;
use serde_json::{Value, json};

use super::{POLICY, World, script, sidecar_command, start};
use crate::endurance::assert_below;

const LIMIT: u64 = MEMORY_LIMIT_MIB as u64;

fn start_within<'a>(world: &'a World, cgroup: &MemoryCgroup, flags: &str) -> Sidecar<'a> {
    world.start(&mut sidecar_command(world, POLICY, &cgroup.wrapper(), flags))
}

/// A gateway makes no CA, so a proxy makes it first.
fn gateway_flags(world: &World) -> String {
    drop(start(world, POLICY, "--mode proxy"));
    format!("--mode gateway --gateway-address {POD}")
}

/// Runs a flood, and `meanwhile` once that says that it is ready.
pub(super) fn storm(world: &World, command: &str, meanwhile: impl FnOnce()) -> Value {
    std::thread::scope(|scope| {
        let flood = scope.spawn(|| Run::of(&mut script(world, &world.pod, &format!("timeout 300 env {command}")), ""));
        while !world.path("ready").exists() && !flood.is_finished() {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        let checked = catch_unwind(AssertUnwindSafe(|| world.path("ready").exists().then(meanwhile)));
        world.write("release", "");
        let run = flood.join().unwrap();
        checked.unwrap_or_else(|panic| resume_unwind(panic));
        run.json()
    })
}

/// How many of a flood's tries ended in this way.
fn count(counts: &Value, outcome: &str) -> u64 {
    counts[outcome].as_u64().unwrap_or(0)
}

/// What a client at another address gets from the gateway.
fn neighbours_reply(world: &World) -> String {
    Run::of(&mut script(world, &world.world, &format!("curl -sS -m 20 --connect-to ::{POD}: https://allowed.test")), "")
        .success()
}

#[test]
fn unread_gzip_responses_delay_no_other_call() {
    let world = World::new();
    let cgroup = world.memory_cgroup(LIMIT);
    let sidecar = start_within(&world, &cgroup, "");
    let counts = storm(&world, "STREAMS=600 node $CLIENTS/storm.mjs compressed", || sidecar.process.wait_until_idle());
    assert_eq!(counts, json!({"ok": 8, "208890": 600}));
}

/// These take about all of a client's share, so a new call may be served or refused.
#[test]
fn unread_gzip_responses_that_fill_the_share_fit_the_limit_and_end_whole() {
    let world = World::new();
    let cgroup = world.memory_cgroup(LIMIT);
    let sidecar = start_within(&world, &cgroup, "");
    let counts = storm(&world, "STREAMS=800 node $CLIENTS/storm.mjs compressed", || sidecar.process.wait_until_idle());
    assert_eq!((count(&counts, "208890"), count(&counts, "ok") + count(&counts, "503")), (800, 8), "{counts}");
    assert_eq!(sidecar.metric("refused_requests_total"), count(&counts, "503"));
    assert_below(&sidecar, LIMIT * 7 / 8);
}

#[test]
fn paused_downloads_leave_little_in_the_sockets_and_go_on() {
    let world = World::new();
    let cgroup = world.memory_cgroup(LIMIT);
    let sidecar = start_within(&world, &cgroup, "");
    let counts = storm(&world, "node $CLIENTS/storm.mjs paused", || {
sidecar.process.wait_until_idle();
        let (kernel, own) = (sidecar.socket_memory_mib(), sidecar.process.memory_kib("VmHWM") / 1024);
        println!("{kernel} MiB in sockets, and {own} MiB resident");
        assert!((1..LIMIT / 2).contains(&kernel) && own < LIMIT / 2, "{kernel} and {own} MiB");
    });
    assert_eq!(counts, json!({"resumed": 40}));
}

#[test]
fn sidecar_keeps_thousands_of_streams_open() {
    let world = World::new();
    let cgroup = world.memory_cgroup(LIMIT);
    let sidecar = start_within(&world, &cgroup, "");
    assert_eq!(storm(&world, "node $CLIENTS/storm.mjs held", || ()), json!({"200": 9800}));
    assert_below(&sidecar, LIMIT / 2);
}

#[test]
fn long_slow_streams_leave_room_for_more() {
    let world = World::new();
    let cgroup = world.memory_cgroup(LIMIT);
    let _sidecar = start_within(&world, &cgroup, "");
    assert_eq!(storm(&world, "node $CLIENTS/storm.mjs tokens", || ()), json!({"200": 20}));
}

#[test]
fn client_past_its_share_of_a_gateway_is_refused_and_its_neighbour_is_served() {
    let world = World::new();
    let cgroup = world.memory_cgroup(72);
    let gateway = start_within(&world, &cgroup, &gateway_flags(&world));
    let counts = storm(&world, &format!("PATH_BYTES=1800 node $CLIENTS/storm.mjs held {POD}"), || {
        assert_eq!(neighbours_reply(&world), "ok");
    });
    assert!(count(&counts, "200") > 5000 && count(&counts, "503") > 0 && count(&counts, "cut") == 0, "{counts}");
    assert_eq!(gateway.metric("refused_requests_total"), count(&counts, "503"));
    assert_eq!(gateway.metric("refused_connections_total") > 0, count(&counts, "failed") > 0);
    gateway.expect_log(&format!("requests (1), the last from {POD}"));
}

#[test]
fn draining_gateway_tells_busy_clients_to_leave_and_resets_none() {
    let world = World::new();
    let mut gateway = start(&world, POLICY, &gateway_flags(&world));
    let counts = storm(&world, &format!("node $CLIENTS/storm.mjs busy {POD}"), || gateway.process.signal(SIGTERM));
    assert_eq!(counts, json!({"connection: close": 1, "goaway": 1}));
    eventually("the gateway ends", || gateway.process.0.try_wait().unwrap().is_some());
    assert!(!gateway.log().contains("are reset"));
}

#[test]
fn update_ends_the_stream_that_it_revokes_and_not_the_one_beside_it() {
    let world = World::new();
    let policy =
        |paths: &str| format!("egress: [{{action: allow, target: allowed.test, http: [{{paths: [{paths}]}}]}}]");
    let sidecar = start(&world, &policy("/events, /hold"), "");
    let counts = storm(&world, "node $CLIENTS/storm.mjs pair", || {
        sidecar.api("POST /policy", &policy("/events")).json();
        eventually("the client has seen the reset", || world.path("release").exists());
    });
    assert_eq!(counts, json!({"revoked 8": 1, "kept 0": 1}));
}
