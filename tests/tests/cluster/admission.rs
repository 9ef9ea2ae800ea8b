//! Tests admission as the Kubernetes guide sets it up, with pods that really start.

use egress_tests::cluster::{Cluster, eventually};
use serde_json::{Value, json};

use crate::sandbox::{Pod, audit, deployment, run_guide_block, set_up};

const ALLOW: &str = "egress: [{action: allow, target: allowed.example, ports: [443]}]";

/// Returns a Deployment whose label asks admission to inject this policy.
fn deployment_requesting(policy: &str) -> Value {
    let mut workload = deployment(policy, 1);
    workload["spec"]["template"]["metadata"]["labels"]["egress-inject"] = json!(policy);
    workload
}

/// Returns the message with which a pod of this workload would be refused, or an empty text if it would be admitted.
fn refusal(cluster: &Cluster, namespace: &str, workload: &Value) -> String {
    let mut pod = workload["spec"]["template"].clone();
    (pod["apiVersion"], pod["kind"], pod["metadata"]["name"]) = (json!("v1"), json!("Pod"), json!("trial"));
    cluster.kubectl(&["create", "-n", namespace, "--dry-run=server", "-f", "-"], &pod.to_string()).stderr
}

#[test]
#[ignore = "needs a cluster"]
fn labelled_pods_are_refused_until_admission_injects_them_and_must_meet_the_baseline() {
    let cluster = Cluster::start();
    set_up(&cluster);
    let mut on_the_node = deployment("escape", 1);
    on_the_node["spec"]["template"]["spec"]["hostNetwork"] = json!(true);
    on_the_node["spec"]["template"]["metadata"]["labels"]["egress-policy"] = json!("sidecar");
    eventually("the baseline policy is active", || refusal(&cluster, "sandbox", &on_the_node).contains("baseline"));
    assert_eq!(refusal(&cluster, "default", &on_the_node), "");

    let layouts = [
        ("sidecar", ""),
        ("resolver", "layout: gateway, gateway: {address: 10.43.0.200, replicas: 1},"),
        ("proxy", "layout: gateway, gateway: {replicas: 1},"),
    ];
    for (name, keys) in layouts {
        cluster.write(&format!("policies/{name}.yaml"), format!("{{{keys} {ALLOW}}}"));
        assert!(refusal(&cluster, "sandbox", &deployment_requesting(name)).contains("was not injected"));
    }
    run_guide_block(&cluster, "kubernetes", "Inject at admission");
    eventually("the mutating policy is active", || {
        refusal(&cluster, "sandbox", &deployment_requesting("sidecar")).is_empty()
    });
    for (name, _) in layouts {
        cluster.kubectl(&["apply", "-n", "sandbox", "-f", "-"], &deployment_requesting(name).to_string()).success();
    }
    for (name, _) in layouts {
        Pod::of(&cluster, name).assert_fetches(&["https://allowed.example/"], &["https://blocked.example/"]);
    }
    assert_eq!(audit(&cluster), [""; 0]);
    assert!(refusal(&cluster, "sandbox", &deployment_requesting("unknown")).contains("names no policy"));
}
