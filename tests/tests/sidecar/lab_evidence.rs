//! Tests the lab itself: it reports traffic as blocked only on evidence, and never because a path is slow or silent.

use std::time::{Duration, Instant};

use egress_tests::lab::{Lab, Namespace, RESOLVER, Reach, dns, echoes};
use egress_tests::programs::{Run, tool};

const SERVER: &str = "203.0.113.1:22";

/// Makes a namespace apply a verdict to the packets for the range of [`SERVER`] that pass a hook.
fn filter(namespace: &Namespace, hook: &str, verdict: &str) {
    let chain = format!("type filter hook {hook} priority 0; ip daddr 203.0.113.0/24 {verdict};");
    Run::of(namespace.command(tool("nft")).args(["-f", "-"]), format!("table ip lab {{ chain lab {{ {chain} }}; }}"))
        .success();
}

#[test]
fn slow_but_open_path_is_reported_as_open() {
    const ROUND_TRIP: Duration = Duration::from_secs(5);
    let lab = Lab::default();
    let _link = lab.slow_link_with_round_trip(ROUND_TRIP);
    lab.pod.ip(&format!("route add {RESOLVER} dev slow0"));
    let probes: [(&str, &(dyn Fn() -> bool + Sync)); 5] = [
        ("a connection", &|| lab.reach(SERVER) == Reach::Open),
        ("an echo", &|| echoes(&mut lab.connect(SERVER).unwrap())),
        ("a datagram", &|| lab.datagram_arrives("203.0.113.1:123")),
        ("dig", &|| lab.dns_status("allowed.test") == "NOERROR"),
        ("a lookup", &|| !lab.pod.enter(|| dns::resolve("allowed.test")).is_empty()),
    ];
    std::thread::scope(|scope| {
        for (name, is_open) in probes {
            scope.spawn(move || {
                let start = Instant::now();
                assert!(is_open(), "{name} was reported as blocked");
                assert!(start.elapsed() >= ROUND_TRIP / 2, "{name} did not take the slow link");
            });
        }
    });
}

#[test]
fn firewall_that_rejects_or_drops_is_reported_as_such() {
    for (verdict, reach) in [("reject", Reach::Refused), ("drop", Reach::Dropped)] {
        let lab = Lab::default();
        filter(&lab.pod, "output", verdict);
        assert_eq!((lab.reach(SERVER), lab.datagram_arrives(SERVER)), (reach, false), "{verdict}");
    }
}

/// The probes wait for the lab's whole limit, side by side.
#[test]
fn path_that_loses_packets_without_notice_fails_the_test() {
    let lab = Lab::default();
    let stream = lab.connect(SERVER).unwrap();
    filter(&lab.world, "input", "drop");
    lab.resolver.respond_with("silent.test", |_| None);
    let probes: [(&str, &(dyn Fn() + Sync)); 7] = [
        ("reach", &|| _ = lab.reach(SERVER)),
        ("connect", &|| _ = lab.connect(SERVER)),
        ("an echo", &|| _ = echoes(&mut stream.try_clone().unwrap())),
        ("a datagram", &|| _ = lab.datagram_arrives(SERVER)),
        ("curl", &|| _ = lab.run(&format!("curl -sS -m 1 {SERVER}"))),
        ("dig", &|| _ = lab.dig("silent.test")),
        ("a lookup", &|| _ = lab.pod.enter(|| dns::resolve("silent.test"))),
    ];
    std::thread::scope(|scope| {
        for (name, thread) in probes.map(|(name, probe)| (name, scope.spawn(probe))) {
            let message = thread.join().expect_err(name).downcast::<String>().unwrap();
            assert!(message.starts_with("no evidence"), "{name}: {message}");
        }
    });
}
