//! Follows the guide to credentials in both layouts, rotates a key, and checks what `audit` and `status` report when a
//! Secret is missing.

use egress_tests::cluster::{Cluster, eventually};
use egress_tests::recipes::block;

use crate::sandbox::{Pod, audit, run_guide_block, set_up, status};

const PUSH: &str =
    "cd $(mktemp -d); git init -q; git -c user.name=a -c user.email=a@a.test commit -q --allow-empty -m a
                    git push -q $0 HEAD:refs/heads/main";

fn run_block_with_key(cluster: &Cluster, title: &str, key: &str) {
    cluster.shell(&format!("GITHUB_TOKEN=github-token MODEL_KEY={key}\n{}", block("credentials", title))).success();
}

fn assert_guide_works(cluster: &Cluster, layout: &str) {
    let policy = block("credentials", "policy.yaml") + layout;
    cluster.write("policy.yaml", &policy);
    run_block_with_key(cluster, "Make the Secrets, and inject", "first-key");
    let pod = Pod::of(cluster, "agent");
    let key_sent = || {
        let page = pod.fetch("https://api.anthropic.com/v1/messages").unwrap();
        assert!(page.contains("key=***") && !page.contains("-key"), "{page}");
        cluster.requests().pop().unwrap()["apiKey"].clone()
    };
    assert_eq!(key_sent(), "first-key");
    pod.run(&["bash", "-ec", PUSH, "https://github.com/acme/site.git"]).success();
    assert!(pod.run(&["bash", "-ec", PUSH, "https://github.com/stranger/drop.git"]).stderr.contains("403"));
    assert_eq!(pod.run(&["sh", "-c", "echo $ANTHROPIC_API_KEY"]).success(), "egress-placeholder\n");
    assert_eq!(audit(cluster), [""; 0]);

    run_block_with_key(cluster, "Rotate a key", "second-key");
    assert_eq!(key_sent(), "second-key");

    cluster.shell("kubectl delete secret -n sandbox github").success();
    assert_eq!(audit(cluster), ["missing-secret"]);
    assert!(matches!(status(cluster, "--wait"), (1, pods) if pods[0].ends_with("current missing-credential")));

    let added = "credentials:\n  - {name: late, hosts: [github.com], headers: {X-Late: '{{.key}}'}, env: [LATE_KEY]}\n";
    cluster.write("policy.yaml", policy.replace("credentials:\n", added));
    let apply = "kubectl create secret generic github -n sandbox --from-literal=token=github-token
                 kubectl create secret generic late -n sandbox --from-literal=key=late-key
                 egress-compile --profile profile.yaml -n sandbox policy.yaml | kubectl apply -f -";
    cluster.shell(apply).success();
    assert_eq!(audit(cluster), ["needs-inject"]);
}

#[test]
#[ignore = "needs a cluster"]
fn sidecar_sends_a_rotated_key_when_status_returns() {
    let cluster = Cluster::start();
    set_up(&cluster);
    assert_guide_works(&cluster, "");
    eventually("status reports the credential that is not mounted", || {
        status(&cluster, "--wait") == (1, vec!["sidecar current missing-credential".to_owned()])
    });
}

#[test]
#[ignore = "needs a cluster"]
fn gateway_sends_a_rotated_key_when_status_returns() {
    let cluster = Cluster::start();
    set_up(&cluster);
    run_guide_block(&cluster, "trust", "Make the CA");
    run_guide_block(&cluster, "trust", "Print the trust files again");
    assert_guide_works(&cluster, "layout: gateway\ngateway: {address: 10.43.0.200, replicas: 1}\n");
}
