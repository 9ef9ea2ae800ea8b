//! Requests that get a credential between two TLS connections, beside nginx and HAProxy adding the same header.

use egress_tests::lab::{Lab, Process, eventually};
use egress_tests::programs::tool;

use crate::rivals::{Rival, h2load, origin};
use crate::{alternate, at_least, at_most};

const REQUESTS: u32 = 60_000;
const POLICY: &str = "{allowList: [other.test], credentials: [{name: api, hosts: [other.test], headers: {Authorization: 'Bearer {{.token}}'}}]}";

/// Each on one thread. `None` is the sidecar.
const CONTENDERS: [Option<Rival>; 3] = [None, Some(Rival::Nginx), Some(Rival::Haproxy)];

fn sidecar(lab: &Lab) -> Process {
    let flags =
        ["--credentials-dir", "credentials", "--trust-dir", "trust", "--mitmproxy-upstream-extra-ca", "root.pem"];
    let mut command = lab.sidecar_command(&flags);
    let process = Process::spawn(command.args(["--rules", POLICY]).current_dir(lab.path("")));
    eventually("the sidecar is healthy", || lab.is_healthy());
    process
}

pub fn run() {
    let lab = Lab::with_echo_on(&[]);
    lab.certify("other.test");
    lab.write("credentials/api/token", crate::rivals::TOKEN);
    let _origin = origin(&lab);
    for (version, flags) in [("HTTP/1.1", "--h1 -c 16"), ("HTTP/2", "-c 4 -m 4")] {
        let figures = alternate(CONTENDERS, |contender| {
            lab.nft("flush ruleset");
            let process = contender.map_or_else(|| sidecar(&lab), |rival| rival.decrypting(&lab));
            let rate = h2load(lab.pod.command(tool("h2load")), flags, REQUESTS, "https://other.test/guarded");
            [rate, process.cpu().as_secs_f64() * 1e6 / f64::from(REQUESTS), process.memory_kib("VmHWM") as f64 / 1024.0]
        });
        println!("decrypted {version}, with a credential, 16 in flight:");
        for (name, [rate, cpu, memory]) in ["sidecar", "nginx", "HAProxy"].iter().zip(figures) {
            println!("  {name}: {rate:.0} requests/s, {cpu:.1} µs of CPU each, {memory:.1} MiB");
        }
        at_least("against the faster of the two", figures[0][0] / figures[1][0].max(figures[2][0]), 1.1);
        at_most("peak resident memory, in MiB", figures[0][2], 16.0);
    }
}
