//! Tests what a gateway does while it cannot watch pods, and how it recovers.

use std::time::Duration;

use egress_tests::lab::{Lab, POD, PodApi, PodSpec, Process, echoes, eventually, eventually_within};
use nix::sys::signal::Signal;
use serde_json::json;

use super::{FIRST, POOL, SECOND, clients, connect, errors, reached, start, wait_until_reached};

const OUTAGE_LIMIT: Duration = Duration::from_secs(90);

#[test]
#[ignore = "needs an API server"]
fn silent_api_server_closes_every_client_and_what_changed_meanwhile_applies_afterwards() {
    let lab = Lab::default();
    let (api, [first, second]) = (PodApi::start(&lab), clients(&lab));
    api.create(&[PodSpec::client("first", FIRST, "[allowed.test]"), PodSpec::client("second", SECOND, "[other.test]")]);
    let gateway = start(&lab, &api, POOL);
    let mut stream = connect(&first, "allowed.test").unwrap();

    api.server.signal(Signal::SIGSTOP);
    eventually_within(OUTAGE_LIMIT, "the silence is noticed", || errors(&gateway) == json!(["pod-watch"]));
    eventually_within(OUTAGE_LIMIT, "the connection is cut", || !echoes(&mut stream));
    assert!(reached(&first).is_empty() && lab.is_healthy());
    gateway.expect_audit(json!({"workload": "first", "reason": "pod-watch-broken"}));
    assert_eq!(gateway.metric("pod_watch_broken"), 1);

    gateway.process.signal(Signal::SIGSTOP);
    api.server.signal(Signal::SIGCONT);
    api.claim("first", "[other.test]");
    api.delete("second");
    gateway.process.signal(Signal::SIGCONT);
    eventually_within(OUTAGE_LIMIT, "the new claim applies", || {
        assert!(connect(&first, "allowed.test").is_none() && reached(&second).is_empty());
        connect(&first, "other.test").is_some()
    });
    eventually("the error ends", || errors(&gateway) == json!([]));
}

#[test]
#[ignore = "needs an API server"]
fn server_without_etcd_breaks_the_watch_and_then_neither_a_wider_pool_nor_a_restart_opens_anything() {
    let lab = Lab::default();
    let (api, [first, _second]) = (PodApi::start(&lab), clients(&lab));
    api.create(&[PodSpec::client("first", FIRST, "[allowed.test, other.test]")]);
    let gateway = start(&lab, &api, &POOL.replace(", other.test", ""));
    assert_eq!(reached(&first), ["allowed.test"]);

    api.server.signal_etcd(Signal::SIGSTOP);
    eventually_within(OUTAGE_LIMIT, "the loss of etcd is noticed", || gateway.log().contains("cannot watch the pool"));
    let revision = || gateway.api("GET /revision", "").json()["revision"].clone();
    let before = revision();
    lab.write("policy.json", POOL);
    eventually("the new policy is active", || revision() != before);
    assert!(reached(&first).is_empty());

    drop(gateway);
    let _restarted = Process::spawn(&mut api.gateway_command(&lab.pod, POD));
    eventually("the API answers", || lab.run("curl -s localhost:18080/healthz").stdout.contains("cannot be watched"));
    assert!(reached(&first).is_empty() && !lab.is_healthy());
    api.server.signal_etcd(Signal::SIGCONT);
    eventually_within(OUTAGE_LIMIT, "the gateway is ready", || lab.is_healthy());
    assert_eq!(reached(&first), ["allowed.test", "other.test"]);
}

#[test]
#[ignore = "needs an API server"]
fn token_is_read_again_and_a_refused_one_is_reported() {
    let lab = Lab::default();
    let (api, [first, _second]) = (PodApi::start(&lab), clients(&lab));
    api.create(&[PodSpec::client("first", FIRST, "[allowed.test]")]);
    let gateway = start(&lab, &api, POOL);
    lab.write("account/token", "expired");
    gateway.expect_log("the API server answered 401");
    assert_eq!(errors(&gateway), json!(["pod-watch"]));

    api.claim("first", "[other.test]");
    api.replace_token();
    wait_until_reached(&first, &["other.test"]);
    eventually("the error ends", || errors(&gateway) == json!([]));
}
