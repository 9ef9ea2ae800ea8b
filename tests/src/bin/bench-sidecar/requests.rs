//! HTTP requests through the gateway, beside other proxies that do the same work, and what they cost a lookup.

use std::process::Stdio;

use egress_tests::lab::load::SYNTHESIZER;
use egress_tests::lab::{Lab, Process, eventually};
use egress_tests::programs::{Run, tool};

use crate::rivals::{Rival, TOKEN, Work, origin};
use crate::{Rounds, at_most};

const INSPECTING: &str = "{inspect: true, allowList: [other.test, allowed.test]}";
const DECRYPTING: &str = "{allowList: [other.test, allowed.test],
    credentials: [{name: api, hosts: [other.test], headers: {Authorization: 'Bearer {{.token}}'}}]}";

/// `None` is the sidecar.
type Contender = Option<Rival>;

struct Load {
    title: &'static str,
    work: Work,
    /// For h2load. Each has 16 requests in flight.
    flags: &'static str,
    requests: u32,
}

fn sidecar(lab: &Lab, work: Work, flags: &[&str]) -> Process {
    let mut command = lab.sidecar_command(flags);
    command.args(["--credentials-dir", "credentials", "--trust-dir", "trust", "--rules"]);
    command.arg(if work.decrypts() { DECRYPTING } else { INSPECTING }).env("SSL_CERT_FILE", "roots.pem");
    let process = Process::spawn(command.current_dir(lab.path("")));
    eventually("the sidecar is healthy", || lab.is_healthy());
    process
}

impl Load {
    fn h2load(&self, lab: &Lab, requests: u32) -> std::process::Command {
        let url = if self.work.decrypts() { "https://other.test/guarded" } else { "http://other.test/" };
        let mut command = lab.pod.command(tool("h2load"));
        command.args(self.flags.split(' ')).args(["-N", "20", "-n", &requests.to_string(), url]);
        command
    }

    /// Requests a second, microseconds of CPU for each, and MiB at the peak. Each request must get a 2xx.
    fn measure(&self, lab: &Lab, contender: Contender) -> [f64; 3] {
        lab.nft("flush ruleset");
        let process = contender.map_or_else(|| sidecar(lab, self.work, &[]), |rival| rival.start(lab, self.work));
        let (requests, before) =
            (self.requests / if contender == Some(Rival::Mitmproxy) { 40 } else { 1 }, process.cpu());
        let report = Run::of(&mut self.h2load(lab, requests), "").success();
        assert!(report.contains(&format!("status codes: {requests} 2xx")), "{contender:?}: {report}");
        let rate = report.split(" req/s").next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
        [
            rate,
            (process.cpu() - before).as_secs_f64() * 1e6 / f64::from(requests),
            process.memory_kib("VmHWM") as f64 / 1024.0,
        ]
    }

    /// The sidecar, nginx and HAProxy come first.
    fn compare<const N: usize>(&self, lab: &Lab, contenders: [Contender; N]) {
        let rounds = Rounds::of(contenders, |contender| self.measure(lab, contender));
        println!("{}:", self.title);
        for (contender, [rate, cpu, memory]) in contenders.iter().zip(rounds.medians()) {
            let name = contender.map_or("sidecar".to_owned(), |rival| format!("{rival:?}"));
            println!("  {name}: {rate:.0}/s, {cpu:.1} µs of CPU each, {memory:.1} MiB");
        }
        rounds.at_least("against the faster of nginx and HAProxy", 1.1, |it| it[0][0] / it[1][0].max(it[2][0]));
        at_most("peak resident memory, in MiB", rounds.medians()[0][2], if self.work.decrypts() { 16.0 } else { 8.0 });
    }
}

const ONE_EACH: Load = Load {
    title: "inspected connections, one request each",
    work: Work::InspectOnce,
    flags: "--h1 -c 16 -H Connection:close",
    requests: 10_000,
};
const KEPT: Load =
    Load { title: "inspected plain requests, kept alive", work: Work::Inspect, flags: "--h1 -c 16", requests: 60_000 };
const OVER_HTTP1: Load =
    Load { title: "decrypted HTTP/1.1, with a credential", work: Work::Decrypt, flags: "--h1 -c 16", requests: 40_000 };
const OVER_HTTP2: Load = Load { title: "decrypted HTTP/2, with a credential", flags: "-c 4 -m 4", ..OVER_HTTP1 };
const HANDSHAKES: Load =
    Load { title: "decrypted connections, one request each", work: Work::DecryptOnce, requests: 2_000, ..ONE_EACH };

fn lab() -> (Lab, Process) {
    let lab = Lab::with_echo_on(&[]);
    lab.certify("other.test");
    lab.write("credentials/api/token", TOKEN);
    let roots = ["/etc/ssl/certs/ca-certificates.crt".into(), lab.path("root.pem")]
        .map(|path| std::fs::read_to_string(path).unwrap());
    lab.write("roots.pem", &roots.concat());
    let origin = origin(&lab);
    (lab, origin)
}

pub fn inspected() {
    let (lab, _origin) = lab();
    for load in [ONE_EACH, KEPT] {
        load.compare(&lab, [None, Some(Rival::Nginx), Some(Rival::Haproxy)]);
    }
}

pub fn decrypted() {
    let (lab, _origin) = lab();
    HANDSHAKES.compare(&lab, [None, Some(Rival::Nginx), Some(Rival::Haproxy)]);
    for load in [OVER_HTTP1, OVER_HTTP2] {
        load.compare(
            &lab,
            [None, Some(Rival::Nginx), Some(Rival::Haproxy), Some(Rival::Envoy), Some(Rival::Mitmproxy)],
        );
    }
}

/// Lookups of a cached name, 500 a second, with and without h2load keeping the gateway's thread busy.
pub fn saturated() {
    let (lab, origin) = lab();
    // The client and the server stand for other machines, so they give way to all else.
    let give_way = |process: Process| {
        Run::of(std::process::Command::new(tool("chrt")).args(["--idle", "-p", "0", &process.0.id().to_string()]), "")
            .success();
        process
    };
    let _origin = give_way(origin);
    let flags = ["--host-record=other.test,198.51.100.20", "--local-ttl=300"];
    let _upstream = lab.dnsmasq(&lab.world, SYNTHESIZER, 53, &flags);
    lab.queries("cached", ["other.test".to_owned()].into_iter());
    let _sidecar = sidecar(&lab, Work::Decrypt, &["--upstream", SYNTHESIZER]);
    let rounds = Rounds::of([false, true], |is_loaded| {
        let mut load =
            is_loaded.then(|| give_way(Process::spawn(OVER_HTTP1.h2load(&lab, 2_000_000).stdout(Stdio::null()))));
        let latencies = lab.dnsperf("cached", "-l 3 -q 1 -Q 500 -v").latencies;
        assert!(load.as_mut().is_none_or(|load| load.0.try_wait().unwrap().is_none()), "the load ended early");
        [latencies[latencies.len() * 99 / 100] * 1e3]
    });
    let [[idle], [loaded]] = rounds.medians();
    println!("a lookup's 99th percentile: {idle:.2} ms, and {loaded:.2} ms beside a saturated gateway");
    rounds.at_most("added, in ms", 1.0, |it| it[1][0] - it[0][0]);
}
