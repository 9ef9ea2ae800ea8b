//! An allowed client sees the same directly, passed through and decrypted, with real servers 50 ms away.
//!
//! The programs are in `tests/differential/`.

mod plan;

use std::collections::BTreeMap;
use std::process::Command;

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Process, SlowLink, eventually};
use egress_tests::programs::{Run, go_program, root, tool};
use serde_json::json;

const NODE: (&str, &str) = ("node.test", "203.0.113.11");
const GO: (&str, &str) = ("go.test", "203.0.113.12");
const NGINX: (&str, &str) = ("nginx.test", "203.0.113.13");
const GRPC: (&str, &str) = ("grpc.test", "203.0.113.14");
const VERSIONS: [&str; 2] = ["1.1", "2"];
/// nginx sends no `100 Continue` over HTTP/2, so a client that insists on it waits for ever.
const NO_CONTINUE: &str = "nginx.test HTTP/2 continued-upload";

const PASSED_THROUGH: &str = "{inspect: true, allowList: ['*.test']}";
const DECRYPTED: &str = "{allowList: ['*.test'],
    credentials: [{name: api, hosts: ['*.test'], ports: [443, 8443], headers: {X-Api-Key: '{{.token}}'}}]}";

fn source(name: &str) -> String {
    root().join("tests/differential").join(name).display().to_string()
}

struct World {
    lab: Lab,
    servers: Vec<Process>,
    _link: SlowLink,
}

impl World {
    /// With the Node server running.
    fn new() -> Self {
        let lab = Lab::with_echo_on(&[]);
        lab.certify("node.test go.test nginx.test grpc.test");
        lab.write("credentials/api/token", "s3cret-0123456789");
        std::fs::write(lab.path("content"), plan::generate().content).unwrap();
        let mut world = Self { _link: lab.slow_link(), lab, servers: Vec::new() };
        world.serve(NODE, world.lab.in_world("node").args([&source("server.mjs"), NODE.1]));
        world
    }

    fn serve(&mut self, (name, at): (&str, &str), command: &mut Command) {
        self.lab.upstream.set(name, vec![address(name, 300, at)]);
        self.servers.push(Process::spawn(command.current_dir(self.lab.path(""))));
        eventually("the server is up", || self.lab.world.connect(&format!("{at}:443")).is_ok());
    }

    fn serve_nginx(&mut self) {
        std::fs::copy(source("nginx.conf"), self.lab.path("nginx.conf")).unwrap();
        let mut nginx = self.lab.in_world("nginx");
        self.serve(NGINX, nginx.args(["-e", "nginx.log", "-c", "nginx.conf", "-p"]).arg(self.lab.path("")));
    }

    /// What a client prints, line by line.
    fn run(&self, words: &[&str]) -> Vec<String> {
        let mut command = self.lab.pod.command("timeout");
        command.arg("150").args(words).current_dir(self.lab.path(""));
        command.envs(egress_authority::trust::variables(self.lab.path("trust").to_str().unwrap()));
        // With no sidecar, Node would trust only our CA.
        command.env("NODE_EXTRA_CA_CERTS", self.lab.path("trust/bundle.crt"));
        Run::of(&mut command, "").success().lines().map(str::to_owned).collect()
    }

    /// Runs a case in each of the three ways, and returns what it gave directly, passed through and decrypted.
    fn three_ways<T>(&self, case: impl Fn() -> T) -> [T; 3] {
        let start = |policy| {
            let flags = "--policy-file policy.json --credentials-dir credentials --ca-dir ca --trust-dir trust";
            let mut command = self.lab.sidecar_command(&flags.split(' ').collect::<Vec<_>>());
            self.lab.write("policy.json", policy);
            self.lab.start(command.current_dir(self.lab.path("")).env("SSL_CERT_FILE", self.lab.path("root.pem")))
        };
        // This goes first since it writes the trust files, which have the servers' root too.
        let sidecar = start(DECRYPTED);
        let decrypted = case();
        sidecar.expect_audit(json!({"decision": "allowed", "credential": "api"}));
        drop(sidecar);
        self.lab.write("audit.log", "");
        let sidecar = start(PASSED_THROUGH);
        let passed_through = case();
        drop(sidecar);
        self.lab.nft("flush ruleset");
        [case(), passed_through, decrypted]
    }

    /// Asserts that a client prints the same in each way, and returns that.
    fn same_in_three_ways(&self, words: &[&str]) -> Vec<String> {
        let [direct, passed_through, decrypted] = self.three_ways(|| self.run(words));
        assert_eq!(passed_through, direct, "passed through");
        assert_eq!(decrypted, direct, "decrypted");
        direct
    }
}

/// Runs the plan with one client against each server in each version, but for the scenarios that it cannot run.
fn compare(world: &mut World, client: &[&str], left_out: &[&str]) {
    let mut go = world.lab.world.command(go_program("tests/differential/server.go", &world.lab.path("")));
    world.serve(GO, go.arg(GO.1));
    world.serve_nginx();
    let name = |line: &str| line.split([' ', ':']).next().unwrap().to_owned();
    let (world, scenarios) = (&*world, plan::generate().scenarios);
    let outcomes = |host: &str, version: &str| {
        let case = |line: &str| format!("{host} HTTP/{version} {}", name(line));
        let is_left_out = |line: &str| left_out.iter().chain(&[NO_CONTINUE]).any(|end| case(line).ends_with(end));
        let lines: Vec<_> =
            scenarios.iter().filter(|line| !is_left_out(line)).map(|line| format!("{line}\n")).collect();
        let plan = world.lab.write(&format!("plan-{host}-{version}"), &lines.concat());
        let mut counts = BTreeMap::<String, BTreeMap<String, usize>>::new();
        for line in world.run(&[client, &[host, version, &plan]].concat()) {
            *counts.entry(case(&line)).or_default().entry(line).or_default() += 1;
        }
        assert_eq!(counts.len(), lines.len());
        counts
    };
    let [direct, passed_through, decrypted] = world.three_ways(|| {
        std::thread::scope(|scope| {
            let runs = [NODE, GO, NGINX].map(|(host, _)| VERSIONS.map(|it| scope.spawn(move || outcomes(host, it))));
            runs.into_iter().flatten().flat_map(|run| run.join().unwrap()).collect::<BTreeMap<_, _>>()
        })
    });
    let mut faults = Vec::new();
    for (case, seen) in &direct {
        // Equal outcomes would prove nothing if the client failed without us too.
        let version = case.split([' ', '/']).nth(2).unwrap();
        let wanted = if case.ends_with(" cut") { ": failed".to_owned() } else { format!(": {version} ") };
        if !seen.keys().all(|line| line.contains(&wanted)) {
            faults.push(format!("{case}, directly: {seen:?}"));
        }
        for (way, other) in [("passed through", passed_through.get(case)), ("decrypted", decrypted.get(case))] {
            if other != Some(seen) {
                faults.push(format!("{case}, {way}: {other:?}, and directly: {seen:?}"));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn curl_sees_the_same() {
    compare(&mut World::new(), &["bash", &source("client.sh")], &["beside-unread"]);
}

#[test]
fn node_sees_the_same() {
    compare(&mut World::new(), &[tool("node").to_str().unwrap(), &source("client.mjs")], &[]);
}

#[test]
fn go_sees_the_same() {
    let mut world = World::new();
    let client = go_program("tests/differential/client.go", &world.lab.path(""));
    compare(&mut world, &[client.to_str().unwrap()], &[]);
}

#[test]
fn java_sees_the_same() {
    let mut world = World::new();
    Run::of(Command::new("javac").arg("-d").arg(world.lab.path("")).arg(source("Client.java")), "").success();
    // Java 17 cannot run these even directly: it fails, or it hangs.
    let left_out = [
        "odd-target",
        "past-the-stream-limit",
        "beside-unread",
        "refused-unsent",
        "HTTP/2 continued-upload",
        "HTTP/2 refused-midway",
    ];
    compare(&mut world, &["java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "Client"], &left_out);
}

#[test]
fn http2_client_learns_what_the_server_says_besides_its_responses() {
    let seen = World::new().same_in_three_ways(&["node", &source("frames.mjs"), NODE.0]);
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
fn grpc_sees_the_same() {
    let (mut world, python) = (World::new(), tool("python"));
    world.serve(GRPC, world.lab.in_world("python").args([&source("grpc_calls.py"), "serve", GRPC.1]));
    let seen = world.same_in_three_ways(&[python.to_str().unwrap(), &source("grpc_calls.py"), "call", GRPC.0]);
    let failures = [
        r"fail FAILED_PRECONDITION 100% wröng [_Metadatum(key='detail-bin', value=b'\x00\xff%41')]",
        "slow DEADLINE_EXCEEDED",
        "absent UNIMPLEMENTED",
    ];
    assert_eq!(seen[5..], failures);
}

#[test]
fn model_sdks_stream_the_same() {
    let seen = World::new().same_in_three_ways(&[tool("python").to_str().unwrap(), &source("sdks.py"), NODE.0]);
    let words: String = (0..300).map(|index| format!("word{index} ")).collect();
    assert_eq!(seen, ["openai", "openai", "anthropic", "anthropic"].map(|sdk| format!("{sdk} {words}")));
}

/// nginx sends `GOAWAY` after every hundred requests, and Go sends again those that it was told were not served.
#[test]
fn routine_goaway_loses_no_post_and_repeats_none() {
    let mut world = World::new();
    world.serve_nginx();
    let client = go_program("tests/differential/client.go", &world.lab.path(""));
    world.lab.write("plan", &"count POST /count 100 plain 30\n".repeat(30));
    let outcomes = world.three_ways(|| {
        world.lab.write("counted", "");
        let lines = world.run(&[client.to_str().unwrap(), "nginx.test:8443", "2", "plan"]);
        let served = lines.iter().filter(|line| line.starts_with("count: 2 200")).count();
        [served, std::fs::read(world.lab.path("counted")).unwrap().len()]
    });
    assert_eq!(outcomes, [[900; 2]; 3]);
}
