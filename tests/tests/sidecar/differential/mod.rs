//! Tests that an allowed client sees the same results directly, passed through without decryption, and decrypted. The
//! servers are real, and 50 ms away.
//!
//! The programs are in `tests/differential/`.

mod plan;

use std::collections::BTreeMap;
use std::process::Command;

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Process, Sidecar, SlowLink, eventually};
use egress_tests::programs::{Run, go_program, root, tool};
use serde_json::json;

const NODE: (&str, &str) = ("node.test", "203.0.113.11");
const GO: (&str, &str) = ("go.test", "203.0.113.12");
const NGINX: (&str, &str) = ("nginx.test", "203.0.113.13");
const GRPC: (&str, &str) = ("grpc.test", "203.0.113.14");
const VERSIONS: [&str; 2] = ["1.1", "2"];
/// nginx sends no `100 Continue` over HTTP/2, so a client that insists on it would wait forever.
const NO_CONTINUE: &str = "nginx.test HTTP/2 continued-upload";

const PASSED_THROUGH: &str = "{inspect: true, allowList: ['*.test']}";
const DECRYPTED: &str = "{allowList: ['*.test'],
    credentials: [{name: api, hosts: ['*.test'], ports: [443, 8443], headers: {X-Api-Key: '{{.token}}'}}]}";

fn source(name: &str) -> String {
    root().join("tests/differential").join(name).display().to_string()
}

/// A lab with a slow link, and the servers at its far end.
struct Testbed {
    lab: Lab,
    servers: Vec<Process>,
    _link: SlowLink,
}

impl Testbed {
    /// Creates the lab, and starts the Node server.
    fn new() -> Self {
        let lab = Lab::with_echo_on(&[]);
        lab.issue_certificate("node.test go.test nginx.test grpc.test");
        lab.write("credentials/api/token", "s3cret-0123456789");
        std::fs::write(lab.path("content"), plan::generate().content).unwrap();
        let mut testbed = Self { _link: lab.slow_link(), lab, servers: Vec::new() };
        testbed.serve(NODE, testbed.lab.in_world("node").args([&source("server.mjs"), NODE.1]));
        testbed
    }

    fn serve(&mut self, (name, at): (&str, &str), command: &mut Command) {
        self.lab.resolver.set(name, vec![address(name, 300, at)]);
        self.servers.push(Process::spawn(command.current_dir(self.lab.path(""))));
        eventually("the server is up", || self.lab.world.connect(&format!("{at}:443")).is_ok());
    }

    fn serve_nginx(&mut self) {
        std::fs::copy(source("nginx.conf"), self.lab.path("nginx.conf")).unwrap();
        let mut nginx = self.lab.in_world("nginx");
        self.serve(NGINX, nginx.args(["-e", "nginx.log", "-c", "nginx.conf", "-p"]).arg(self.lab.path("")));
    }

    /// Runs a client in the pod, and returns the lines that it prints.
    fn run(&self, words: &[&str]) -> Vec<String> {
        let mut command = self.lab.pod.command("timeout");
        command.arg("150").args(words).current_dir(self.lab.path(""));
        command.envs(egress_authority::trust::variables(self.lab.path("trust").to_str().unwrap()));
        // Without a sidecar, Node would trust only the sidecar's CA, and not the servers' root CA.
        command.env("NODE_EXTRA_CA_CERTS", self.lab.path("trust/bundle.crt"));
        Run::of(&mut command, "").success().lines().map(str::to_owned).collect()
    }

    fn start_sidecar(&self, policy: &str) -> Sidecar<'_> {
        let flags = "--policy-file policy.json --credentials-dir credentials --ca-dir ca --trust-dir trust";
        let mut command = self.lab.sidecar_command(&flags.split(' ').collect::<Vec<_>>());
        self.lab.write("policy.json", policy);
        self.lab.start(command.current_dir(self.lab.path("")).env("SSL_CERT_FILE", self.lab.path("root.pem")))
    }

    /// Runs a case three times, and returns its results when connected directly, passed through and decrypted.
    fn run_direct_and_proxied<T>(&self, case: impl Fn() -> T) -> [T; 3] {
        // The decrypted run comes first because it writes the trust files, which also contain the servers' root CA.
        let sidecar = self.start_sidecar(DECRYPTED);
        let decrypted = case();
        sidecar.expect_audit(json!({"decision": "allowed", "credential": "api"}));
        drop(sidecar);
        self.lab.write("audit.log", "");
        let sidecar = self.start_sidecar(PASSED_THROUGH);
        let passed_through = case();
        drop(sidecar);
        self.lab.nft("flush ruleset");
        [case(), passed_through, decrypted]
    }

    /// Asserts that a client prints the same lines in all three runs, and returns them.
    fn assert_same_output(&self, words: &[&str]) -> Vec<String> {
        let [direct, passed_through, decrypted] = self.run_direct_and_proxied(|| self.run(words));
        assert_eq!(passed_through, direct, "the output differs when the traffic is passed through");
        assert_eq!(decrypted, direct, "the output differs when the traffic is decrypted");
        direct
    }
}

/// Runs the scenarios with one client against each server in each HTTP version, except those in `left_out`.
fn compare(testbed: &mut Testbed, client: &[&str], left_out: &[&str]) {
    let mut go = testbed.lab.world.command(go_program("tests/differential/server.go", &testbed.lab.path("")));
    testbed.serve(GO, go.arg(GO.1));
    testbed.serve_nginx();
    let name = |line: &str| line.split([' ', ':']).next().unwrap().to_owned();
    let (testbed, scenarios) = (&*testbed, plan::generate().scenarios);
    let outcomes = |host: &str, version: &str| {
        let case = |line: &str| format!("{host} HTTP/{version} {}", name(line));
        let is_left_out = |line: &str| left_out.iter().chain(&[NO_CONTINUE]).any(|end| case(line).ends_with(end));
        let lines: Vec<_> =
            scenarios.iter().filter(|line| !is_left_out(line)).map(|line| format!("{line}\n")).collect();
        let plan = testbed.lab.write(&format!("plan-{host}-{version}"), &lines.concat());
        let mut counts = BTreeMap::<String, BTreeMap<String, usize>>::new();
        for line in testbed.run(&[client, &[host, version, &plan]].concat()) {
            *counts.entry(case(&line)).or_default().entry(line).or_default() += 1;
        }
        assert_eq!(counts.len(), lines.len());
        counts
    };
    let [direct, passed_through, decrypted] = testbed.run_direct_and_proxied(|| {
        std::thread::scope(|scope| {
            let runs =
                [NODE, GO, NGINX].map(|(host, _)| VERSIONS.map(|version| scope.spawn(move || outcomes(host, version))));
            runs.into_iter().flatten().flat_map(|run| run.join().unwrap()).collect::<BTreeMap<_, _>>()
        })
    });
    let mut differences = Vec::new();
    for (case, seen) in &direct {
        // Equal outcomes would prove nothing if the client also failed without the sidecar.
        let version = case.split([' ', '/']).nth(2).unwrap();
        let wanted = if case.ends_with(" cut") { ": failed".to_owned() } else { format!(": {version} ") };
        if !seen.keys().all(|line| line.contains(&wanted)) {
            differences.push(format!("{case}, directly: {seen:?}"));
        }
        for (way, other) in [("passed through", passed_through.get(case)), ("decrypted", decrypted.get(case))] {
            if other != Some(seen) {
                differences.push(format!("{case}, {way}: {other:?}, and directly: {seen:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn curl_gets_the_same_results_with_and_without_the_sidecar() {
    // Go's server resets the stream right after an early response. curl 7.88 sometimes loses that response's body,
    // even when it is connected directly.
    let left_out = ["beside-unread", "go.test HTTP/2 refused-midway"];
    compare(&mut Testbed::new(), &["bash", &source("client.sh")], &left_out);
}

#[test]
fn node_gets_the_same_results_with_and_without_the_sidecar() {
    compare(&mut Testbed::new(), &[tool("node").to_str().unwrap(), &source("client.mjs")], &[]);
}

#[test]
fn go_gets_the_same_results_with_and_without_the_sidecar() {
    let mut testbed = Testbed::new();
    let client = go_program("tests/differential/client.go", &testbed.lab.path(""));
    compare(&mut testbed, &[client.to_str().unwrap()], &[]);
}

#[test]
fn java_gets_the_same_results_with_and_without_the_sidecar() {
    let mut testbed = Testbed::new();
    Run::of(Command::new("javac").arg("-d").arg(testbed.lab.path("")).arg(source("Client.java")), "").success();
    // Java 17 fails or hangs in these scenarios even when it is connected directly.
    let left_out = [
        "odd-target",
        "past-the-stream-limit",
        "beside-unread",
        "refused-unsent",
        "HTTP/2 continued-upload",
        "HTTP/2 refused-midway",
    ];
    compare(&mut testbed, &["java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "Client"], &left_out);
}

#[test]
fn http2_client_receives_the_servers_settings_resets_and_other_frames() {
    let seen = Testbed::new().assert_same_output(&["node", &source("frames.mjs"), NODE.0]);
    let wanted = [
        "stream limit 100",
        "ping 12345678",
        r#"target /raw/`<>?q=stars:>100&r="a""#,
        "small window 10000",
        "early 103 </a.css>; rel=preload",
        "trailer 1",
        "reset 7",
        "reset 2",
        "new stream limit 108",
        "goaway 0 13",
        "served 7",
    ];
    assert_eq!(seen, wanted);
}

#[test]
fn client_that_ends_its_upload_at_an_error_status_receives_the_rest_of_the_response() {
    let testbed = Testbed::new();
    let _sidecar = testbed.start_sidecar(DECRYPTED);
    assert_eq!(
        testbed.run(&["node", &source("short_upload.mjs"), NODE.0, "/refuse-in-parts"]),
        ["413 too large ended"]
    );
}

#[test]
fn upload_that_ends_early_is_reset_if_the_server_waits_for_the_rest() {
    let testbed = Testbed::new();
    let client = ["node", &source("short_upload.mjs"), NODE.0, "/refuse-and-drain"];
    assert_eq!(testbed.run_direct_and_proxied(|| testbed.run(&client)), [["413 too reset 1"]; 3]);
}

#[test]
fn grpc_gets_the_same_results_with_and_without_the_sidecar() {
    let (mut testbed, python) = (Testbed::new(), tool("python"));
    testbed.serve(GRPC, testbed.lab.in_world("python").args([&source("grpc_calls.py"), "serve", GRPC.1]));
    let seen = testbed.assert_same_output(&[python.to_str().unwrap(), &source("grpc_calls.py"), "call", GRPC.0]);
    let failures = [
        r"fail FAILED_PRECONDITION 100% wröng [_Metadatum(key='detail-bin', value=b'\x00\xff%41')]",
        "slow DEADLINE_EXCEEDED",
        "absent UNIMPLEMENTED",
    ];
    assert_eq!(seen[5..], failures);
}

#[test]
fn model_sdks_stream_the_same_text_with_and_without_the_sidecar() {
    let seen = Testbed::new().assert_same_output(&[tool("python").to_str().unwrap(), &source("sdks.py"), NODE.0]);
    let words: String = (0..300).map(|index| format!("word{index} ")).collect();
    assert_eq!(seen, ["openai", "openai", "anthropic", "anthropic"].map(|sdk| format!("{sdk} {words}")));
}

/// nginx sends `GOAWAY` after every hundred requests, and Go repeats the requests that `GOAWAY` reports as not served.
#[test]
fn routine_goaway_loses_no_post_and_repeats_none() {
    let mut testbed = Testbed::new();
    testbed.serve_nginx();
    let client = go_program("tests/differential/client.go", &testbed.lab.path(""));
    testbed.lab.write("plan", &"count POST /count 100 plain 30\n".repeat(30));
    let outcomes = testbed.run_direct_and_proxied(|| {
        testbed.lab.write("counted", "");
        let lines = testbed.run(&[client.to_str().unwrap(), "nginx.test:8443", "2", "plan"]);
        let served = lines.iter().filter(|line| line.starts_with("count: 2 200")).count();
        [served, std::fs::read(testbed.lab.path("counted")).unwrap().len()]
    });
    assert_eq!(outcomes, [[900; 2]; 3]);
}
