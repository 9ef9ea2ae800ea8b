//! Compares decrypted and direct traffic: transfers with a distant server, and the latency of events among many open
//! streams.

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Process, Sidecar, eventually};
use egress_tests::programs::{Run, go_program};

use crate::Rounds;

const POLICY: &str =
    "{allowList: ['*.test'], credentials: [{name: api, hosts: ['*.test'], headers: {X-Api-Key: '{{.token}}'}}]}";

struct Testbed {
    lab: Lab,
    program: String,
    _server: Process,
}

impl Testbed {
    fn new() -> Self {
        let lab = Lab::with_echo_on(&[]);
        lab.issue_certificate("remote.test other.test");
        lab.resolver.set("remote.test", vec![address("remote.test", 300, "203.0.113.10")]);
        lab.write("credentials/api/token", "s3cret-0123456789");
        let program = go_program("tests/clients/transfers.go", &lab.path("")).display().to_string();
        let server = Process::spawn(lab.world.command(&program).arg("serve").current_dir(lab.path("")));
        eventually("the server is up", || lab.world.connect("127.0.0.1:443").is_ok());
        Self { lab, program, _server: server }
    }

    fn sidecar(&self) -> Sidecar<'_> {
        let flags = "--policy-file policy.json --credentials-dir credentials --ca-dir ca --trust-dir trust";
        let mut command = self.lab.sidecar_command(&flags.split(' ').collect::<Vec<_>>());
        self.lab.write("policy.json", POLICY);
        self.lab.start(command.current_dir(self.lab.path("")).env("SSL_CERT_FILE", self.lab.path("root.pem")))
    }

    /// Returns the figure that the client prints, through a new sidecar or with none.
    fn measure(&self, is_decrypted: bool, words: &str) -> [f64; 1] {
        let sidecar = is_decrypted.then(|| self.sidecar());
        let mut client = self.lab.pod.command(&self.program);
        let roots = if is_decrypted { "trust/ca.crt" } else { "root.pem" };
        let printed = Run::of(client.args(words.split(' ')).env("SSL_CERT_FILE", self.lab.path(roots)), "").success();
        drop(sidecar);
        self.lab.nft("flush ruleset");
        [printed.trim().parse().unwrap()]
    }
}

pub fn transfers() {
    let testbed = Testbed::new();
    let _link = testbed.lab.slow_link();
    for (what, words) in [
        ("download over HTTP/1.1", "download 1.1 0"),
        ("download over HTTP/2", "download 2 0"),
        ("download over HTTP/2, beside 20 other connections and 4 unread streams", "download 2 20"),
        ("upload over HTTP/1.1", "upload 1.1 0"),
        ("upload over HTTP/2", "upload 2 0"),
    ] {
        let rounds = Rounds::of([false, true], |is_decrypted| testbed.measure(is_decrypted, words));
        let [[direct], [decrypted]] = rounds.medians();
        println!("{what}, 50 ms away at 400 Mbit/s: {direct:.1} MB/s directly, {decrypted:.1} MB/s decrypted");
        rounds.at_least("against direct", 0.9, |[[direct], [decrypted]]| decrypted / direct);
    }
}

pub fn events() {
    let testbed = Testbed::new();
    for version in ["1.1", "2"] {
        let rounds =
            Rounds::of([false, true], |is_decrypted| testbed.measure(is_decrypted, &format!("events {version} 500")));
        let [[direct], [decrypted]] = rounds.medians();
        println!(
            "99th percentile of an event, among 500 streams of HTTP/{version}: {direct:.2} ms directly, {decrypted:.2} ms decrypted"
        );
        rounds.at_most("added, in ms", 1.0, |[[direct], [decrypted]]| decrypted - direct);
    }
}
