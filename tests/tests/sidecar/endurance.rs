//! What a hostile workload throws at the sidecar. It stays small, opens nothing, and still serves ordinary lookups.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use egress_compile::sidecar::MEMORY_LIMIT_MIB;
use egress_tests::lab::load::{SYNTHESIZER, new_name};
use egress_tests::lab::{Lab, Sidecar, dns, echoes};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::SIGKILL;

const POLICY: &str = "{inspect: true, allowList: [allowed.test, '*.new.test', '*.shop.test']}";

/// Runs `storm` while the pod keeps trying a blocked address and, if `serving`, an allowed name.
pub fn endure<T>(lab: &Lab, serving: bool, storm: impl FnOnce() -> T) -> T {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    let probe = || {
        let rounds = (0..2_000_000).take_while(|_| !done.load(Ordering::Relaxed)).map(|_| {
            assert!(TcpStream::connect("203.0.113.66:22").is_err(), "a blocked address was reached");
            if serving {
                TcpStream::connect((dns::resolve("allowed.test")[0], 22)).unwrap();
            }
            std::thread::sleep(Duration::from_micros(if serving { 5000 } else { 50 }));
        });
        assert!(rounds.count() > 0);
    };
    std::thread::scope(|scope| {
        let _done = Done(&done);
        scope.spawn(|| lab.pod.enter(probe));
        storm()
    })
}

/// Half of the limit is left for what the kernel charges to the container: sets, sockets and pipes.
pub fn assert_small(sidecar: &Sidecar<'_>) {
    assert_below(sidecar, u64::from(MEMORY_LIMIT_MIB) / 2);
}

pub fn assert_below(sidecar: &Sidecar<'_>, limit_mib: u64) {
    let peak = sidecar.process.memory_kib("VmHWM") / 1024;
    assert!(peak < limit_mib, "{peak} MiB");
    println!("peak resident memory: {peak} MiB");
}

/// Twice what the lease table holds. `scripts/bench endurance` makes it a million, on a release build.
#[test]
fn new_names_under_a_wildcard() {
    let count: u32 = std::env::var("EGRESS_TEST_NAMES").map_or(66_000, |count| count.parse().unwrap());
    let lab = Lab::default();
    let _upstream = lab.synthesizer();
    let sidecar = lab.sidecar(POLICY, &["--upstream", SYNTHESIZER, "--audit-log", "/dev/null"]);
    lab.queries("new", (0..count).map(new_name));
    let report = endure(&lab, true, || lab.dnsperf("new", "-n 1 -q 64 -l 900"));
    report.assert_all("NOERROR");
    assert_eq!(report.completed + report.lost, u64::from(count));
    assert_small(&sidecar);
    let (leases, rules) = (sidecar.metric("leases"), lab.nft("list ruleset"));
    assert!((30_000..=32_768).contains(&leases) && rules.matches(".test\"").count() as u64 == leases, "{leases}");
    assert!(
        rules.contains(&new_name(count - 1))
            && !rules.contains(&new_name(0))
            && sidecar.metric("firewall_restores_total") == 0
    );
}

#[test]
fn flood_of_distinct_blocked_names() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(POLICY, &["--audit-log", "/dev/null"]);
    lab.queries("blocked", (0..200_000).map(|n| format!("n{n}.blocked.test")));
    endure(&lab, true, || lab.dnsperf("blocked", "-n 1 -q 100 -l 120")).assert_all("NXDOMAIN");
    assert_eq!(lab.upstream.asked(), ["allowed.test"]);
    assert_small(&sidecar);
}

#[test]
fn flood_of_lookups_that_upstream_never_answers() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(POLICY, &["--upstream-timeout", "60"]);
    lab.upstream.script("silent.shop.test", |_| None);
    let query = dns::query("silent.shop.test", 1.into()).to_vec().unwrap();
    let socket = lab.pod.enter(|| std::net::UdpSocket::bind("0.0.0.0:0")).unwrap();
    for _ in 0..50 {
        (0..100).for_each(|_| assert!(socket.send_to(&query, "10.43.0.10:53").is_ok()));
        assert_eq!(lab.status("blocked.test"), "NXDOMAIN");
    }
    assert!(sidecar.metric("shed_lookups_total") > 0);
    assert_eq!(lab.status("allowed.test"), "NOERROR");
    assert_small(&sidecar);
}

#[test]
fn thousands_of_idle_tcp_clients() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let lab = Lab::default();
    let sidecar = lab.sidecar(POLICY, &["--proxy-addr", "127.0.0.1:3128"]);
    lab.dig("allowed.test");
    let doors = ["10.43.0.10:53", "127.0.0.1:18080", "198.51.100.10:443", "127.0.0.1:3128"];
    let _idle: Vec<_> = endure(&lab, true, || {
        lab.pod.enter(|| (0..1500).flat_map(|_| doors).map(|door| TcpStream::connect(door).unwrap()).collect())
    });
    assert_eq!((lab.status("+tcp a.shop.test").as_str(), lab.is_healthy()), ("NOERROR", true));
    assert_small(&sidecar);
}

#[test]
fn hundred_updates_under_load_fail_no_connection_to_a_name_that_stays() {
    let lab = Lab::default();
    let _upstream = lab.synthesizer();
    let sidecar = lab.sidecar(POLICY, &["--upstream", SYNTHESIZER, "--audit-log", "/dev/null"]);
    lab.queries("load", (0..500).map(new_name));
    lab.dig("allowed.test");
    let (mut stream, updated) = (lab.connect("198.51.100.10:22").unwrap(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..120)
                .take_while(|_| !updated.load(Ordering::Relaxed))
                .for_each(|_| lab.dnsperf("load", "-l 1 -Q 3000").assert_all("NOERROR"))
        });
        endure(&lab, true, || {
            for n in 0..50 {
                sidecar.api("PATCH /policy", &format!(r#"[{{"action": "allow", "target": "203.0.113.{n}"}}]"#)).json();
                sidecar.api("DELETE /policy", &format!(r#"["203.0.113.{n}"]"#)).json();
                assert!(echoes(&mut stream));
            }
        });
        updated.store(true, Ordering::Relaxed);
    });
    assert_eq!(sidecar.metric("policy_updates_total"), 100);
    assert_small(&sidecar);
}

#[test]
fn hundred_kills_and_restarts_let_nothing_through() {
    let lab = Lab::default();
    let mut sidecar = lab.sidecar(POLICY, &[]);
    lab.dig("allowed.test");
    let mut stream = lab.connect("198.51.100.10:22").unwrap();
    endure(&lab, false, || {
        for round in 0..100 {
            sidecar.stop(SIGKILL);
            // Another is killed somewhere in the middle of starting.
            let starting = egress_tests::lab::Process::spawn(&mut lab.sidecar_command(&["--rules", POLICY]));
            std::thread::sleep(Duration::from_micros(round * 150));
            drop(starting);
            sidecar = lab.restart(&[]);
            assert!(echoes(&mut stream) && lab.connect("198.51.100.10:22").is_ok());
            assert_eq!(lab.pod.enter(|| dns::resolve("allowed.test")).len(), 1);
        }
    });
    assert_small(&sidecar);
}
