//! Tests the announcement with which a start gate makes sure that every replica knows its pod.

use egress_tests::lab::{Lab, Namespace, POD, PodApi, PodSpec, Process, echoes, eventually};
use egress_tests::programs::{Run, built, tool};
use nix::sys::signal::Signal;
use serde_json::json;

use super::{FIRST, POOL, SECOND, clients, connect, connect_through, errors, reached, run, start, wait_until_reached};

const OTHER_REPLICA: &str = "10.42.4.2";

/// A gate with no time limit.
struct Gate {
    process: Process,
    termination_log: String,
}

impl Gate {
    /// Blocks the canary, as the pod's NetworkPolicy would, and starts a gate.
    fn start(lab: &Lab, pod: &Namespace, uid: &str) -> Self {
        let block = "table inet cni { chain canary { type filter hook forward priority 0; tcp dport 15381 drop; }; }\n";
        Run::of(lab.world.command(tool("nft")).args(["-f", "-"]), block).success();
        let (termination_log, mut command) = (lab.write("message", ""), pod.command(built("egress-sidecar")));
        command.args(["gate", "--gateway", &format!("{POD}:3128"), "--pod-uid", uid]);
        Self { process: Process::spawn(command.args(["--termination-log", &termination_log])), termination_log }
    }

    #[track_caller]
    fn expect_waiting(&mut self, reason: &str) {
        eventually(&format!("the gate reports `{reason}`"), || {
            assert!(self.process.0.try_wait().unwrap().is_none(), "the gate has ended");
            std::fs::read_to_string(&self.termination_log).unwrap().contains(reason)
        });
    }

    #[track_caller]
    fn expect_open(mut self) {
        eventually("the gate ends", || self.process.0.try_wait().unwrap().is_some());
        assert!(self.process.0.wait().unwrap().success());
    }
}

#[test]
#[ignore = "needs an API server"]
fn gate_opens_only_when_every_ready_replica_enforces_its_pods_claim() {
    let lab = Lab::default();
    let (api, [first, _second]) = (PodApi::start(&lab), clients(&lab));
    let other_replica = lab.add_pod(OTHER_REPLICA, "nameserver 10.43.0.10\n");
    api.create(&[PodSpec::replica("one", POD), PodSpec::replica("two", OTHER_REPLICA)]);
    // Nothing listens at this replica's address, and it is not ready.
    api.create(&[PodSpec::client("three", SECOND, "").labelled(json!({"egress-gateway": "pool"}))]);
    let _gateway = start(&lab, &api, POOL);
    let uid = api.create(&[PodSpec::client("new", FIRST, "[allowed.test]").labelled(json!({}))]).remove(0);

    let mut gate = Gate::start(&lab, &first, &uid);
    gate.expect_waiting(&format!("{POD}:3128 has not seen this pod"));
    api.create(&[PodSpec::client("old", FIRST, "[other.test]")]);
    api.patch("new", json!({"metadata": {"labels": {"egress-policy": "pool"}}}));
    gate.expect_waiting("sees another pod with this IP address");
    api.delete("old");
    gate.expect_waiting(&format!("{OTHER_REPLICA}:3128 does not answer"));

    let _other_gateway = Process::spawn(&mut api.gateway_command(&other_replica, OTHER_REPLICA));
    gate.expect_open();
    for replica in [POD, OTHER_REPLICA] {
        let reaches = |name| connect_through(replica, &first, name).is_some();
        assert_eq!([reaches("allowed.test"), reaches("other.test")], [true, false]);
    }
}

#[test]
#[ignore = "needs an API server"]
fn replica_that_missed_a_deletion_drops_the_old_claim_and_an_announcement_selects_none() {
    let lab = Lab::default();
    let (api, [first, second]) = (PodApi::start(&lab), clients(&lab));
    let pods = [PodSpec::client("old", FIRST, "[allowed.test]"), PodSpec::client("neighbour", SECOND, "[other.test]")];
    let uids = api.create(&pods);
    let gateway = start(&lab, &api, POOL);
    let mut stream = connect(&first, "allowed.test").unwrap();

    lab.write("account/token", "expired");
    gateway.expect_log("cannot watch the pool's pods");
    api.delete("old");
    let uid = api.create(&[PodSpec::client("new", FIRST, "[other.test]")]).remove(0);
    let mut gate = Gate::start(&lab, &first, &uid);
    gate.expect_waiting("cannot watch pods");
    assert!(!echoes(&mut stream) && reached(&first).is_empty());
    for uid in &uids {
        assert!(run(&first, &format!("curl -sS -m 20 -X PUT {POD}:3128/pod/{uid}")).success().contains("replicas"));
        assert!(reached(&first).is_empty());
    }

    api.replace_token();
    gate.expect_open();
    assert_eq!([reached(&first), reached(&second)], [["other.test"]; 2]);
    assert_eq!(errors(&gateway), json!([]));

    // A workload that lies closes only itself.
    run(&first, &format!("curl -sS -m 20 -X PUT {POD}:3128/pod/{}", uids[1])).success();
    wait_until_reached(&first, &[]);
    assert_eq!(reached(&second), ["other.test"]);
}

#[test]
fn gate_stays_closed_at_a_gateway_that_does_not_watch_pods() {
    let lab = Lab::default();
    let [first, _second] = clients(&lab);
    let _gateway = lab.sidecar("[allowed.test]", &["--mode=gateway", "--canary-addr=:15381"]);
    let mut gate = Gate::start(&lab, &first, "1234");
    gate.expect_waiting("does not watch pods");
    gate.process.signal(Signal::SIGTERM);
    assert_eq!(gate.process.0.wait().unwrap().code(), Some(1));
}
