//! Upgrades from the real 0.2.0 to this release, in the order of the upgrade guide, with a workload of each layout.

use egress_tests::cluster::{Cluster, eventually};
use egress_tests::programs::{RELEASE_0_2_0, released};
use egress_tests::recipes::block;

use crate::sandbox::{Pod, audit, deployment, run_guide_block, start_server, status};

const OLD_IMAGE: &str = "registry.example/egress-sidecar:0.2.0";
const WORKLOADS: [(&str, &str); 2] = [
    (
        "agent",
        "{name: agent, layout: gateway, gateway: {address: 10.43.0.200, replicas: 1}, allowList: ['pypi.org:443']}",
    ),
    ("builder", "{name: builder, allowList: ['pypi.org:443']}"),
];

fn write_workload_files(cluster: &Cluster, (name, policy): (&str, &str)) {
    cluster.write("policy.yaml", policy);
    cluster.write("deployment.yaml", deployment(name, 1).to_string());
}

/// Asserts that both workloads work, and that new pods of theirs work too.
fn assert_workloads_work(cluster: &Cluster) {
    for is_replaced in [false, true] {
        if is_replaced {
            cluster.shell("kubectl delete pods -n sandbox -l 'app in (agent, builder)'").success();
        }
        for (name, _) in WORKLOADS {
            let pod = Pod::of(cluster, name);
            // A pod of 0.2.0 has no start gate, so the CNI may not know it yet.
            eventually("the pod is served", || pod.fetch("https://pypi.org/").is_some());
            pod.assert_fetches(&["https://pypi.org/"], &["https://blocked.example/"]);
        }
    }
}

fn inject_again(cluster: &Cluster) {
    for workload in WORKLOADS {
        write_workload_files(cluster, workload);
        cluster.shell(&block("upgrading", "3. Inject").replace("/agent", &format!("/{}", workload.0))).success();
    }
}

#[test]
#[ignore = "needs a cluster"]
fn workloads_work_and_can_be_replaced_after_every_step() {
    let (cluster, old) = (Cluster::start(), released(RELEASE_0_2_0));
    cluster.load_image(OLD_IMAGE, &old.sidecar);
    start_server(&cluster, "default", "control");
    let old = old.compiler.display();
    let install = format!(
        "{old} discover > profile.yaml
         echo 'sidecarImage: {OLD_IMAGE}' >> profile.yaml
         kubectl create namespace sandbox
         kubectl label namespace sandbox pod-security.kubernetes.io/enforce=privileged
         {old} tiers --profile profile.yaml --default-deny -n sandbox | kubectl apply -f -
         {old} admission --profile profile.yaml | kubectl apply -f -"
    );
    cluster.shell(&install).success();
    for workload in WORKLOADS {
        write_workload_files(&cluster, workload);
        let inject = format!("{old} inject --profile profile.yaml -n sandbox --policy policy.yaml deployment.yaml");
        cluster.shell(&format!("{inject} | kubectl apply -f -")).success();
        Pod::of(&cluster, workload.0);
    }
    let unknown = ["gateway unknown", "client current", "sidecar unknown"].map(str::to_owned);
    assert_eq!(status(&cluster, "--wait --timeout 1m"), (0, unknown.to_vec()));

    run_guide_block(&cluster, "upgrading", "1. Let admission");
    assert_workloads_work(&cluster);
    write_workload_files(&cluster, WORKLOADS[0]);
    run_guide_block(&cluster, "upgrading", "2. Roll the gateways");
    assert_workloads_work(&cluster);
    assert_eq!(audit(&cluster), ["no-start-gate"]);
    inject_again(&cluster);
    run_guide_block(&cluster, "upgrading", "4. When no pod");
    cluster
        .write("profile.yaml", cluster.shell("cat profile.yaml").success() + &block("start-gate", "In profile.yaml"));
    inject_again(&cluster);
    assert_workloads_work(&cluster);
    let current = ["gateway current", "client current", "sidecar current"].map(str::to_owned);
    eventually("only new pods are left", || status(&cluster, "") == (0, current.to_vec()));
    assert_eq!(audit(&cluster), [""; 0]);
}
