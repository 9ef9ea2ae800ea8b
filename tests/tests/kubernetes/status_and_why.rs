//! Tests `status` and `why` against an API server without nodes: with several namespaces, and as a user with few
//! permissions.

use egress_tests::apiserver::ApiServer;
use egress_tests::programs::{Scratch, compile};
use serde_json::json;

use crate::audit::create;
use crate::gateway_inject::ADDRESSED;
use crate::pods::{plain, with};

#[test]
#[ignore = "needs an API server"]
fn status_looks_for_each_policy_in_its_own_namespace() {
    let server = ApiServer::start();
    let folder = Scratch::with(&[("a.yaml", "{name: agent, namespace: a}"), ("b.yaml", "{name: agent, namespace: b}")]);
    let apply = |namespace| {
        server.kubectl(&["create", "namespace", namespace], "").success();
        server.apply(&compile(&["-n", namespace, "-"], "name: agent").success());
    };
    let status = || server.compiler(&["status", "--wait", folder.path().to_str().unwrap()]);
    ["a", "c"].into_iter().for_each(apply);
    let run = status();
    assert!(run.code == 1 && run.stdout.contains("b/agent  not-applied") && !run.stdout.contains("c/agent"), "{run}");
    apply("b");
    status().success();
}

#[test]
#[ignore = "needs an API server"]
fn why_gives_no_verdict_without_permission_and_detects_a_client_that_was_not_injected() {
    let server = ApiServer::with_service_range("10.43.0.0/16");
    let kubectl = |line: &str| server.kubectl(&line.split(' ').collect::<Vec<_>>(), "").success();
    kubectl("create namespace sandbox");
    kubectl("create role -n sandbox reader --verb=get,list --resource=pods,networkpolicies,configmaps");
    kubectl("create rolebinding -n sandbox reader --role=reader --user=guest");
    server.apply(&compile(&["--profile", "k3s", "-n", "sandbox", "--name", "agent", "-"], ADDRESSED).success());
    create(&server, "sandbox", &[with(&plain(), "metadata/labels/egress-policy", json!("agent"))]);
    let why = |to| server.compiler(&["why", "--context", "guest", "agent", to]);
    for to in ["redis.data:6379", "10.43.0.7:80", "10.42.0.7:80"] {
        assert!(why(to).code == 2 && why(to).stderr.contains("permission"), "{}", why(to));
    }
    assert_eq!(["b.test", "203.0.113.9:80"].map(|to| why(to).code), [1, 1]);
    assert!(why("a.test").code == 1 && why("a.test").stdout.contains("egress-compile inject"), "{}", why("a.test"));
}

#[test]
#[ignore = "needs an API server"]
fn why_judges_a_rule_with_expires_by_the_clock() {
    let server = ApiServer::with_service_range("10.43.0.0/16");
    server.kubectl(&["create", "namespace", "sandbox"], "").success();
    let policy = "{name: agent, layout: gateway, egress: [
        {action: allow, target: past.example.test, ports: [443], expires: 2001-01-31, owner: data-team},
        {action: allow, target: future.example.test, ports: [443], expires: 2999-01-31}]}";
    server.apply(&compile(&["--profile", "k3s", "-n", "sandbox", "-"], policy).success());
    create(&server, "sandbox", &[with(&plain(), "metadata/labels/egress-policy", json!("agent"))]);
    let steps = |to| server.compiler(&["why", "-n", "sandbox", "-o", "json", "agent", to]).json()["steps"].clone();
    let step =
        |steps: &serde_json::Value, name| steps.as_array().unwrap().iter().find(|step| step["step"] == name).cloned();
    let [past, future] = ["past.example.test", "future.example.test"].map(steps);
    assert_eq!([&past, &future].map(|steps| step(steps, "rule").unwrap()["passes"] == true), [false, true]);
    assert_eq!([&past, &future].map(|steps| step(steps, "expired rule").is_some()), [true, false]);
}
