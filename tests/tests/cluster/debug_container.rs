//! Tests the guide's `kubectl debug` recipe, on a protected pod and under the admission policy.

use egress_tests::cluster::{Cluster, eventually};
use egress_tests::recipes::block;

const POD: &str = "
apiVersion: v1
kind: Pod
metadata: {name: agent}
spec:
  securityContext: {runAsNonRoot: true}
  containers: [{name: agent, image: 'python:3.13-slim', securityContext: {runAsUser: 1000}}]
";

#[test]
#[ignore = "needs a cluster"]
fn documented_debug_container_is_admitted_may_be_root_and_is_under_the_policy() {
    let cluster = Cluster::start();
    cluster.write("policy.json", include_str!("../../../examples/policy.json"));
    cluster.write("pod.yaml", POD);
    let start = "kubectl create namespace sandbox
        egress-compile admission | kubectl apply -f -
        egress-compile inject -n sandbox --policy policy.json pod.yaml > injected.yaml";
    cluster.shell(start).success();
    eventually("the admission policy is active", || {
        let run = cluster.shell("kubectl run -n sandbox x --image=busybox -l egress-sidecar=agent --dry-run=server");
        run.stderr.contains("ValidatingAdmissionPolicy")
    });
    let create = "kubectl apply -n sandbox -f injected.yaml
        kubectl wait -n sandbox pod/agent --for=condition=Ready --timeout=90s";
    cluster.shell(create).success();

    let refused = cluster.shell("kubectl debug -n sandbox agent --image=busybox --profile=baseline");
    assert!(refused.code != 0 && refused.stderr.contains("must drop"), "{refused}");

    // The recipe is interactive, so `script` gives it a terminal, and the test types into that.
    cluster.write("recipe.sh", block("kubernetes", "Debug a pod"));
    let session = "POD=agent script -qec 'sh -e recipe.sh' /dev/null < <(
        for _ in $(seq 120); do grep -qs 'command prompt' screen && break; sleep 0.5; done
        echo 'echo user=$(id -u); curl -sS -m 20 https://pypi.org/; curl -sS -m 20 https://upload.pypi.org/; exit 0'
        sleep 60
      ) > screen
      cat screen";
    let screen = cluster.shell(session).success();
    for expected in ["user=0", "hello from pypi.org", "Could not resolve host: upload.pypi.org"] {
        assert!(screen.contains(expected), "no `{expected}` in {screen}");
    }
}
