//! Measures DNS lookups through the real redirect, for the sidecar, for `dnsmasq --nftset`, and for a responder that
//! does no work.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use egress_tests::lab::dns::resolve;
use egress_tests::lab::dns_load::{DnsperfReport, SYNTHETIC_RESOLVER, synthetic_name};
use egress_tests::lab::{Lab, eventually};

use crate::{Rounds, at_most, medians_over_rounds};

/// Firewall rules for dnsmasq that are equivalent to the sidecar's for this policy.
const RULESET: &str = "table inet bench {
    set leases { type ipv4_addr; flags timeout; timeout 1h; }
    chain divert {
        type nat hook output priority -100;
        ip daddr 198.51.100.53 accept
        meta l4proto { tcp, udp } th dport 53 redirect to :15353
    }
    chain decide {
        type filter hook output priority 0; policy drop;
        ct state established,related accept
        ip daddr 127.0.0.0/8 accept
        ip daddr 198.51.100.53 udp dport 53 accept
        ip daddr @leases accept
        reject
    }
}
";

#[derive(Clone, Copy, PartialEq)]
enum Server {
    /// The sidecar, with this many rules.
    Sidecar(usize),
    /// The sidecar, with this many wildcard patterns that are all under the domain of the queried names.
    SidecarWithWildcards(usize),
    Dnsmasq,
    NoWork,
    /// The upstream resolver itself, with no firewall rules.
    Direct,
}

/// Starts a new server, and returns dnsperf's report and the server's CPU time per query in microseconds.
fn measure(lab: &Lab, server: Server, file: &str, flags: &str) -> (DnsperfReport, f64) {
    lab.nft("flush ruleset");
    lab.write("audit.log", "");
    let run = |process: &egress_tests::lab::Process| {
        let before = process.cpu_time();
        let report = lab.dnsperf(file, flags);
        report.assert_all(if file == "blocked" { "NXDOMAIN" } else { "NOERROR" });
        let cpu = (process.cpu_time() - before).as_secs_f64() * 1e6 / report.completed as f64;
        // The answers are in 10.128.0.0/13. A fast run fills the lease table, which then evicts the first of them.
        let ruleset = lab.nft("list ruleset");
        let has_leases = (128..136).any(|byte| ruleset.contains(&format!("10.{byte}.")));
        assert_eq!(has_leases, file != "blocked", "only allowed answers should be leased");
        (report, cpu)
    };
    if matches!(server, Server::Dnsmasq | Server::NoWork) {
        lab.nft(&format!("-f {}", lab.write("bench.nft", RULESET)));
    }
    match server {
        Server::Sidecar(rules) => {
            let others: String = (1..rules).map(|n| format!("'{}site{n}.test', ", ["", "*."][n % 2])).collect();
            run(&lab.sidecar(&format!("[{others}'*.new.test']"), &["--upstream", SYNTHETIC_RESOLVER]).process)
        }
        Server::SidecarWithWildcards(rules) => {
            let shapes = ["ip-N-x*", "*-Nx", "*.siteN.*", "*xN*"];
            let others: String =
                (1..rules).map(|n| format!("'{}.new.test', ", shapes[n % 4].replace('N', &n.to_string()))).collect();
            run(&lab.sidecar(&format!("[{others}'ip-*.new.test']"), &["--upstream", SYNTHETIC_RESOLVER]).process)
        }
        Server::Dnsmasq => {
            let flags = [
                &format!("--server=/new.test/{SYNTHETIC_RESOLVER}"),
                "--address=/#/",
                "--nftset=/new.test/4#inet#bench#leases",
                "--cache-size=10000",
            ];
            run(&lab.dnsmasq(&lab.pod, "127.0.0.1", 15353, &flags))
        }
        Server::Direct => (lab.dnsperf(file, &format!("{flags} -s {SYNTHETIC_RESOLVER}")), 0.0),
        Server::NoWork => {
            let (socket, done) =
                (lab.pod.enter(|| UdpSocket::bind("127.0.0.1:15353")).unwrap(), AtomicBool::new(false));
            socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    let mut packet = [0; 512];
                    while !done.load(Ordering::Relaxed) {
                        if let Ok((length, client)) = socket.recv_from(&mut packet) {
                            packet[2] |= 0x80;
                            let _ = socket.send_to(&packet[..length], client);
                        }
                    }
                });
                let report = lab.dnsperf(file, flags);
                done.store(true, Ordering::Relaxed);
                (report, 0.0)
            })
        }
    }
}

/// How an update arrives.
#[derive(Clone, Copy)]
enum Update {
    Api,
    File,
    /// The control case, in which nothing happens for half a second.
    None,
}

/// Looks up a cached domain name every millisecond during an update to 15,000 rules.
///
/// Returns the duration of the slowest lookup and of the update, in milliseconds.
fn during_update(lab: &Lab, update: Update) -> [f64; 2] {
    lab.nft("flush ruleset");
    lab.write("sidecar.log", "");
    let sidecar = lab.sidecar("['*.new.test']", &["--upstream", SYNTHETIC_RESOLVER, "--max-rules", "0"]);
    let rule = |n: usize| match n % 3 {
        0 => format!("10.{}.{}.0/25, ", n / 256, n % 256),
        1 => format!("site{n}.test, "),
        _ => format!("'*.site{n}.test', "),
    };
    let policy = format!("[{}'*.new.test']", (1..15_000).map(rule).collect::<String>());
    let (name, done) = (synthetic_name(0), AtomicBool::new(false));
    let look_up = || {
        let start = Instant::now();
        assert_eq!(resolve(&name).len(), 1);
        start.elapsed()
    };
    lab.pod.enter(look_up);
    let longest = || {
        let lookups = (0..30_000).take_while(|_| !done.load(Ordering::Relaxed));
        lookups.inspect(|_| std::thread::sleep(Duration::from_millis(1))).map(|_| look_up()).max().unwrap()
    };
    std::thread::scope(|scope| {
        let (client, start) = (scope.spawn(|| lab.pod.enter(longest)), Instant::now());
        match update {
            Update::Api => drop(sidecar.api("PUT /policy", &policy).json()),
            Update::File => {
                lab.write("policy.json", &policy);
                eventually("the new policy is active", || sidecar.log().contains("is now active"));
            }
            Update::None => std::thread::sleep(Duration::from_millis(500)),
        }
        let took = start.elapsed();
        done.store(true, Ordering::Relaxed);
        [client.join().unwrap(), took].map(|time| time.as_secs_f64() * 1e3)
    })
}

fn updates(lab: &Lab) {
    let rounds = Rounds::of([Update::Api, Update::File, Update::None], |update| during_update(lab, update));
    let [[_, by_api], [_, by_file], [otherwise, _]] = rounds.medians();
    println!(
        "an update to 15,000 rules takes {by_api:.0} ms through the API and {by_file:.0} ms through the file; \
         with none, the slowest cached lookup takes {otherwise:.2} ms"
    );
    rounds.at_most("slowest cached lookup during a write to the API, in ms", 20.0, |round| round[0][0]);
    rounds.at_most("slowest cached lookup during a change to the file, in ms", 20.0, |round| round[1][0]);
}

pub fn run() {
    let lab = Lab::with_echo_on(&[]);
    let _resolver = lab.synthetic_resolver();
    lab.write_queries("allowed", (0..100).map(synthetic_name));
    lab.write_queries("blocked", (0..100).map(|n| format!("n{n}.blocked.test")));
    lab.write_queries("new", (0..500_000).map(synthetic_name));
    let rate = |file: &'static str, flags: &'static str| {
        let lab = &lab;
        move |server| {
            let (report, cpu) = measure(lab, server, file, flags);
            [report.per_second, cpu]
        }
    };
    let against_dnsmasq = |load: &str, file, flags, bound| {
        let rounds = Rounds::of([Server::Sidecar(10), Server::Dnsmasq], rate(file, flags));
        let [[sidecar, sidecar_cpu], [dnsmasq, dnsmasq_cpu]] = rounds.medians();
        println!(
            "{load}: sidecar {sidecar:.0}/s at {sidecar_cpu:.1} µs of CPU each, dnsmasq {dnsmasq:.0}/s at {dnsmasq_cpu:.1} µs"
        );
        rounds.at_least("rate against dnsmasq", bound, |round| round[0][0] / round[1][0]);
        rounds.at_most("CPU for each query against dnsmasq", 0.7, |round| round[0][1] / round[1][1]);
    };
    against_dnsmasq("100 allowed names, repeated, 100 in flight", "allowed", "-l 2 -q 100", 1.1);
    against_dnsmasq("the same, 32 in flight", "allowed", "-l 2 -q 32", 1.1);
    against_dnsmasq("the same, from 32 sockets", "allowed", "-l 2 -q 32 -c 32", 1.1);
    against_dnsmasq("blocked names, 32 in flight", "blocked", "-l 2 -q 32", 1.1);
    against_dnsmasq("the same, from 32 sockets", "blocked", "-l 2 -q 32 -c 32", 1.1);
    against_dnsmasq("new names, 32 in flight", "new", "-l 2 -n 1 -q 32", 6.0);
    against_dnsmasq("the same, from 32 sockets", "new", "-l 2 -n 1 -q 32 -c 32", 6.0);

    let servers = [
        Server::Sidecar(10),
        Server::Sidecar(10_000),
        Server::SidecarWithWildcards(10),
        Server::SidecarWithWildcards(10_000),
        Server::NoWork,
    ];
    let rounds = Rounds::of(servers, rate("allowed", "-l 2 -q 100"));
    println!("100 allowed names, under other rules:");
    rounds.at_least("rate with 10,000 rules against 10", 0.95, |round| round[1][0] / round[0][0]);
    rounds.at_least("rate with 10,000 wildcard patterns against 10", 0.95, |round| round[3][0] / round[2][0]);
    rounds.at_least("rate against a responder that does no work", 0.9, |round| round[0][0] / round[4][0]);

    let [sidecar, dnsmasq, direct] =
        medians_over_rounds([Server::Sidecar(10), Server::Dnsmasq, Server::Direct], |server| {
            let latencies = measure(&lab, server, "new", "-l 2 -n 1 -q 1 -Q 1000 -v").0.latencies;
            [50, 99].map(|percent| latencies[latencies.len() * percent / 100] * 1e3)
        });
    println!(
        "new names, one at a time, median and 99th percentile in ms: sidecar {sidecar:.3?}, dnsmasq {dnsmasq:.3?}, upstream {direct:.3?}"
    );
    at_most("99th percentile against dnsmasq", sidecar[1] / dnsmasq[1], 1.0);
    at_most("median above upstream's, in ms", sidecar[0] - direct[0], 1.0);

    updates(&lab);
}
