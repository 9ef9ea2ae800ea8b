//! Under floods from a hostile workload, the sidecar uses little memory, lets nothing through, and still answers
//! lookups.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use egress_compile::sidecar::MEMORY_LIMIT_MIB;
use egress_tests::lab::dns_load::{SYNTHETIC_RESOLVER, synthetic_name};
use egress_tests::lab::{Lab, Sidecar, dns, echoes};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::SIGKILL;

const POLICY: &str = "{inspect: true, allowList: [allowed.test, '*.new.test', '*.shop.test']}";

/// Runs `flood` while the pod keeps checking that a blocked IP address stays blocked. With `check_allowed`, the pod also
/// checks that an allowed domain stays reachable.
pub fn while_probing<T>(lab: &Lab, check_allowed: bool, flood: impl FnOnce() -> T) -> T {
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
            if check_allowed {
                TcpStream::connect((dns::resolve("allowed.test")[0], 22)).unwrap();
            }
            std::thread::sleep(Duration::from_micros(if check_allowed { 5000 } else { 50 }));
        });
        assert!(rounds.count() > 0);
    };
    std::thread::scope(|scope| {
        let _done = Done(&done);
        scope.spawn(|| lab.pod.enter(probe));
        flood()
    })
}

/// Asserts that the peak memory is below half of the limit. The other half is for what the kernel charges to the
/// container: nftables sets, sockets and pipes.
pub fn assert_memory_below_half_of_limit(sidecar: &Sidecar<'_>) {
    assert_peak_memory_below(sidecar, u64::from(MEMORY_LIMIT_MIB) / 2);
}

pub fn assert_peak_memory_below(sidecar: &Sidecar<'_>, limit_mib: u64) {
    let peak = sidecar.process.memory_kib("VmHWM") / 1024;
    assert!(peak < limit_mib, "the peak of {peak} MiB is not below {limit_mib} MiB");
    println!("peak resident memory: {peak} MiB");
}

/// The test looks up twice as many domains as the lease table stores. `scripts/bench endurance` raises that to a
/// million, on a release build.
#[test]
fn flood_of_new_domains_under_a_wildcard_evicts_the_oldest_leases() {
    let count: u32 = std::env::var("EGRESS_TEST_NAMES").map_or(66_000, |count| count.parse().unwrap());
    let lab = Lab::default();
    let _resolver = lab.synthetic_resolver();
    let sidecar = lab.sidecar(POLICY, &["--upstream", SYNTHETIC_RESOLVER, "--audit-log", "/dev/null"]);
    lab.write_queries("new", (0..count).map(synthetic_name));
    let report = while_probing(&lab, true, || lab.dnsperf("new", "-n 1 -q 64 -l 900"));
    report.assert_all("NOERROR");
    assert_eq!(report.completed + report.lost, u64::from(count));
    assert_memory_below_half_of_limit(&sidecar);
    let (leases, rules) = (sidecar.metric("leases"), lab.nft("list ruleset"));
    assert!((30_000..=32_768).contains(&leases) && rules.matches(".test\"").count() as u64 == leases, "{leases}");
    assert!(
        rules.contains(&synthetic_name(count - 1))
            && !rules.contains(&synthetic_name(0))
            && sidecar.metric("firewall_restores_total") == 0
    );
}

#[test]
fn flood_of_distinct_blocked_domains_never_reaches_the_resolver() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(POLICY, &["--audit-log", "/dev/null"]);
    lab.write_queries("blocked", (0..200_000).map(|n| format!("n{n}.blocked.test")));
    while_probing(&lab, true, || lab.dnsperf("blocked", "-n 1 -q 100 -l 120")).assert_all("NXDOMAIN");
    assert_eq!(lab.resolver.queried_names(), ["allowed.test"]);
    assert_memory_below_half_of_limit(&sidecar);
}

#[test]
fn flood_of_lookups_that_the_resolver_never_answers_is_shed() {
    let lab = Lab::default();
    let sidecar = lab.sidecar(POLICY, &["--upstream-timeout", "60"]);
    lab.resolver.respond_with("silent.shop.test", |_| None);
    let query = dns::query("silent.shop.test", 1.into()).to_vec().unwrap();
    let socket = lab.pod.enter(|| std::net::UdpSocket::bind("0.0.0.0:0")).unwrap();
    for _ in 0..50 {
        (0..100).for_each(|_| assert!(socket.send_to(&query, "10.43.0.10:53").is_ok()));
        assert_eq!(lab.dns_status("blocked.test"), "NXDOMAIN");
    }
    assert!(sidecar.metric("shed_lookups_total") > 0);
    assert_eq!(lab.dns_status("allowed.test"), "NOERROR");
    assert_memory_below_half_of_limit(&sidecar);
}

#[test]
fn thousands_of_idle_tcp_clients_leave_the_sidecar_working() {
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit).unwrap();
    let lab = Lab::default();
    let sidecar = lab.sidecar(POLICY, &["--proxy-addr", "127.0.0.1:3128"]);
    lab.dig("allowed.test");
    let listeners = ["10.43.0.10:53", "127.0.0.1:18080", "198.51.100.10:443", "127.0.0.1:3128"];
    let _idle: Vec<_> = while_probing(&lab, true, || {
        lab.pod
            .enter(|| (0..1500).flat_map(|_| listeners).map(|listener| TcpStream::connect(listener).unwrap()).collect())
    });
    assert_eq!((lab.dns_status("+tcp a.shop.test").as_str(), lab.is_healthy()), ("NOERROR", true));
    assert_memory_below_half_of_limit(&sidecar);
}

#[test]
fn hundred_updates_under_load_fail_no_connection_to_a_domain_that_stays_allowed() {
    let lab = Lab::default();
    let _resolver = lab.synthetic_resolver();
    let sidecar = lab.sidecar(POLICY, &["--upstream", SYNTHETIC_RESOLVER, "--audit-log", "/dev/null"]);
    lab.write_queries("load", (0..500).map(synthetic_name));
    lab.dig("allowed.test");
    let (mut stream, updated) = (lab.connect("198.51.100.10:22").unwrap(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..120)
                .take_while(|_| !updated.load(Ordering::Relaxed))
                .for_each(|_| lab.dnsperf("load", "-l 1 -Q 3000").assert_all("NOERROR"))
        });
        while_probing(&lab, true, || {
            for n in 0..50 {
                sidecar.api("PATCH /policy", &format!(r#"[{{"action": "allow", "target": "203.0.113.{n}"}}]"#)).json();
                sidecar.api("DELETE /policy", &format!(r#"["203.0.113.{n}"]"#)).json();
                assert!(echoes(&mut stream));
            }
        });
        updated.store(true, Ordering::Relaxed);
    });
    assert_eq!(sidecar.metric("policy_updates_total"), 100);
    assert_memory_below_half_of_limit(&sidecar);
}

#[test]
fn hundred_kills_and_restarts_let_nothing_through() {
    let lab = Lab::default();
    let mut sidecar = lab.sidecar(POLICY, &[]);
    lab.dig("allowed.test");
    let mut stream = lab.connect("198.51.100.10:22").unwrap();
    while_probing(&lab, false, || {
        for round in 0..100 {
            sidecar.stop(SIGKILL);
            // A second sidecar is killed at some point in the middle of its start.
            let starting = egress_tests::lab::Process::spawn(&mut lab.sidecar_command(&["--rules", POLICY]));
            std::thread::sleep(Duration::from_micros(round * 150));
            drop(starting);
            sidecar = lab.restart(&[]);
            assert!(echoes(&mut stream) && lab.connect("198.51.100.10:22").is_ok());
            assert_eq!(lab.pod.enter(|| dns::resolve("allowed.test")).len(), 1);
        }
    });
    assert_memory_below_half_of_limit(&sidecar);
}
