//! Tests the start gate with real packets, with each part failing in turn. `cluster/start_gate.rs` tests it under a
//! kubelet.

use egress_tests::lab::{Lab, Namespace, POD, Process, Reach, eventually};
use egress_tests::programs::{Run, built, objects};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::gateway::{GATEWAY_LABELS, SERVICE, WORKLOAD, WORKLOAD_LABELS, deploy, gateway_objects};

const CANARY: &str = "10.43.0.1:443";
const LABELS: [(&str, &str); 2] = [("egress-policy", "agent"), ("egress-sidecar", "agent")];
const VLLM: &str = "10.42.1.5:8000";

/// Runs the gate for two seconds at most.
fn gate(pod: &Namespace, flags: &[&str]) -> Run {
    Run::of(
        pod.command(built("egress-sidecar"))
            .args(["gate", "--termination-log=/dev/null", "--fail-after=2"])
            .args(flags),
        "",
    )
}

/// Asserts that the gate opens. The run is repeated, because on a busy machine one can take longer than [`gate`]
/// allows.
#[track_caller]
fn assert_opens(pod: &Namespace, flags: &[&str]) {
    eventually("the gate opens", || gate(pod, flags).code == 0);
}

/// Asserts that the gate stays closed, and repeats the run until the gate has had the time to report its reason.
#[track_caller]
fn assert_waits(pod: &Namespace, flags: &[&str], reason: &str) {
    eventually(&format!("the gate reports `{reason}`"), || {
        let run = gate(pod, flags);
        assert_eq!(run.code, 1, "{run}");
        run.stderr.contains(reason)
    });
}

/// Starts a gate with no time limit, waits until it reports this reason, and stops it. It must then fail.
#[track_caller]
fn assert_waits_until_stopped(lab: &Lab, reason: &str) {
    let (message, mut command) = (lab.write("message", ""), lab.pod.command(built("egress-sidecar")));
    let mut process = Process::spawn(command.args(["gate", "--canary", CANARY, "--termination-log", &message]));
    eventually(&format!("the gate reports `{reason}`"), || std::fs::read_to_string(&message).unwrap().contains(reason));
    process.signal(Signal::SIGTERM);
    assert_eq!(process.0.wait().unwrap().code(), Some(1));
}

#[test]
fn gate_opens_only_when_the_canary_is_blocked_and_dns_answers() {
    let (lab, flags) = (Lab::default(), ["--canary", CANARY]);
    assert_waits(&lab.pod, &flags, "the canary still answers");

    let wrong_dns = lab.write("profile.yaml", "dns: {labels: {app: wrong}}");
    lab.apply_network_policies(&objects(&["--profile", &wrong_dns], "name: agent"), &LABELS);
    assert_eq!(lab.reach(CANARY), Reach::Refused);
    assert_waits_until_stopped(&lab, "DNS does not answer");

    lab.apply_network_policies(&objects(&[], "name: agent"), &LABELS);
    assert_opens(&lab.pod, &flags);
    assert_waits(&lab.pod, &["--canary", "absent.test:443"], "does not resolve");
}

#[test]
fn gate_that_is_stopped_fails_and_leaves_its_reason_in_the_termination_log() {
    assert_waits_until_stopped(&Lab::default(), "still answers");
}

#[test]
fn gate_stays_closed_if_the_gateway_is_down_or_has_no_canary() {
    let (lab, objects) = (Lab::default(), gateway_objects("[{action: allow, target: allowed.test}]", 1));
    let (mut gateway, workload) = deploy(&lab, &objects, &[]);
    let flags = ["--gateway", &format!("{SERVICE}:3128")];
    assert_opens(&workload, &flags);

    let unenforced: Vec<Value> = objects
        .iter()
        .filter(|object| object["metadata"]["name"] != "egress-agent" || object["kind"] == "Service")
        .cloned()
        .collect();
    lab.apply(&unenforced, &[(POD, GATEWAY_LABELS), (WORKLOAD, WORKLOAD_LABELS)]);
    assert_waits(&workload, &flags, "the canary still answers");

    gateway.stop(Signal::SIGKILL);
    assert_waits(&workload, &flags, "does not answer");
    let _without_canary = lab.restart(&["--mode", "gateway"]);
    assert_waits(&workload, &flags, "has no canary");
}

#[test]
fn sidecar_blocks_other_pods_and_delays_the_workload_until_the_canary_is_blocked() {
    let lab = Lab::default();
    let profile = lab.write("profile.yaml", &format!("{{preset: k3s, startGate: {{canary: '{CANARY}'}}}}"));
    let objects = objects(&["--profile", &profile], "{name: agent, allowList: ['203.0.113.1:443']}");
    let policy = lab.write("policy.json", objects[2]["data"]["policy.json"].as_str().unwrap());
    let mut first = Process::spawn(&mut lab.sidecar_command(&["--policy-file", &policy]));
    let revision =
        || serde_json::from_str::<Value>(&lab.run("curl -s localhost:18080/revision").stdout).unwrap_or_default();
    eventually("the sidecar waits", || revision()["errors"] == json!(["starting", "start-gate"]));
    lab.assert_reach(Reach::Refused, &[VLLM, CANARY]);
    lab.assert_reach(Reach::Open, &["203.0.113.1:443"]);
    assert!(!lab.is_healthy());

    lab.apply_network_policies(&objects, &LABELS);
    eventually("the workload may start", || lab.is_healthy());
    assert_eq!((lab.reach(VLLM), revision()["errors"].clone()), (Reach::Open, json!([])));
    let digest = lab.run("openssl dgst -sha256 -r policy.json").success();
    assert_eq!(revision()["revision"], format!("sha256:{}", &digest[..64]));

    lab.apply_network_policies(&[], &LABELS);
    first.signal(Signal::SIGKILL);
    first.0.wait().unwrap();
    let sidecar = lab.restart(&["--token-file", &lab.write("token", "secret")]);
    lab.assert_reach(Reach::Open, &[VLLM]);
    sidecar.expect_audit(json!({"decision": "delegated", "address": "10.42.1.5", "reason": "delegated-to-cni"}));
    assert_eq!(["GET /revision", "GET /status"].map(|request| sidecar.api(request, "").status), [200, 401]);
}
