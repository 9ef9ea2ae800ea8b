//! Tests that `why` agrees with real connections in both layouts, and that following its advice works.

use egress_tests::cluster::{Cluster, NODE, eventually};
use serde_json::{Value, json};

use crate::sandbox::{BLOCKED, Pod, deployment, inject, set_up, start_server, status};

/// Unusual Services: a headless one, and ExternalName aliases for two external domains and for another Service.
const SERVICES: &str = "
{apiVersion: v1, kind: Service, metadata: {name: headless, namespace: data}, spec: {clusterIP: None, selector: {app: redis}}}
---
{apiVersion: v1, kind: Service, metadata: {name: alias, namespace: data}, spec: {type: ExternalName, externalName: extra.example}}
---
{apiVersion: v1, kind: Service, metadata: {name: site, namespace: data}, spec: {type: ExternalName, externalName: allowed.example}}
---
{apiVersion: v1, kind: Service, metadata: {name: model, namespace: data}, spec: {type: ExternalName, externalName: vllm.inference.svc.cluster.local}}
";

/// Returns the exit code and the JSON answer of `why`.
fn why(cluster: &Cluster, pod: &Pod<'_>, to: &str) -> (i32, Value) {
    let run = cluster.shell(&format!("egress-compile why -n sandbox -o json {} {to}", pod.name));
    (run.code, serde_json::from_str(&run.stdout).unwrap_or_else(|_| panic!("{run}")))
}

fn assert_answers_are_true_and_advice_works(mut policy: Value) {
    let cluster = Cluster::start();
    set_up(&cluster);
    for (namespace, name) in [("inference", "vllm"), ("data", "redis")] {
        start_server(&cluster, namespace, name);
    }
    cluster.apply(SERVICES);
    policy["egress"] = json!([{"action": "allow", "target": "allowed.example", "ports": [443]}]);
    cluster.write("agent.json", policy.to_string());
    inject(&cluster, "--strict --policy agent.json", &deployment("agent", 1));
    let (pod, control) = (Pod::of(&cluster, "agent"), Pod::control(&cluster));

    let allowed =
        ["allowed.example:443", "model.data:8000", "vllm.inference:8000", "vllm.inference.svc.cluster.local:6379"];
    let (site, kubelet) = (format!("{BLOCKED}:80"), format!("{NODE}:10250"));
    let blocked = [
        "redis.data:6379",
        "control.default:8000",
        "kubernetes.default:443",
        "blocked.example:443",
        "alias.data:443",
        &site,
    ];
    for to in allowed.iter().chain(&blocked).chain(&["headless.data:8000", &kubelet]) {
        let ((code, answer), is_allowed) = (why(&cluster, &pod, to), allowed.contains(to));
        assert_eq!(
            (code, pod.reaches(to), control.reaches(to)),
            (i32::from(!is_allowed), is_allowed, true),
            "{to}: {answer}"
        );
    }

    let has_gateway = policy["layout"] == "gateway";
    for to in blocked.into_iter().filter(|to| !(has_gateway && to.starts_with("alias"))) {
        let (_, answer) = why(&cluster, &pod, to);
        let advice = answer["toAllow"].as_array().unwrap().iter();
        let rules: Vec<Value> = advice.flat_map(|suggestion| suggestion["rules"].as_array().unwrap().clone()).collect();
        policy["egress"].as_array_mut().unwrap().extend(rules);
        cluster.write("agent.json", policy.to_string());
        let apply = "egress-compile --profile profile.yaml -n sandbox agent.json | kubectl apply -f -";
        cluster.shell(apply).success();
        assert_eq!(status(&cluster, "--wait").0, 0);
        pod.wait_until_it_reaches(&format!("the advice works: {answer}"), to);
        assert_eq!(why(&cluster, &pod, to).0, 0, "{to}");
    }

    assert_eq!(why(&cluster, &pod, "localhost:8000").0, 0);
    let without_advice = ["absent.headless.data:8000", "kube-dns.kube-system:53"];
    for to in &without_advice[..if has_gateway { 2 } else { 1 }] {
        let (code, answer) = why(&cluster, &pod, to);
        assert_eq!((code, &answer["toAllow"][0]["rules"]), (1, &json!([])), "{answer}");
    }
    // The client sends the alias as its SNI, and the site's certificate does not cover that name.
    let fetches_alias = pod.curl(&["-k", "https://site.data/"]).code == 0;
    assert_eq!((why(&cluster, &pod, "site.data:443").0, fetches_alias), (i32::from(has_gateway), !has_gateway));

    cluster.apply("{apiVersion: networking.k8s.io/v1, kind: NetworkPolicy, metadata: {name: shut, namespace: data}, spec: {podSelector: {}}}");
    eventually("the destination's own NetworkPolicy blocks the connection", || !pod.reaches("redis.data:6379"));
    let (code, answer) = why(&cluster, &pod, "redis.data:6379");
    assert!(code == 1 && answer["toAllow"].to_string().contains("ingress"), "{answer}");
    assert_eq!(cluster.shell("egress-compile why -n sandbox absent a.example").code, 2);
}

#[test]
#[ignore = "needs a cluster"]
fn answers_are_true_and_advice_works_in_the_sidecar_layout() {
    assert_answers_are_true_and_advice_works(json!({}));
}

#[test]
#[ignore = "needs a cluster"]
fn answers_are_true_and_advice_works_in_the_gateway_layout() {
    assert_answers_are_true_and_advice_works(
        json!({"layout": "gateway", "gateway": {"address": "10.43.0.200", "replicas": 1}}),
    );
}
