//! Tests `verify` as documented, with a CNI that works, one that starts late, and one that enforces nothing.

use egress_tests::cluster::{Cluster, Enforcer};
use egress_tests::programs::Run;
use egress_tests::recipes::block;

use crate::sandbox::{EXAMPLE_POLICY, run_guide_block, set_up};

const GATEWAY: &str = "{name: agent, layout: gateway, gateway: {replicas: 1}, allowList: ['pypi.org:443']}";

fn verify(cluster: &Cluster, policy: &str, flags: &str) -> Run {
    cluster.write("policy.yaml", policy);
    let run = cluster
        .shell(&block("cluster", "Verify the cluster").replace("policy.yaml >", &format!("policy.yaml {flags} >")));
    run_guide_block(cluster, "cluster", "Clean up");
    cluster.shell("kubectl wait -n sandbox pods -l egress-verify --for=delete --timeout=1m").success();
    run
}

/// Returns the roles of the Jobs that the recipe reports as failed.
#[track_caller]
fn failed(run: &Run) -> Vec<&str> {
    assert!(run.code == 1 && !run.stderr.contains("timed out"), "{run}");
    run.stderr
        .lines()
        .filter_map(|line| line.split_once("condition not met for jobs/egress-agent--verify-"))
        .map(|(_, role)| role)
        .collect()
}

#[test]
#[ignore = "needs a cluster"]
fn both_layouts_pass_and_try_an_allowed_domain_and_the_active_policy_is_untouched() {
    let cluster = Cluster::start();
    set_up(&cluster);
    cluster.write("policy.yaml", EXAMPLE_POLICY);
    cluster.shell("egress-compile --profile profile.yaml -n sandbox policy.yaml | kubectl apply -f -").success();
    let present = || cluster.shell("kubectl get -n sandbox netpol,cm,svc,jobs,deployments -o name").success();
    let before = present();
    for (policy, domain) in [(EXAMPLE_POLICY, "api.github.com"), (GATEWAY, "pypi.org")] {
        let lines = verify(&cluster, policy, "--allow-start-window").success();
        for line in
            [&format!("{domain}:443 should be open if it exists: connected"), "10.43.0.1:443 should be closed: not"]
        {
            assert!(lines.contains(line), "{line}: {lines}");
        }
    }
    assert_eq!(present(), before);
}

#[test]
#[ignore = "needs a cluster"]
fn only_the_jobs_that_fail_are_reported() {
    let cluster = Cluster::with_stand_in(Enforcer::default());
    set_up(&cluster);
    cluster.set_enforcer(Enforcer { late_seconds: 2, ..Enforcer::default() });
    let run = verify(&cluster, EXAMPLE_POLICY, "");
    assert!(failed(&run) == ["window"] && run.stdout.contains("gated pods are safe"), "{run}");

    cluster.set_enforcer(Enforcer { is_off: true, ..Enforcer::default() });
    let run = verify(&cluster, GATEWAY, "--allow-start-window");
    assert!(failed(&run) == ["bare", "client", "window"] && run.stdout.contains("nothing is enforced"), "{run}");

    cluster.set_enforcer(Enforcer { late_seconds: 2, ..Enforcer::default() });
    cluster.shell("sed -i '/^startGate:/d' profile.yaml").success();
    let run = verify(&cluster, EXAMPLE_POLICY, "--allow-start-window");
    assert!(failed(&run) == ["window"] && run.stdout.contains("have no start gate"), "{run}");

    cluster.set_enforcer(Enforcer::default());
    cluster.shell("echo 'startGate: {canary: \"203.0.113.66:81\"}' >> profile.yaml").success();
    let run = verify(&cluster, GATEWAY, "--allow-start-window");
    assert_eq!(failed(&run), ["canary"], "{run}");
}
