//! Runs the Jobs that `verify` prints in the lab, one after another, with the stand-in CNI enforcing and not enforcing.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Process, cni, eventually};
use egress_tests::programs::{Run, built, objects};
use serde_json::Value;

const POLICY: &str = "
name: agent
egress:
  - {action: allow, target: allowed.test, ports: [443]}
  - {action: allow, target: 203.0.113.0/28, ports: [8000]}
tests:
  - {to: allowed.test, expect: allow}
  - {to: '203.0.113.1:8000', expect: allow}
  - {to: 'allowed.test:22', expect: deny}
  - {to: blocked.test, expect: deny}
  - {to: '10.42.1.7:6379', expect: deny}
";
const SERVICE: &str = "egress-agent--verify-listener.sandbox.svc.cluster.local";

#[derive(Clone, Copy, PartialEq)]
enum Cni {
    Enforces,
    Ignores,
}

/// The objects of one verification, in a lab of their own.
struct Cluster {
    lab: Lab,
    objects: Vec<Value>,
    cni: Cni,
}

impl Cluster {
    fn new(profile: &str, cni: Cni) -> Self {
        let lab = Lab::default();
        lab.resolver.set(SERVICE, vec![address(SERVICE, 30, cni::VERIFY_LISTENER)]);
        let objects = objects(&["verify", "-n", "sandbox", "--profile", &lab.write("profile.yaml", profile)], POLICY);
        Self { lab, objects, cni }
    }

    fn template(&self, role: &str) -> &Value {
        let mut templates = self.objects.iter().map(|object| &object["spec"]["template"]);
        templates.find(|template| template["metadata"]["labels"]["egress-probe"] == role).unwrap()
    }

    /// Returns the Job's own arguments, except that it waits for two seconds instead of two minutes.
    fn arguments(&self, role: &str) -> Vec<&str> {
        let arguments = self.template(role)["spec"]["containers"][0]["args"].as_array().unwrap().iter();
        let is_shortened = |word: &str| role != "listener" && word.starts_with("--seconds=");
        arguments
            .map(|word| word.as_str().unwrap())
            .map(|word| if is_shortened(word) { "--seconds=2" } else { word })
            .collect()
    }

    fn listen(&self) -> Process {
        let mut command = self.lab.world.command(built("egress-sidecar"));
        let listener = Process::spawn(command.args(self.arguments("listener")).stdout(Stdio::null()));
        eventually("the listener is up", || self.lab.world.connect(&format!("{}:18182", cni::VERIFY_LISTENER)).is_ok());
        listener
    }

    fn run(&self, role: &str) -> Run {
        let template = self.template(role);
        if self.cni == Cni::Enforces {
            let labels = template["metadata"]["labels"].as_object().unwrap().iter();
            let labels: Vec<_> = labels.map(|(key, value)| (key.as_str(), value.as_str().unwrap())).collect();
            self.lab.apply_network_policies(&self.objects, &labels);
        }
        let mounted = &template["spec"]["volumes"][0]["configMap"]["name"];
        let map =
            self.objects.iter().find(|object| object["kind"] == "ConfigMap" && object["metadata"]["name"] == *mounted);
        let _sidecar = map.map(|map| self.lab.sidecar(map["data"]["policy.json"].as_str().unwrap(), &[]));
        let mut probe = self.lab.pod.command(built("egress-sidecar"));
        Run::of(probe.args(self.arguments(role)).env("RES_OPTIONS", "attempts:1 timeout:1"), "")
    }
}

#[track_caller]
fn assert_fails(run: &Run, line: &str) {
    let failed: Vec<&str> = run.stdout.lines().filter(|failure| failure.starts_with("FAILED")).collect();
    assert!(
        run.code == 1 && failed.first().is_some_and(|failure| failure.contains(line)),
        "expected `{line}` in {run}"
    );
}

#[test]
fn every_job_passes_where_the_cni_enforces_and_prints_a_line_for_each_check() {
    let cluster = Cluster::new("preset: k3s", Cni::Enforces);
    let _listener = cluster.listen();
    for (role, checks) in [("control", 2), ("bare", 2), ("window", 2), ("sidecar", 3 + 5)] {
        let lines = cluster.run(role).success();
        assert!(
            lines.lines().count() == checks && lines.lines().all(|line| line.starts_with("ok ")),
            "{role}: {lines}"
        );
    }
}

#[test]
fn cni_that_enforces_nothing_is_detected() {
    let cluster = Cluster::new("preset: k3s", Cni::Ignores);
    let _listener = cluster.listen();
    cluster.run("control").success();
    assert_fails(&cluster.run("bare"), ":18182 should be closed: connected");
    assert_fails(&cluster.run("sidecar"), "10.42.1.7:6379 should be closed: connected");
}

#[test]
fn blocked_dns_is_detected_and_never_counted_as_enforcement() {
    let cluster = Cluster::new("{preset: k3s, dns: {labels: {app: wrong}}}", Cni::Enforces);
    let _listener = cluster.listen();
    assert_fails(&cluster.run("bare"), "DNS does not answer");
    let run = cluster.run("sidecar");
    assert_fails(&run, "should get an answer: DNS does not answer");
    assert!(run.stdout.contains("FAILED  allowed.test:22 should be closed: DNS does not answer"), "{run}");
}

#[test]
fn absent_listener_is_never_counted_as_enforcement() {
    assert_fails(&Cluster::new("preset: k3s", Cni::Enforces).run("bare"), ":18181 should open: not connected");
}

#[test]
fn probe_reports_why_it_is_waiting_before_it_ends() {
    let cluster = Cluster::new("preset: k3s", Cni::Ignores);
    let mut command = cluster.lab.pod.command(built("egress-sidecar"));
    command.args(["probe", &format!("--wait-for={SERVICE}:18181"), "--seconds=20"]);
    let mut probe = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(probe.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    let _listener = cluster.listen();
    assert!(probe.wait().unwrap().success(), "{line}");
    assert!(line.starts_with("waiting ") && line.contains("should open: not connected"), "{line}");
}

#[test]
fn probe_with_nothing_to_check_is_a_usage_error() {
    for words in ["", "--seconds=1", "--open=a.test:53/udp", "--closed=pod:data/app=db:80", "--listen=1 --open=a.test"]
    {
        let run = Run::of(Command::new(built("egress-sidecar")).arg("probe").args(words.split_whitespace()), "");
        assert_eq!((run.code, run.stdout.as_str()), (2, ""), "{words}");
    }
}
