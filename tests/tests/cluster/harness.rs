//! Tests the parts of the test cluster that other tests rely on: its images, its stand-in internet and its time limit.

use std::time::Duration;

use egress_tests::cluster::{Cluster, SIDECAR_IMAGE};
use egress_tests::programs::{RELEASE_0_2_0, released};

#[test]
#[ignore = "needs a cluster"]
fn images_run_and_the_internet_answers_with_a_trusted_certificate() {
    let (cluster, old) = (Cluster::start(), released(RELEASE_0_2_0));
    cluster.load_image("egress-sidecar:old", &old.sidecar);
    let run = |name: &str, image: &str, words: &str| {
        let script = format!(
            "kubectl run {name} --image={image} --restart=Never -- {words} >&2
             kubectl wait pod/{name} --for=jsonpath={{.status.phase}}=Succeeded --timeout=60s >&2
             kubectl logs {name}"
        );
        cluster.shell(&script).success()
    };
    assert_eq!(run("old", "egress-sidecar:old", "--version"), "egress-sidecar 0.2.0\n");
    assert_eq!(run("new", SIDECAR_IMAGE, "--version"), format!("egress-sidecar {}\n", env!("CARGO_PKG_VERSION")));
    let fetched = run("client", "busybox", "curl -sS -m 20 -H 'X-Api-Key: key' https://pypi.org/simple/");
    assert_eq!(fetched, "hello from pypi.org key=key\n");
    let requests = cluster.requests();
    assert!(requests.len() == 1 && requests[0]["path"] == "/simple/" && requests[0]["apiKey"] == "key", "{requests:?}");
    assert_eq!(cluster.shell_within(Duration::from_secs(1), "sleep 60").code, 124);
}
