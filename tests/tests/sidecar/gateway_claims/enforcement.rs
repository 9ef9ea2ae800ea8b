//! Tests that each client gets its own pod's claim, and that every kind of change takes effect.

use std::time::{Duration, SystemTime};

use egress_policy::Time;
use egress_tests::lab::dns::{address, cname};
use egress_tests::lab::{FakeClock, Lab, POD, PodApi, PodSpec, echoes, eventually};
use egress_tests::programs::compiled_policy;
use serde_json::{Value, json};

use super::{FIRST, POOL, SECOND, clients, connect, enforced_claim, errors, reached, run, start, wait_until_reached};

#[test]
#[ignore = "needs an API server"]
fn each_pod_gets_its_own_claim_on_every_path_and_is_named_in_the_log() {
    let lab = Lab::default();
    let (api, [first, second]) = (PodApi::start(&lab), clients(&lab));
    let alias = "alias.sandbox.svc.cluster.local";
    lab.resolver.set(alias, vec![cname(alias, "db.test")]);
    lab.resolver.set("db.test", vec![address("db.test", 30, "198.51.100.30")]);
    let claim = "[allowed.test, db.test, 203.0.113.1, blocked.test]";
    let uids = api.create(&[PodSpec::client("first", FIRST, claim), PodSpec::client("second", SECOND, "[other.test]")]);
    let pool = "{name: pool, claims: required, allowList: [allowed.test, other.test, 'db.test:5432', 203.0.113.1]}";
    let gateway = start(&lab, &api, &compiled_policy(&[], pool));

    // The second pod asks first, so that the alias is not answered from the cache.
    assert!(run(&second, &format!("dig {alias}")).stdout.contains("NXDOMAIN"));
    assert!(!lab.resolver.queried_names().contains(&"db.test".to_owned()));
    assert_eq!(run(&first, &format!("dig +short {alias}")).stdout, format!("{POD}\n"));
    assert!(run(&second, &format!("dig {alias}")).stdout.contains("NXDOMAIN"));

    assert_eq!([reached(&first), reached(&second)], [["allowed.test"], ["other.test"]]);
    assert!(connect(&first, "blocked.test").is_none());
    for (pod, is_allowed) in [(&first, true), (&second, false)] {
        for transport in ["+notcp", "+tcp"] {
            let status = if is_allowed { "NOERROR" } else { "NXDOMAIN" };
            assert!(run(pod, &format!("dig {transport} allowed.test")).stdout.contains(status));
        }
        for host in ["allowed.test", "203.0.113.1"] {
            let status = run(pod, &format!("curl -s -m 20 -o /dev/null -w %{{http_code}} -x {POD}:3128 http://{host}"));
            assert_eq!(status.stdout, if is_allowed { "200" } else { "403" });
        }
        assert_eq!(pod.connect(&format!("{POD}:5432")).is_ok_and(|mut stream| echoes(&mut stream)), is_allowed);
    }
    for layer in ["dns", "http"] {
        let line = |workload, client, decision| json!({"layer": layer, "host": "allowed.test", "workload": workload, "client": client, "decision": decision});
        gateway.expect_audit(line("first", FIRST, "allowed"));
        gateway.expect_audit(line("second", SECOND, "blocked"));
    }

    lab.write("claim", claim);
    let hash = format!("sha256:{}", &lab.run("openssl dgst -sha256 -r claim").success()[..64]);
    assert_eq!(enforced_claim(&gateway, &uids[0]), json!({"state": "valid", "hash": hash}));
    assert_eq!(enforced_claim(&gateway, "no-such-pod"), Value::Null);
    let all = gateway.api("GET /revision/claims", "").json();
    assert_eq!((all.as_object().unwrap().len(), &all[&uids[0]]["hash"]), (2, &json!(hash)));
    assert_eq!((errors(&gateway), gateway.metric("pods")), (json!([]), 2));
}

#[test]
#[ignore = "needs an API server"]
fn changed_claim_pool_or_selector_cuts_only_what_it_no_longer_allows() {
    let lab = Lab::default();
    let (api, [first, second]) = (PodApi::start(&lab), clients(&lab));
    let gateway = start(&lab, &api, POOL);
    let both = "[allowed.test, other.test]";
    let uids = api.create(&[PodSpec::client("first", FIRST, both), PodSpec::client("second", SECOND, both)]);
    wait_until_reached(&second, &["allowed.test", "other.test"]);
    let mut open =
        [(&first, "allowed.test"), (&first, "other.test"), (&second, "allowed.test"), (&second, "other.test")]
            .map(|(pod, name)| connect(pod, name).unwrap());
    let mut expect_open = |expected: [bool; 4]| {
        eventually(&format!("the open connections are {expected:?}"), || open.each_mut().map(echoes) == expected);
    };

    assert!(run(&first, "dig other.test").stdout.contains("NOERROR"));
    api.claim("first", "[allowed.test]");
    expect_open([true, false, true, true]);
    assert!(run(&first, "dig other.test").stdout.contains("NXDOMAIN"));
    gateway.expect_audit(json!({"layer": "dns", "host": "other.test", "workload": "first", "decision": "blocked"}));

    lab.write("policy.json", "{name: pool, claims: required, allowList: [other.test]}");
    expect_open([false, false, false, true]);
    api.claim("second", "{egress: [");
    expect_open([false; 4]);
    assert_eq!((&enforced_claim(&gateway, &uids[1])["state"], errors(&gateway)), (&json!("invalid"), json!([])));
    gateway.expect_log("the pod second is closed");

    // Without the key, the pod that has no claim gets the whole policy, and the other keeps its claim.
    api.patch("second", json!({"metadata": {"annotations": null, "labels": {"app": "moved"}}}));
    lab.write("policy.json", &POOL.replace("claims: required,", ""));
    wait_until_reached(&second, &["allowed.test", "other.test"]);
    wait_until_reached(&first, &["allowed.test"]);
    assert_eq!(enforced_claim(&gateway, &uids[1]), json!({"state": "none", "hash": null}));

    lab.write("policy.json", &POOL.replace("required", "optional, podSelector: {app: moved}"));
    wait_until_reached(&first, &[]);
    assert_eq!(reached(&second), ["allowed.test", "other.test"]);
}

#[test]
#[ignore = "needs an API server"]
fn address_that_does_not_identify_one_live_pod_is_closed_even_if_claims_are_optional() {
    let lab = Lab::default();
    let (api, [first, second]) = (PodApi::start(&lab), clients(&lab));
    let outsider = PodSpec::client("outsider", FIRST, "").labelled(json!({"egress-policy": "other"}));
    api.create(&[outsider, PodSpec::client("host", FIRST, "").in_host_network(), PodSpec::client("old", SECOND, "")]);
    let gateway = start(&lab, &api, &POOL.replace("required", "optional"));
    assert_eq!([reached(&first), reached(&second)], [&[][..], &["allowed.test", "other.test"]]);
    gateway.expect_audit(json!({"client": FIRST, "reason": "unknown-client", "workload": null}));

    let mut of_old = connect(&second, "other.test").unwrap();
    api.create(&[PodSpec::client("new", SECOND, "[other.test]")]);
    wait_until_reached(&second, &[]);
    api.patch("old/status", json!({"status": {"phase": "Succeeded"}}));
    wait_until_reached(&second, &["other.test"]);
    assert!(!echoes(&mut of_old));

    let mut of_new = connect(&second, "other.test").unwrap();
    api.delete("new");
    eventually("the deleted pod's connection is cut", || !echoes(&mut of_new));
    assert!(reached(&second).is_empty());
}

#[test]
#[ignore = "needs an API server"]
fn grant_ends_with_its_connections_and_stays_ended_after_a_restart() {
    let lab = Lab::default();
    let (api, [first, _second], clock) = (PodApi::start(&lab), clients(&lab), FakeClock::new(&lab));
    // The service account's token and the server's certificate must outlast the grant.
    let end = Time::from(SystemTime::now() + Duration::from_secs(600));
    let grant = format!("{{action: allow, target: other.test, expires: '{end}'}}");
    api.create(&[PodSpec::client(
        "first",
        FIRST,
        &format!("egress: [{{action: allow, target: allowed.test}}, {grant}]"),
    )]);
    lab.write("policy.json", POOL);
    let start = || lab.start(clock.apply_to_wall_clock(&mut api.gateway_command(&lab.pod, POD)));
    let gateway = start();
    let [mut lasting, mut granted] = ["allowed.test", "other.test"].map(|name| connect(&first, name).unwrap());
    clock.set_ahead(601);
    eventually("the granted connection is cut", || !echoes(&mut granted));
    assert!(echoes(&mut lasting));
    drop(gateway);
    let _gateway = start();
    assert_eq!(reached(&first), ["allowed.test"]);
}

#[test]
fn gateway_that_does_not_watch_pods_refuses_every_client_once_its_policy_has_claims() {
    let lab = Lab::default();
    let [first, _second] = clients(&lab);
    let flags = ["--mode=gateway", "--gateway-address", POD];
    let gateway = lab.sidecar(&POOL.replace("claims: required,", ""), &flags);
    let mut stream = connect(&first, "allowed.test").unwrap();
    lab.write("policy.json", &POOL.replace("required", "optional"));
    eventually("the connection is cut", || !echoes(&mut stream));
    assert_eq!((reached(&first), errors(&gateway)), (vec![], json!(["claim"])));
    gateway.expect_log("the gateway has no --watch-pods");
}
