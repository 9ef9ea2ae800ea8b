//! Tests claims in the sidecar layout, and that an API write under a policy without claims survives a restart.

use egress_tests::cluster::{Cluster, eventually};

use crate::claims_gateway::restart_gateways;
use crate::pool::{assert_claims_are_enforced, assert_only_the_claim_was_reached, assert_verify_passes, edit_pool};
use crate::sandbox::{Pod, bare_pod, inject, kill, set_up};

/// A script that allows only `allowed.example` through the API of `$enforcer`.
const NARROW: &str = r#"
kubectl port-forward -n sandbox "$enforcer" 18080 &
trap "kill $!; wait" EXIT
curl -fsS --retry 20 --retry-delay 1 --retry-connrefused -H 'OPENSANDBOX-EGRESS-AUTH: open-sesame' \
  -d '{"egress": [{"action": "allow", "target": "allowed.example"}]}' 127.0.0.1:18080/policy
"#;

/// Kills the sidecars of some pods, and waits until each has started again.
fn restart_sidecars(cluster: &Cluster, pods: &[&str]) {
    let sidecar = |pod: &str| cluster.get(&["pod", "-n", "sandbox", pod])["status"]["initContainerStatuses"][0].clone();
    let killed: Vec<_> = pods.iter().map(|pod| (pod, sidecar(pod))).collect();
    killed.iter().for_each(|(_, container)| kill(cluster, container));
    for (pod, old) in killed {
        eventually("the sidecar has restarted", || {
            let new = sidecar(pod);
            new["containerID"] != old["containerID"] && new["started"] == true
        });
    }
}

#[test]
#[ignore = "needs a cluster"]
fn claim_restricts_a_pod_from_its_start_and_through_restarts_and_edits_of_the_pool() {
    let cluster = Cluster::start();
    set_up(&cluster);
    assert_claims_are_enforced(&cluster, "", "203.0.113.41", |pods| restart_sidecars(&cluster, pods));

    // This is the widest edit there is: the NetworkPolicy now opens every public address by itself.
    edit_pool(&cluster, "{name: pool, defaultAction: allow}");
    let early = Pod::named(&cluster, "early");
    early.assert_fetches(&["https://allowed.example/"], &["https://pypi.org/", "http://203.0.113.101/"]);
    assert_only_the_claim_was_reached(&cluster);
}

#[test]
#[ignore = "needs a cluster"]
fn api_write_survives_a_restart_in_both_layouts_and_verify_passes_for_a_pool() {
    let cluster = Cluster::start();
    set_up(&cluster);
    cluster.shell("kubectl create secret generic -n sandbox token --from-literal=token=open-sesame").success();
    let gateway = "layout: gateway, gateway: {address: 10.43.0.200, replicas: 1},";
    for (name, keys) in [("agent", ""), ("pool", gateway)] {
        cluster.write("policy.yaml", format!("{{name: {name}, {keys} allowList: [allowed.example, extra.example]}}"));
        inject(&cluster, "--policy policy.yaml --token-secret token", &bare_pod(name, "exec sleep inf"));
    }
    let restarts: [(_, _, &dyn Fn()); 2] = [
        ("agent", "pod/agent", &|| restart_sidecars(&cluster, &["agent"])),
        ("pool", "deployment/egress-pool", &|| restart_gateways(&cluster)),
    ];
    for (name, enforcer, restart) in restarts {
        let pod = Pod::named(&cluster, name);
        pod.assert_fetches(&["https://allowed.example/", "https://extra.example/"], &[]);
        cluster.shell(&format!("enforcer={enforcer}{NARROW}")).success();
        pod.assert_fetches(&["https://allowed.example/"], &["https://extra.example/"]);
        restart();
        eventually("the allowed domain works again", || pod.fetch("https://allowed.example/").is_some());
        pod.assert_fetches(&["https://allowed.example/"], &["https://extra.example/"]);
    }

    assert_verify_passes(&cluster, "", "");
}
