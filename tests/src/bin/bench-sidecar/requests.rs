//! Compares HTTP requests through the built-in proxy with other proxies that do the same work, and measures how such
//! load delays DNS lookups.

use std::process::Stdio;
use std::time::Duration;

use egress_tests::lab::dns_load::SYNTHETIC_RESOLVER;
use egress_tests::lab::{Lab, Process, eventually};
use egress_tests::programs::{Run, tool};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use crate::Rounds;
use crate::other_proxies::{Connections, OtherProxy, TOKEN, Work, origin, with_plain_openssl};

const INSPECTING: &str = "{inspect: true, allowList: [other.test, allowed.test]}";
const DECRYPTING: &str = "{allowList: [other.test, allowed.test],
    credentials: [{name: api, hosts: [other.test], headers: {Authorization: 'Bearer {{.token}}'}}]}";

/// A proxy to measure, where `None` stands for the sidecar.
type Contender = Option<OtherProxy>;

struct Load {
    title: &'static str,
    work: Work,
    connections: Connections,
    /// The flags for h2load. Every load has 16 requests in flight.
    flags: &'static str,
    requests: u32,
}

fn sidecar(lab: &Lab, work: Work, flags: &[&str]) -> Process {
    let mut command = lab.sidecar_command(flags);
    command.args(["--credentials-dir", "credentials", "--trust-dir", "trust", "--rules"]);
    command.arg(if work == Work::Decrypt { DECRYPTING } else { INSPECTING }).env("SSL_CERT_FILE", "roots.pem");
    let process = Process::spawn(command.current_dir(lab.path("")));
    eventually("the sidecar is healthy", || lab.is_healthy());
    process
}

/// Returns the CPU time of the child processes that have ended.
fn cpu_of_children() -> Duration {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
    Duration::from_micros((usage.user_time() + usage.system_time()).num_microseconds() as u64)
}

impl Load {
    fn h2load(&self, lab: &Lab, requests: u32) -> std::process::Command {
        let url = match self.work {
            Work::Plain => "http://other.test/",
            Work::Sni => "https://other.test/",
            Work::Decrypt => "https://other.test/guarded",
        };
        let mut command = with_plain_openssl(&lab.pod, "h2load");
        command.args(self.flags.split(' ')).args(["-N", "20", "-n", &requests.to_string(), url]);
        if self.connections == Connections::OnePerRequest {
            command.args(["-H", "Connection: close"]);
        }
        command
    }

    /// Returns the requests per second, the microseconds of CPU per request in the proxy and in the client and server
    /// together, and the proxy's peak memory in MiB.
    fn measure(&self, contender: Contender) -> [f64; 4] {
        // Each run gets a new lab, because the kernel's state from another proxy's connections can stall new ones for
        // seconds.
        let (lab, origin) = lab();
        let proxy = match contender {
            None => sidecar(&lab, self.work, &[]),
            Some(other_proxy) => other_proxy.start(&lab, self.work, self.connections),
        };
        let requests = self.requests / if contender == Some(OtherProxy::Mitmproxy) { 40 } else { 1 };
        let spent = || {
            [proxy.cpu_time(), origin.cpu_time() + cpu_of_children()]
                .map(|cpu| cpu.as_secs_f64() * 1e6 / f64::from(requests))
        };
        let before = spent();
        let report = Run::of(&mut self.h2load(&lab, requests), "").success();
        let after = spent();
        assert!(report.contains(&format!("status codes: {requests} 2xx")), "{contender:?}: {report}");
        let rate = report.split(" req/s").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
        [rate, after[0] - before[0], after[1] - before[1], proxy.memory_kib("VmHWM") as f64 / 1024.0]
    }

    /// Measures the contenders and prints the results. The first three must be the sidecar, nginx and HAProxy.
    fn compare<const N: usize>(&self, contenders: [Contender; N]) {
        let rounds = Rounds::of(contenders, |contender| self.measure(contender));
        println!("{}:", self.title);
        for (contender, [rate, cpu, ends, memory]) in contenders.iter().zip(rounds.medians()) {
            let name = contender.map_or("sidecar".to_owned(), |other_proxy| format!("{other_proxy:?}"));
            println!("  {name}: {rate:.0}/s, {cpu:.1} µs of CPU each and {ends:.1} at the two ends, {memory:.1} MiB");
        }
        rounds.at_least("against the faster of nginx and HAProxy", 1.1, |round| {
            round[0][0] / round[1][0].max(round[2][0])
        });
        let (what, cpu) =
            rounds.spread("CPU for each against the leaner", |round| round[0][1] / round[1][1].min(round[2][1]));
        println!("  {what}: {cpu:.2}");
        let bound = if self.work == Work::Decrypt { 16.0 } else { 12.0 };
        rounds.at_most("peak resident memory, in MiB", bound, |round| round[0][3]);
    }
}

const KEPT_ALIVE: Load = Load {
    title: "inspected plain requests, kept alive",
    work: Work::Plain,
    connections: Connections::KeptAlive,
    flags: "--h1 -c 16",
    requests: 60_000,
};
const ONE_PER_REQUEST: Load = Load {
    title: "inspected plain connections, one request each",
    connections: Connections::OnePerRequest,
    requests: 10_000,
    ..KEPT_ALIVE
};
const TLS_CONNECTIONS: Load =
    Load { title: "inspected TLS connections, one request each", work: Work::Sni, requests: 2_000, ..ONE_PER_REQUEST };
const PASSED_THROUGH: Load =
    Load { title: "requests in inspected TLS, kept alive", work: Work::Sni, requests: 40_000, ..KEPT_ALIVE };
const HANDSHAKES: Load =
    Load { title: "decrypted connections, one request each", work: Work::Decrypt, requests: 1_000, ..ONE_PER_REQUEST };
const OVER_HTTP1: Load =
    Load { title: "decrypted HTTP/1.1, with a credential", work: Work::Decrypt, requests: 40_000, ..KEPT_ALIVE };
const OVER_HTTP2: Load = Load { title: "decrypted HTTP/2, with a credential", flags: "-c 4 -m 4", ..OVER_HTTP1 };

fn lab() -> (Lab, Process) {
    let lab = Lab::with_echo_on(&[]);
    lab.issue_certificate("other.test");
    lab.write("credentials/api/token", TOKEN);
    let roots = ["/etc/ssl/certs/ca-certificates.crt".into(), lab.path("root.pem")]
        .map(|path| std::fs::read_to_string(path).unwrap());
    lab.write("roots.pem", &roots.concat());
    let origin = origin(&lab);
    (lab, origin)
}

pub fn inspected() {
    for load in [ONE_PER_REQUEST, TLS_CONNECTIONS, KEPT_ALIVE, PASSED_THROUGH] {
        load.compare([None, Some(OtherProxy::Nginx), Some(OtherProxy::Haproxy)]);
    }
}

pub fn decrypted() {
    HANDSHAKES.compare([None, Some(OtherProxy::Nginx), Some(OtherProxy::Haproxy)]);
    for load in [OVER_HTTP1, OVER_HTTP2] {
        load.compare([
            None,
            Some(OtherProxy::Nginx),
            Some(OtherProxy::Haproxy),
            Some(OtherProxy::Envoy),
            Some(OtherProxy::Mitmproxy),
        ]);
    }
}

/// Measures 500 lookups a second of a cached domain name, with and without h2load keeping the proxy's thread busy.
pub fn saturated() {
    let (lab, origin) = lab();
    // The client and the server represent other machines, so they get the lowest scheduling priority.
    let deprioritize = |process: Process| {
        Run::of(std::process::Command::new(tool("chrt")).args(["--idle", "-p", "0", &process.0.id().to_string()]), "")
            .success();
        process
    };
    let _origin = deprioritize(origin);
    let flags = ["--host-record=other.test,198.51.100.20", "--local-ttl=300"];
    let _resolver = lab.dnsmasq(&lab.world, SYNTHETIC_RESOLVER, 53, &flags);
    lab.write_queries("cached", ["other.test".to_owned()].into_iter());
    let _sidecar = sidecar(&lab, Work::Decrypt, &["--upstream", SYNTHETIC_RESOLVER]);
    let rounds = Rounds::of([false, true], |is_loaded| {
        let mut load =
            is_loaded.then(|| deprioritize(Process::spawn(OVER_HTTP1.h2load(&lab, 2_000_000).stdout(Stdio::null()))));
        let latencies = lab.dnsperf("cached", "-l 3 -q 1 -Q 500 -v").latencies;
        assert!(load.as_mut().is_none_or(|load| load.0.try_wait().unwrap().is_none()), "the load ended early");
        [latencies[latencies.len() * 99 / 100] * 1e3]
    });
    let [[idle], [loaded]] = rounds.medians();
    println!("a lookup's 99th percentile: {idle:.2} ms, and {loaded:.2} ms beside a saturated proxy");
    rounds.at_most("added, in ms", 1.0, |round| round[1][0] - round[0][0]);
}
