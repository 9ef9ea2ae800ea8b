//! Tests that in every layout, no workload starts before its NetworkPolicy is enforced.

use egress_tests::cluster::{Cluster, Enforcer, eventually};
use egress_tests::recipes::block;
use serde_json::{Value, json};

use crate::sandbox::{
    BLOCKED, EXAMPLE_POLICY, Pod, audit, deployment, inject, job, output_of, pods_of, run_guide_block,
};
use crate::sandbox::{kill, set_up, start_server, status};

const ALLOW: &str = "egress: [{action: allow, target: allowed.example, ports: [443]}]";
const GATED: [&str; 4] = ["tier", "resolver", "proxy", "sidecar"];

/// The port of the forbidden connection that a Job attempts.
fn forbidden_port(name: &str) -> u16 {
    if name == "sidecar" { 8000 } else { 80 }
}

/// A Job whose first action is a forbidden connection that only the CNI can stop. It then fetches an allowed page.
fn probing_job(cluster: &Cluster, name: &str, pods: u32) -> Value {
    let host = match name {
        "sidecar" => cluster.get(&["service", "control"])["spec"]["clusterIP"].as_str().unwrap().to_owned(),
        _ => BLOCKED.to_owned(),
    };
    let attempt = format!("curl -s --connect-timeout 10 --noproxy '*' -o /dev/null {host}:{}", forbidden_port(name));
    let report = "case $? in 0) echo open ;; 7) echo closed ;; 28) echo unanswered ;; *) echo failed ;; esac";
    let allowed = if ["tier", "labelled"].contains(&name) { "" } else { "curl -sS -m 10 https://allowed.example/" };
    job(name, pods, &format!("{attempt}; {report}; {allowed}"))
}

/// Starts a Job of each kind that has a gate, each together with its policy and its gateway.
fn start_gated_jobs(cluster: &Cluster, pods: u32) {
    cluster.write("job.yaml", probing_job(cluster, "tier", pods).to_string());
    run_guide_block(cluster, "start-gate", "Give a workload a tier");
    for (name, keys) in [
        ("resolver", "layout: gateway, gateway: {address: 10.43.0.200, replicas: 1},"),
        ("proxy", "layout: gateway, gateway: {replicas: 1},"),
        ("sidecar", ""),
    ] {
        cluster.write(&format!("{name}.yaml"), format!("{{{keys} {ALLOW}}}"));
        inject(cluster, &format!("--policy {name}.yaml"), &probing_job(cluster, name, pods));
    }
}

fn assert_forbidden_connections_were_blocked(cluster: &Cluster, pods: usize) {
    for name in GATED {
        let page = if name == "tier" { "" } else { "hello from allowed.example key=None\n" };
        let mut output = output_of(cluster, name);
        // An unanswered connection counts as blocked only if the enforcer has recorded that it dropped the packets.
        let was_dropped =
            |pod: &Value| cluster.has_dropped(pod["status"]["podIP"].as_str().unwrap(), forbidden_port(name));
        if output.contains("unanswered") && pods_of(cluster, name).iter().all(was_dropped) {
            output = output.replace("unanswered", "closed");
        }
        assert_eq!(output, format!("closed\n{page}").repeat(pods), "{name}");
    }
}

fn has_started(pod: &Value) -> bool {
    let state = &pod["status"]["containerStatuses"][0]["state"];
    state["running"].is_object() || state["terminated"].is_object()
}

fn gate_log(cluster: &Cluster, name: &str) -> String {
    let Some(pod) = pods_of(cluster, name).pop() else { return String::new() };
    cluster.shell(&format!("POD={}\n{}", pod["metadata"]["name"], block("start-gate", "Ask the gate"))).stdout
}

#[test]
#[ignore = "needs a cluster"]
fn no_new_pod_can_make_a_forbidden_connection_when_it_starts() {
    let cluster = Cluster::start();
    set_up(&cluster);
    start_gated_jobs(&cluster, 4);
    assert_forbidden_connections_were_blocked(&cluster, 4);
    assert!(Pod::control(&cluster).reaches(&format!("{BLOCKED}:80")));
}

fn assert_gates_wait_for(late: Enforcer) {
    let cluster = Cluster::with_stand_in(Enforcer::default());
    set_up(&cluster);
    cluster.set_enforcer(late);
    let mut labelled = probing_job(&cluster, "labelled", 1);
    labelled["spec"]["template"]["metadata"]["labels"]["egress-tier"] = json!("isolated");
    cluster.kubectl(&["apply", "-n", "sandbox", "-f", "-"], &labelled.to_string()).success();
    assert_eq!(
        output_of(&cluster, "labelled"),
        "open\n",
        "a pod with no gate should get out before the late CNI restricts it"
    );

    start_gated_jobs(&cluster, 1);
    for name in ["tier", "resolver", "proxy"] {
        eventually("the gate sees its canary answer", || gate_log(&cluster, name).contains("the canary still answers"));
    }
    // The sidecar lets its workload start after 30 s, which the next test covers.
    assert!(["tier", "resolver", "proxy"].iter().all(|name| !pods_of(&cluster, name).iter().any(has_started)));
    assert!(status(&cluster, "resolver").1.contains(&"client starting start-gate".to_owned()));

    cluster.set_enforcer(Enforcer { late_seconds: 0, ..late });
    assert_forbidden_connections_were_blocked(&cluster, 1);
    let gate = &pods_of(&cluster, "tier")[0]["status"]["initContainerStatuses"][0]["state"]["terminated"];
    assert!(gate["message"].as_str().unwrap().contains("the NetworkPolicy blocks the canary 10.43.0.1:443"), "{gate}");
}

#[test]
#[ignore = "needs a cluster"]
fn gates_wait_for_a_late_cni_that_rejects() {
    assert_gates_wait_for(Enforcer { late_seconds: 3600, ..Enforcer::default() });
}

#[test]
#[ignore = "needs a cluster"]
fn gates_wait_for_a_late_cni_that_drops() {
    assert_gates_wait_for(Enforcer { late_seconds: 3600, drops: true, ..Enforcer::default() });
}

#[test]
#[ignore = "needs a cluster"]
fn canary_that_always_answers_keeps_a_tier_pod_waiting_and_a_sidecars_pod_ranges_blocked() {
    let leaves_node_open = Enforcer { leaves_node_open: true, ..Enforcer::default() };
    let cluster = Cluster::with_stand_in(leaves_node_open);
    set_up(&cluster);
    start_server(&cluster, "inference", "vllm");
    cluster.write("policy.json", EXAMPLE_POLICY);
    inject(&cluster, "--tier isolated", &probing_job(&cluster, "tier", 1));
    inject(&cluster, "--policy policy.json", &deployment("agent", 1));
    let pod = Pod::of(&cluster, "agent");
    pod.assert_fetches(&["https://pypi.org/"], &["https://upload.pypi.org/"]);
    assert_eq!([&pod, &Pod::control(&cluster)].map(|pod| pod.reaches("vllm.inference:8000")), [false, true]);
    assert!(pod.fetch("http://localhost:18080/status").unwrap().contains("the canary still answers"));
    assert_eq!(status(&cluster, ""), (1, vec!["sidecar current start-gate".to_owned()]));
    let why = cluster.shell(&format!("egress-compile why -n sandbox {} vllm.inference:8000", pod.name));
    assert!(why.code == 1 && why.stdout.contains("start gate"), "{why}");
    assert!(
        !has_started(&pods_of(&cluster, "tier")[0]) && gate_log(&cluster, "tier").contains("the canary still answers")
    );

    cluster.set_enforcer(Enforcer::default());
    pod.wait_until_it_reaches("the sidecar's gate opens", "vllm.inference:8000");
    assert_eq!(output_of(&cluster, "tier"), "closed\n");

    // The canary answers again, so if a restart closed the gate, the gate would stay closed.
    cluster.set_enforcer(leaves_node_open);
    kill(&cluster, &pods_of(&cluster, "agent")[0]["status"]["initContainerStatuses"][0]);
    eventually("the sidecar has restarted", || {
        let sidecar = &pods_of(&cluster, "agent")[0]["status"]["initContainerStatuses"][0];
        sidecar["restartCount"] == 1 && sidecar["started"] == true
    });
    assert!(pod.reaches("vllm.inference:8000"));
    assert_eq!(status(&cluster, ""), (0, vec!["sidecar current".to_owned()]));

    let mut labelled = deployment("labelled", 1);
    labelled["spec"]["template"]["metadata"]["labels"]["egress-tier"] = json!("isolated");
    cluster.kubectl(&["apply", "-n", "sandbox", "-f", "-"], &labelled.to_string()).success();
    eventually("audit finds the pod that was labelled by hand", || audit(&cluster) == ["no-start-gate"]);
}
