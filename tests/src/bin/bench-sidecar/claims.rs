//! Measures a gateway with thousands of claims against one with a single claim. The pods exist only as objects in a
//! real API server.

use std::time::{Duration, Instant};

use egress_tests::lab::{Lab, POD, PodApi, PodSpec, Process, eventually_within};
use egress_tests::programs::Run;
use serde_json::json;

use crate::Rounds;
use crate::other_proxies::{origin, with_plain_openssl};

const CLAIMS: usize = 5_000;
const CLIENT: &str = "10.42.2.2";
/// Each load has its title, its flags for h2load, and its number of requests.
const LOADS: [(&str, &[&str], u32); 2] =
    [("requests, kept alive", &[], 60_000), ("connections, one request each", &["-H", "Connection: close"], 5_000)];

/// Returns a claim like a task's, which differs from every other.
fn claim(n: usize) -> String {
    format!(r#"["other.test", "@pypi", "@npm", "git.task-{n}.test:443", "*.cache-{n}.test"]"#)
}

pub fn run() {
    let count = std::env::var("EGRESS_BENCH_CLAIMS").map_or(CLAIMS, |count| count.parse().unwrap());
    let lab = Lab::with_echo_on(&[]);
    lab.issue_certificate("other.test");
    // Connections in TIME_WAIT from an earlier round would slow down a later one.
    let client = lab.add_pod(CLIENT, &format!("nameserver {POD}\n"));
    [&client, &lab.pod, &lab.world].iter().for_each(|namespace| namespace.sysctl("ipv4/tcp_max_tw_buckets", "0"));
    let (_origin, api) = (origin(&lab), PodApi::start(&lab));
    let pod = |n: usize| PodSpec::client(&format!("pod-{n}"), &format!("10.50.{}.{}", n / 256, n % 256), &claim(n));
    let measured =
        PodSpec::client("client", CLIENT, &claim(0)).labelled(json!({"egress-policy": "pool", "one": "yes"}));
    api.create(&(1..count).map(pod).chain([measured]).collect::<Vec<_>>());

    let rounds = Rounds::of([("{one: 'yes'}", 1), ("{egress-policy: pool}", count)], |(selector, pods)| {
        let pool = format!(
            "{{name: pool, claims: required, podSelector: {selector}, allowList: ['*.test', '@pypi', '@npm']}}"
        );
        lab.write("policy.json", &pool);
        let begun = Instant::now();
        let gateway = Process::spawn(&mut api.gateway_command(&lab.pod, POD));
        eventually_within(Duration::from_secs(300), "the gateway is ready", || lab.is_healthy());
        let start = begun.elapsed().as_secs_f64();
        let claims = lab.run("curl -sS localhost:18080/revision/claims").success();
        assert_eq!(claims.matches(r#""valid""#).count(), pods);
        let [kept_alive, connections] = LOADS.map(|(_, flags, requests)| {
            let mut h2load = with_plain_openssl(&client, "h2load");
            h2load.args(["--h1", "-c", "16", "-N", "20", "-n", &requests.to_string(), "http://other.test/"]);
            let report = Run::of(h2load.args(flags), "").success();
            assert!(report.contains(&format!("status codes: {requests} 2xx")), "{report}");
            report.split(" req/s").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap()
        });
        [kept_alive, connections, start, gateway.memory_kib("VmHWM") as f64 / 1024.0]
    });
    println!("a gateway with 1 claim, and with {count}:");
    for ([kept_alive, connections, start, memory], pods) in rounds.medians().into_iter().zip([1, count]) {
        println!(
            "  {pods}: {kept_alive:.0} requests/s, {connections:.0} connections/s, ready after {start:.2} s, {memory:.1} MiB"
        );
    }
    for (index, (title, ..)) in LOADS.iter().enumerate() {
        rounds.at_least(&format!("{title}, against one claim"), 0.95, |round| round[1][index] / round[0][index]);
    }
    rounds.at_most("peak resident memory, in MiB", 512.0, |round| round[1][3]);
}
