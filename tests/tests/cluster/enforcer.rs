//! Tests each mode of the stand-in NetworkPolicy enforcer. No NetworkPolicy selects the pod `control`.

use std::time::{Duration, SystemTime};

use egress_tests::cluster::{Cluster, Enforcer, NODE, WORKLOAD_IMAGE, eventually};
use egress_tests::lab::Reach::{self, Dropped, Open, Refused};
use serde_json::json;

const SITE: &str = "203.0.113.40";

/// Pods with the role `client` may reach only port 8080 of the site, and the port named `web` of a `server`.
const POLICY: &str = "
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: client}
spec:
  podSelector: {matchLabels: {role: client}}
  policyTypes: [Egress]
  egress:
    - {to: [{ipBlock: {cidr: 203.0.113.40/32}}], ports: [{port: 8080}]}
    - {to: [{podSelector: {matchLabels: {role: server}}}], ports: [{port: web}]}
";

const CONNECT: &str = "
import socket, sys
try:
    socket.create_connection((sys.argv[1], int(sys.argv[2])), timeout=float(sys.argv[3]))
    print('open')
except TimeoutError:
    print('silent')
except ConnectionRefusedError:
    print('refused')
";

/// Starts a pod that listens on port 8000, named `web`, and on port 8001. Returns its IP address.
fn start_pod(cluster: &Cluster, name: &str, role: &str) -> String {
    let container = json!({
        "name": "main",
        "image": WORKLOAD_IMAGE,
        "command": ["sh", "-c", "httpd -p 8001 && httpd -f -p 8000"],
        "ports": [{"name": "web", "containerPort": 8000}],
        "readinessProbe": {"tcpSocket": {"port": 8000}, "periodSeconds": 1},
    });
    let metadata = json!({"name": name, "labels": {"role": role}});
    let pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": {"containers": [container]}});
    cluster.apply(&pod.to_string());
    cluster.kubectl(&["wait", "pod", name, "--for=condition=Ready", "--timeout=60s"], "").success();
    cluster.get(&["pod", name])["status"]["podIP"].as_str().unwrap().to_owned()
}

/// Attempts a connection. Silence counts as a drop only if the enforcer has recorded one, and else the wait is longer.
fn reach(cluster: &Cluster, pod: &str, address: &str, port: u16) -> Reach {
    let pod_address = || cluster.get(&["pod", pod])["status"]["podIP"].as_str().unwrap().to_owned();
    for seconds in ["2", "20"] {
        let words = ["exec", pod, "--", "python3", "-c", CONNECT, address, &port.to_string(), seconds];
        let run = cluster.kubectl(&words, "");
        match run.stdout.trim() {
            "open" => return Open,
            "refused" => return Refused,
            "silent" if cluster.has_dropped(&pod_address(), port) => return Dropped,
            "silent" => {}
            _ => panic!("{run}"),
        }
    }
    panic!("no evidence that the connection from {pod} to {address}:{port} is open or blocked")
}

fn cluster_with_client() -> Cluster {
    let cluster = Cluster::with_stand_in(Enforcer::default());
    cluster.apply(POLICY);
    start_pod(&cluster, "control", "control");
    start_pod(&cluster, "client", "client");
    eventually("the client is restricted", || cluster.enforced_at("default/client").is_some());
    cluster
}

#[test]
#[ignore = "needs a cluster"]
fn enforcer_rejects_drops_leaves_the_node_open_or_enforces_nothing() {
    let cluster = cluster_with_client();
    let server = start_pod(&cluster, "server", "server");
    let targets = [(SITE, 8080), (&server, 8000), (SITE, 80), (&server, 8001), (NODE, 6443)];
    let from = |pod| targets.map(|(address, port)| reach(&cluster, pod, address, port));
    let default = Enforcer::default();
    for (enforcer, expected) in [
        (Enforcer { drops: true, ..default }, [Open, Open, Dropped, Dropped, Dropped]),
        (Enforcer { leaves_node_open: true, ..default }, [Open, Open, Refused, Refused, Open]),
        (Enforcer { is_off: true, ..default }, [Open; 5]),
        (default, [Open, Open, Refused, Refused, Refused]),
    ] {
        cluster.set_enforcer(enforcer);
        assert_eq!((from("client"), from("control")), (expected, [Open; 5]), "{enforcer:?}");
    }
    assert_eq!(cluster.enforced_at("default/control"), None);
}

#[test]
#[ignore = "needs a cluster"]
fn late_enforcer_neither_restricts_a_new_pod_nor_allows_it_as_a_peer() {
    let cluster = cluster_with_client();
    cluster.set_enforcer(Enforcer { late_seconds: 3600, ..Enforcer::default() });
    let server = start_pod(&cluster, "server", "server");
    start_pod(&cluster, "new", "client");
    let to_site = || ["new", "client", "control"].map(|pod| reach(&cluster, pod, SITE, 80));
    let to_server = || ["client", "control"].map(|pod| reach(&cluster, pod, &server, 8000));
    assert_eq!((to_site(), to_server()), ([Open, Refused, Open], [Refused, Open]));
    assert_eq!(cluster.enforced_at("default/new"), None);

    cluster.set_enforcer(Enforcer { late_seconds: 5, ..Enforcer::default() });
    let created = SystemTime::now();
    start_pod(&cluster, "timed", "client");
    let ready = SystemTime::now();
    eventually("the last pod is restricted", || cluster.enforced_at("default/timed").is_some());
    let learned = cluster.enforced_at("default/timed").unwrap() - Duration::from_secs(5);
    assert!(created < learned && learned < ready + Duration::from_secs(3), "{created:?} {learned:?} {ready:?}");
    assert_eq!((to_site(), to_server()), ([Refused, Refused, Open], [Open, Open]));
}

#[test]
#[ignore = "needs a cluster"]
fn enforcer_keeps_its_rules_while_the_api_is_down_and_then_catches_up() {
    let cluster = cluster_with_client();
    cluster.shell("kill $(cat /run/api-proxy.pid)").success();
    eventually("the enforcer loses the API", || cluster.enforcer_log().contains(" retrying "));
    cluster.kubectl(&["delete", "networkpolicy", "client"], "").success();
    assert_eq!(["client", "control"].map(|pod| reach(&cluster, pod, SITE, 80)), [Refused, Open]);
    cluster.shell("kubectl proxy --port 8001 &").success();
    eventually("the policy's deletion takes effect", || reach(&cluster, "client", SITE, 80) == Open);
}
