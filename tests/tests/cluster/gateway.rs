//! Follows the guide to the gateway layout, and tests what happens to the client pods while the gateway changes.

use std::thread;

use egress_tests::cluster::{Cluster, Enforcer, eventually};
use egress_tests::recipes::block;

use crate::sandbox::{BLOCKED, Pod, audit, deployment, run_guide_block, start_server, status};

/// A script that fetches a page ten times a second until the file `/tmp/done` exists, and prints each failure. A
/// connection that stalls because its first packet was dropped shows in the kernel's count of retransmitted SYNs.
const LOAD: &str = r#"
repeated_syns() { awk '/^TcpExt/ { if (n) print $n; for (i = 1; i <= NF; i++) if ($i == "TCPSynRetrans") n = i }' /proc/net/netstat; }
before=$(repeated_syns)
for attempt in $(seq 2000); do
  [ ! -e /tmp/done ] || break
  curl -sS -m 20 -o /dev/null https://pypi.org/load 2>&1
  sleep 0.1
done
echo "$(($(repeated_syns) - ${before:?})) SYNs repeated"
"#;

fn follow_guide(cluster: &Cluster) {
    start_server(cluster, "default", "control");
    run_guide_block(cluster, "layouts", "Record the cluster's facts");
    cluster.shell("kubectl create namespace sandbox").success();
    cluster.shell("kubectl label namespace sandbox pod-security.kubernetes.io/enforce=baseline").success();
    cluster.write("policy.yaml", block("layouts", "policy.yaml"));
    cluster.write("deployment.yaml", deployment("agent", 1).to_string());
    run_guide_block(cluster, "layouts", "Apply the gateway and the workload");
}

/// Restarts the gateways while a client pod fetches pages, and asserts that no request fails or stalls.
fn assert_restart_disturbs_no_client(cluster: &Cluster, pod: &Pod<'_>) {
    let fetched = || cluster.requests().iter().filter(|request| request["path"] == "/load").count();
    let load = thread::scope(|scope| {
        let (before, load) = (fetched(), scope.spawn(|| pod.run(&["bash", "-c", LOAD])));
        eventually("the load has begun", || fetched() > before);
        let restart = cluster.shell(
            "old=$(kubectl get pods -n sandbox -l egress-gateway -o name)
             kubectl rollout restart -n sandbox deployment/egress-agent
             kubectl wait -n sandbox --for=delete --timeout=2m $old",
        );
        let after = fetched();
        eventually("the new gateways serve", || fetched() > after + 5);
        pod.run(&["touch", "/tmp/done"]).success();
        restart.success();
        load.join().unwrap()
    });
    assert_eq!(load.success(), "0 SYNs repeated\n");
}

#[test]
#[ignore = "needs a cluster"]
fn guide_protects_a_pod_through_a_change_a_restart_and_a_switch_of_layout() {
    let cluster = Cluster::start();
    follow_guide(&cluster);
    let pod = Pod::of(&cluster, "agent");
    let blocked = ["https://blocked.example/", &format!("http://{BLOCKED}/"), "http://203.0.113.101/"];
    pod.assert_fetches(&["https://pypi.org/", "https://github.com/"], &blocked);
    assert_eq!(
        pod.run(&["bash", "-c", "exec 3<>/dev/tcp/github.com/22; echo ssh >&3; head -1 <&3"]).success(),
        "ssh\n"
    );
    assert_eq!(audit(&cluster), [""; 0]);
    assert_restart_disturbs_no_client(&cluster, &pod);

    cluster.write("policy.yaml", block("layouts", "policy.yaml").replace("*.pypi.org", "allowed.example"));
    cluster.shell("egress-compile --profile profile.yaml policy.yaml | kubectl apply -f -").success();
    let current = ["gateway current", "gateway current", "client current"].map(str::to_owned);
    assert_eq!(status(&cluster, "--wait --timeout 30s"), (0, current.to_vec()));
    pod.assert_fetches(&["https://allowed.example/"], &["https://pypi.org/"]);

    cluster.write("policy.yaml", "{name: agent, namespace: sandbox, allowList: [pypi.org]}");
    cluster
        .shell("kubectl label --overwrite namespace sandbox pod-security.kubernetes.io/enforce=privileged")
        .success();
    run_guide_block(&cluster, "layouts", "Apply the gateway and the workload");
    Pod::of(&cluster, "agent").assert_fetches(&["https://pypi.org/"], &["https://allowed.example/"]);
    eventually("audit finds only the gateway", || audit(&cluster) == ["gateway-left-behind"]);
    run_guide_block(&cluster, "layouts", "Remove a gateway");
    eventually("audit finds nothing", || audit(&cluster).is_empty());
}

#[test]
#[ignore = "needs a cluster"]
fn restart_of_the_gateways_disturbs_no_client_under_a_late_cni() {
    let cluster = Cluster::with_stand_in(Enforcer { late_seconds: 3, drops: true, ..Enforcer::default() });
    follow_guide(&cluster);
    assert_restart_disturbs_no_client(&cluster, &Pod::of(&cluster, "agent"));
}
