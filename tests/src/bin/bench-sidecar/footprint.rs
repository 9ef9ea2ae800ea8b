//! Measures the memory, start time and idle CPU of the sidecar in a pod that hardly uses it.

use std::io::Write;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use egress_tests::lab::dns_load::{SYNTHETIC_RESOLVER, synthetic_name};
use egress_tests::lab::{Lab, Process, read_response};
use egress_tests::programs::compiled_policy;

use crate::{at_most, medians_over_rounds};

pub fn run() {
    let lab = Lab::default();
    let _resolver = lab.synthetic_resolver();
    let rules = "egress: [{action: allow, target: allowed.test, ports: [443]}, {action: allow, target: '*.new.test', within: [10.128.0.0/9]}]";
    let flags = [
        "--upstream",
        SYNTHETIC_RESOLVER,
        "--policy-file",
        &lab.write("policy.json", &compiled_policy(&["--profile", "k3s"], rules)),
    ];
    let [[start]] = medians_over_rounds([()], |()| {
        lab.nft("flush ruleset");
        let begun = Instant::now();
        let _process = Process::spawn(&mut lab.sidecar_command(&flags));
        lab.pod.enter(|| {
            let mut attempts = (0..50_000).map(|_| {
                TcpStream::connect("127.0.0.1:18080").inspect_err(|_| std::thread::sleep(Duration::from_micros(100)))
            });
            let mut stream = attempts.find_map(Result::ok).unwrap();
            stream.write_all(b"GET /healthz HTTP/1.1\r\nHost: sidecar\r\n\r\n").unwrap();
            assert_eq!(read_response(&mut stream).unwrap().status, 200);
        });
        [begun.elapsed().as_secs_f64() * 1e3]
    });

    let sidecar = lab.start(&mut lab.sidecar_command(&flags));
    lab.write_queries(
        "ordinary",
        (0..200)
            .map(synthetic_name)
            .chain((0..20).map(|n| format!("n{n}.blocked.test")))
            .chain(["allowed.test".to_owned()]),
    );
    lab.dnsperf("ordinary", "-n 50 -q 8");
    (0..200).for_each(|_| drop(lab.connect("198.51.100.10:443").unwrap()));
    std::thread::sleep(Duration::from_secs(4));
    let before = sidecar.process.cpu_time();
    std::thread::sleep(Duration::from_secs(20));
    println!("footprint, after 11,000 lookups of 221 names and 200 connections:");
    at_most("peak resident memory, in MiB", sidecar.process.memory_kib("VmHWM") as f64 / 1024.0, 12.0);
    at_most("from start to healthy, in ms", start, 20.0);
    at_most("idle CPU, in ms a second", (sidecar.process.cpu_time() - before).as_secs_f64() * 1e3 / 20.0, 0.01);
}
