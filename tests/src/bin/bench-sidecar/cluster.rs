//! Measures on the real cluster what each layout adds to a pod's start, how soon a start gate opens, and how soon a
//! revocation takes effect.

use std::cell::Cell;
use std::time::{Duration, Instant, SystemTime};

use egress_tests::cluster::{Cluster, Enforcer, SIDECAR_IMAGE, WORKLOAD_IMAGE};
use serde_json::json;

use crate::Rounds;

const TIER: &str = "--tier isolated";
const SIDECAR: &str = "--policy sidecar.yaml";
const GATEWAY: &str = "--policy gateway.yaml";
/// The sidecar has no start gate here, because this policy delegates nothing to the CNI.
const UNGATED_SIDECAR: &str = "--policy isolated.yaml";

struct Bench {
    cluster: Cluster,
    pods_started: Cell<u32>,
}

fn seconds(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs_f64()
}

impl Bench {
    fn new(cluster: Cluster) -> Self {
        let profile =
            format!("{{preset: k3s, sidecarImage: '{SIDECAR_IMAGE}', startGate: {{canary: '10.43.0.1:443'}}}}");
        cluster.write("profile.yaml", profile);
        cluster.write("isolated.yaml", "tier: isolated");
        let bench = Self { cluster, pods_started: Cell::new(0) };
        bench.cluster.shell("egress-compile tiers --profile profile.yaml -n default | kubectl apply -f -").success();
        bench
            .cluster
            .shell("egress-compile --profile profile.yaml -n default isolated.yaml | kubectl apply -f -")
            .success();
        for layout in ["sidecar", "gateway"] {
            bench.allow(layout, "allowed.example");
        }
        bench.cluster.shell("egress-compile status --wait").success();
        bench
    }

    /// Applies a policy for a layout that allows only this domain.
    fn allow(&self, layout: &str, domain: &str) {
        let address = if layout == "gateway" { "gateway: {address: 10.43.0.200}," } else { "" };
        self.cluster
            .write(&format!("{layout}.yaml"), format!("{{layout: {layout}, {address} allowList: ['{domain}:443']}}"));
        self.cluster
            .shell(&format!("egress-compile --profile profile.yaml -n default {layout}.yaml | kubectl apply -f -"))
            .success();
    }

    /// Starts a pod that is injected with these flags, if there are any. Returns its name, and the seconds from the
    /// request that creates it to its first instruction.
    fn start_pod(&self, flags: &str) -> (String, f64) {
        let name = format!("pod-{}", self.pods_started.replace(self.pods_started.get() + 1));
        let container = json!({"name": "main", "image": WORKLOAD_IMAGE, "command": ["bash", "-c", "echo $EPOCHREALTIME; sleep inf"]});
        let spec = json!({"terminationGracePeriodSeconds": 0, "containers": [container]});
        self.cluster.write(
            "pod.json",
            json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec}).to_string(),
        );
        let edit = match flags {
            "" => "cat".to_owned(),
            TIER => format!("egress-compile inject --profile profile.yaml -n default {flags}"),
            _ => format!("egress-compile inject --profile profile.yaml -n default --workloads-only {flags}"),
        };
        let script = format!(
            "{edit} pod.json > injected.yaml
             echo $EPOCHREALTIME
             kubectl create -f injected.yaml >&2
             kubectl wait pod/{name} --for=condition=Ready --timeout=1m >&2
             kubectl logs {name} -c main"
        );
        let times: Vec<f64> = self.cluster.shell(&script).success().lines().map(|line| line.parse().unwrap()).collect();
        (name, times[1] - times[0])
    }

    /// Deletes a pod, and pauses so that the node's cleanup does not affect the next measurement.
    fn delete_pod(&self, name: &str) {
        self.cluster.kubectl(&["delete", "pod", name], "").success();
        std::thread::sleep(Duration::from_secs(3));
    }

    fn starts(&self) {
        let rounds = Rounds::of(["", TIER, GATEWAY, SIDECAR, UNGATED_SIDECAR], |flags| {
            let (name, time) = self.start_pod(flags);
            self.delete_pod(&name);
            [time]
        });
        println!("from creating a pod to its first instruction, without injection: {:.2} s", rounds.medians()[0][0]);
        for (index, what) in
            ["a tier's gate", "the gateway layout", "the sidecar", "the sidecar with no gate"].iter().enumerate()
        {
            let (what, added) = rounds.spread(what, |round| round[index + 1][0] - round[0][0]);
            println!("  seconds added by {what}: {added:.2}");
        }
    }

    fn revocations(&self) {
        let pods =
            [("sidecar", SIDECAR), ("gateway", GATEWAY)].map(|(layout, flags)| (layout, self.start_pod(flags).0));
        let rounds = Rounds::of([&pods[0], &pods[1]], |(layout, pod)| {
            let curl = format!("kubectl exec {pod} -- curl -sS -m 20 https://allowed.example/");
            self.cluster.shell(&curl).success();
            self.allow(layout, "extra.example");
            let start = Instant::now();
            self.cluster.shell(&format!("egress-compile status --wait {layout}")).success();
            let time = start.elapsed().as_secs_f64();
            let revoked = self.cluster.shell(&curl);
            assert!(revoked.code != 0 && revoked.code != 28, "the request was not refused: {revoked}");
            self.allow(layout, "allowed.example");
            self.cluster.shell("egress-compile status --wait; sleep 2").success();
            [time]
        });
        println!("seconds from the end of `kubectl apply` until `status --wait` returns with a revocation active:");
        for (index, (layout, _)) in pods.iter().enumerate() {
            rounds.at_most(layout, 2.0, |round| round[index][0]);
        }
    }

    /// Measures when each gate opens, from the timestamp that the container runtime gives each line of a log.
    fn gates(&self, drops: bool) {
        self.cluster.set_enforcer(Enforcer { late_seconds: 3, drops, ..Enforcer::default() });
        let rounds = Rounds::of([TIER, GATEWAY, SIDECAR], |flags| {
            let (name, _) = self.start_pod(flags);
            let line = format!("kubectl logs {name} --all-containers --timestamps | grep 'the NetworkPolicy blocks'");
            let opened = self.cluster.shell(&format!("date +%s.%N -d $({line} | cut -d' ' -f1)")).success();
            let enforced = self.cluster.enforced_at(&format!("default/{name}")).unwrap();
            self.delete_pod(&name);
            [opened.trim().parse::<f64>().unwrap() - seconds(enforced)]
        });
        println!(
            "seconds from enforcing to an open gate, with a CNI that {}:",
            if drops { "drops" } else { "rejects" }
        );
        for (index, what) in ["a tier", "the gateway layout", "the sidecar"].iter().enumerate() {
            rounds.at_most(what, 0.5, |round| round[index][0]);
        }
    }
}

pub fn run() {
    let bench = Bench::new(Cluster::start());
    bench.starts();
    bench.revocations();
    drop(bench);
    // Only the stand-in enforcer logs when it began to restrict a pod.
    let bench = Bench::new(Cluster::with_stand_in(Enforcer::default()));
    for drops in [false, true] {
        bench.gates(drops);
    }
}
