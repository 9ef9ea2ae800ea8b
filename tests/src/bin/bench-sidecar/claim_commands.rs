//! Measures on the real cluster how soon `claim` returns with its claim enforced: for one pod, and for many at once.
//!
//! `EGRESS_BENCH_PODS` sets the number of pods, which is 100 by default.

use std::time::Duration;

use egress_tests::cluster::{Cluster, SIDECAR_IMAGE, WORKLOAD_IMAGE};
use serde_json::json;

use crate::Rounds;

/// Each round gives the pods a claim for the other domain, so that every claim is a change.
const DOMAINS: [&str; 2] = ["allowed.example", "extra.example"];
const START_LIMIT: Duration = Duration::from_mins(20);

struct Pool {
    cluster: Cluster,
    rounds: usize,
}

impl Pool {
    fn start(layout: &str) -> Self {
        let cluster = Cluster::start();
        cluster
            .shell(&format!("(egress-compile discover; echo 'sidecarImage: {SIDECAR_IMAGE}') > profile.yaml"))
            .success();
        let address = if layout == "gateway" { "gateway: {address: 10.43.0.200}," } else { "" };
        let [first, second] = DOMAINS;
        cluster.write(
            "pool.yaml",
            format!("{{claims: required, layout: {layout}, {address} allowList: ['{first}:443', '{second}:443']}}"),
        );
        let container = json!({"name": "main", "image": WORKLOAD_IMAGE, "command": ["sleep", "inf"]});
        let spec = json!({"terminationGracePeriodSeconds": 0, "containers": [container]});
        let template = json!({"metadata": {"labels": {"app": "pool"}}, "spec": spec});
        let spec = json!({"replicas": 0, "selector": {"matchLabels": {"app": "pool"}}, "template": template});
        let workload =
            json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "pool"}, "spec": spec});
        cluster.write("workload.json", workload.to_string());
        let inject = "egress-compile inject --profile profile.yaml -n default --policy pool.yaml workload.json";
        cluster.shell(&format!("{inject} | kubectl apply -f -")).success();
        Self { cluster, rounds: 0 }
    }

    /// Starts pods ten at a time, so that none fails its startup probe on a small machine. Returns their names.
    fn grow(&self, size: usize) -> Vec<String> {
        let script = format!(
            "for size in $(seq 10 10 {size}) {size}; do
               kubectl scale deployment/pool --replicas $size >&2
               kubectl rollout status deployment/pool --timeout 5m >&2
             done
             egress-compile status --wait >&2
             kubectl get pods -l app=pool -o name"
        );
        self.cluster.shell_within(START_LIMIT, &script).success().lines().map(str::to_owned).collect()
    }

    /// Runs one `claim` for each pod, all at once. Returns the seconds until the last one has returned.
    fn claim(&mut self, pods: &[String]) -> f64 {
        self.rounds += 1;
        let (allowed, blocked) = (DOMAINS[self.rounds % 2], DOMAINS[(self.rounds + 1) % 2]);
        self.cluster.write("claim.yaml", format!("[{allowed}]"));
        // The pause lets the node finish the work of the previous round.
        let script = format!(
            "sleep 3
             echo $EPOCHREALTIME
             for pod in {}; do egress-compile claim $pod claim.yaml & started+=($!); done
             for process in ${{started[@]}}; do wait $process; done
             echo $EPOCHREALTIME",
            pods.join(" ")
        );
        let times: Vec<f64> = self.cluster.shell(&script).success().lines().map(|line| line.parse().unwrap()).collect();
        let pod = &pods[self.rounds % pods.len()];
        let curl = |domain| self.cluster.shell(&format!("kubectl exec {pod} -- curl -sS -m 20 https://{domain}/"));
        let refused = curl(blocked);
        assert!(refused.code != 0 && refused.code != 28, "the request was not refused: {refused}");
        curl(allowed).success();
        times[1] - times[0]
    }
}

pub fn run() {
    let size = std::env::var("EGRESS_BENCH_PODS").map_or(100, |count| count.parse().unwrap());
    for layout in ["sidecar", "gateway"] {
        let mut pool = Pool::start(layout);
        println!("seconds from the start of `claim` until it returns with the claim enforced, in the {layout} layout:");
        for (count, what, goal) in [(1, "one pod".to_owned(), 0.5), (size, format!("{size} pods at once"), 5.0)] {
            let pods = pool.grow(count);
            Rounds::of([()], |()| [pool.claim(&pods)]).at_most(&what, goal, |round| round[0][0]);
        }
    }
}
