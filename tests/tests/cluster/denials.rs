//! Tests `explainDenials` in both layouts, with the pod's own search list and the trust files that `inject` mounts.

use egress_tests::cluster::{Cluster, eventually};

use crate::sandbox::{Pod, audit, deployment, inject, run_guide_block, set_up, status};

const POLICY: &str = "name: agent
explainDenials: true
egress:
  - {action: allow, target: allowed.example, ports: [443]}
  - {action: allow, pods: {namespace: default}}
";
const RULE: &str = "{action: allow, target: blocked.example, ports: [443]}";

/// Reads the advice in a 403, follows it, and returns the pod.
fn assert_advice_works<'a>(cluster: &'a Cluster, layout: &str) -> Pod<'a> {
    cluster.write("policy.yaml", format!("{layout}{POLICY}"));
    inject(cluster, "--policy policy.yaml", &deployment("agent", 1));
    let pod = Pod::of(cluster, "agent");
    // The image's own roots verify the server, so an allowed domain is passed through without decryption.
    let passed_through = |url| pod.curl(&["--cacert", "/etc/ssl/certs/ca-certificates.crt", url]).success();
    assert!(passed_through("https://allowed.example/").starts_with("hello from allowed.example"));
    let explanation = pod.curl(&["https://blocked.example/"]).success();
    assert!(explanation.starts_with("Egress blocked by policy\n") && explanation.contains(RULE), "{explanation}");
    assert!(pod.reaches("control.default:8000"));
    assert_eq!(audit(cluster), [""; 0]);

    cluster.write("policy.yaml", format!("{layout}{POLICY}  - {RULE}\n"));
    cluster.shell("egress-compile --profile profile.yaml -n sandbox policy.yaml | kubectl apply -f -").success();
    assert_eq!(status(cluster, "--wait").0, 0);
    assert!(passed_through("https://blocked.example/").starts_with("hello from blocked.example"));
    pod
}

#[test]
#[ignore = "needs a cluster"]
fn sidecar_explains_a_denial_and_logs_the_pods_name() {
    let cluster = Cluster::start();
    set_up(&cluster);
    let pod = assert_advice_works(&cluster, "");
    let labels = format!(r#""policy":"agent","workload":"{}""#, pod.name);
    eventually("the audit log names the pod", || {
        cluster.kubectl(&["logs", "-n", "sandbox", &pod.name, "-c", "egress-sidecar"], "").stdout.contains(&labels)
    });
}

#[test]
#[ignore = "needs a cluster"]
fn gateway_explains_a_denial() {
    let cluster = Cluster::start();
    set_up(&cluster);
    run_guide_block(&cluster, "trust", "Make the CA");
    run_guide_block(&cluster, "trust", "Print the trust files again");
    assert_advice_works(&cluster, "layout: gateway\ngateway: {address: 10.43.0.200, replicas: 1}\n");
}
