//! Runs the admission policies in Kubernetes' own admission plugins, through `tests/admit`. `scripts/test-admission`
//! runs these tests.

use std::process::Command;

use egress_tests::kubectl;
use egress_tests::programs::{Run, Scratch, compile, tool};
use serde_json::{Value, json};

use crate::admission::{create, safe_creations, safe_updates, unsafe_requests};
use crate::pods::{injected, plain, safe_edits, unsafe_edits, with};
use crate::resources::{guaranteed, pod_with};
use crate::{gateway_admission, gateway_inject};

/// Returns for each request the pod as it would be stored, or the message that it is refused with.
pub fn admit(objects: &str, requests: &[Value]) -> Vec<Result<Value, String>> {
    let objects = if objects.is_empty() { Vec::new() } else { kubectl::parse(objects) };
    let task = json!({"objects": objects, "requests": requests}).to_string();
    let verdicts: Vec<Value> =
        serde_json::from_str(&Run::of(&mut Command::new(tool("admit")), task).success()).unwrap();
    assert_eq!(verdicts.len(), requests.len());
    let result =
        |verdict: Value| verdict["refusal"].as_str().map_or(Ok(verdict["object"].clone()), |it| Err(it.to_owned()));
    verdicts.into_iter().map(result).collect()
}

pub fn with_inject_label(pod: &Value, policy: &str) -> Value {
    with(pod, "metadata/labels/egress-inject", json!(policy))
}

#[test]
#[ignore = "needs scripts/test-admission"]
fn validating_policy_admits_the_safe_and_refuses_the_unsafe() {
    let policy = compile(&["admission"], "").success();
    for verdict in admit(&policy, &[safe_creations(), safe_updates()].concat()) {
        verdict.unwrap();
    }
    let requests: Vec<Value> = unsafe_requests().into_iter().map(|(request, _)| request).collect();
    for (request, verdict) in requests.iter().zip(admit(&policy, &requests)) {
        let refusal = verdict.expect_err(&request.to_string());
        assert!(refusal.contains("denied request") && !refusal.contains("resulted in error"), "{refusal}");
    }
}

pub fn varied_pods() -> Vec<Value> {
    let mut pods = vec![
        plain(),
        with(&plain(), "spec/initContainers", Value::Null),
        with(&plain(), "metadata/labels", json!({"egress-tier": "internet", "egress-policy": "other", "team": "red"})),
        with(&plain(), "spec/containers/0/securityContext/capabilities/drop", json!(["CHOWN", "NET_RAW"])),
        with(
            &plain(),
            "spec/containers/-",
            json!({"name": "second", "image": "agent", "securityContext": {"runAsUser": 1_000_680_000}}),
        ),
        with(&guaranteed(), "spec/resources", json!({"limits": {"memory": "2Gi"}})),
        guaranteed(),
        with(&guaranteed(), "spec/containers/0/resources/requests/cpu", json!("100m")),
        pod_with(json!({"limits": {"cpu": "2", "memory": "1G"}})),
        injected(&["--token-secret", "token", "--image", "old"], &plain()),
    ];
    pods.extend(safe_edits().into_iter().map(|(path, value)| with(&plain(), path, value)));
    pods.iter().map(|pod| with_inject_label(pod, "agent")).collect()
}

#[test]
#[ignore = "needs scripts/test-admission"]
fn mutating_policy_changes_a_pod_as_inject_does_and_is_idempotent() {
    let scratch = Scratch::with(&[
        ("agent.yaml", "{}"),
        ("custom.yaml", "{name: agent, podSelector: {example.com/team: red, 'on': '1'}}"),
        ("generic.yaml", "{}"),
        ("sized.yaml", "{sidecarImage: 'a.test/sidecar:1', sidecarResources: {limits: {memory: 64Mi}}}"),
    ]);
    for (policy, profile) in [("agent.yaml", "generic.yaml"), ("custom.yaml", "sized.yaml")] {
        let objects = scratch.run(&format!("admission --profile {profile} --inject {policy}")).success();
        let by_inject = |pod: &Value| {
            scratch.write("pod.json", pod.to_string());
            scratch.run(&format!("inject --profile {profile} --policy {policy} -o json pod.json")).json()["items"][3]
                .clone()
        };
        let pods = varied_pods();
        // Without any policy, the driver only normalises a pod as Kubernetes does.
        let expected = admit("", &pods.iter().map(by_inject).map(create).collect::<Vec<_>>());
        let mutated = admit(&objects, &pods.into_iter().map(create).collect::<Vec<_>>());
        mutated.iter().zip(&expected).for_each(|(mutated, expected)| assert_eq!(mutated, expected));
        assert_eq!(admit(&objects, &mutated.into_iter().map(Result::unwrap).map(create).collect::<Vec<_>>()), expected);
    }
}

#[test]
#[ignore = "needs scripts/test-admission"]
fn mutating_policy_refuses_what_inject_refuses_and_leaves_other_pods_alone() {
    let policies = "name: agent\n---\n{name: web, namespace: other, podSelector: {app: web}}";
    let objects = compile(&["admission", "--image", "old", "--image", "new", "--inject", "-"], policies).success();
    let elsewhere = with(&with_inject_label(&plain(), "web"), "metadata/namespace", json!("other"));
    let agent = with_inject_label(&plain(), "agent");
    let mut cases = vec![
        (with_inject_label(&plain(), "agnet"), "names no policy of this namespace: agnet"),
        (with_inject_label(&plain(), ""), "names no policy"),
        (with_inject_label(&plain(), "web"), "names no policy of this namespace: web"),
        (with(&elsewhere, "metadata/labels/app", json!("db")), "contradicts the podSelector"),
        (with(&agent, "spec/initContainers/0/name", json!("egress-sidecar")), "needs the names"),
        (with(&agent, "spec/volumes/-", json!({"name": "egress-policy", "emptyDir": {}})), "needs the names"),
    ];
    // These pods have no token to leak.
    let hazards = unsafe_edits().into_iter().filter(|(_, _, words)| *words != "token");
    cases.extend(hazards.map(|(path, value, words)| (with(&agent, &path, value), words)));
    let requests: Vec<Value> = cases.iter().map(|(pod, _)| create(pod.clone())).collect();
    for ((pod, words), verdict) in cases.iter().zip(admit(&objects, &requests)) {
        let refusal = verdict.expect_err(&pod.to_string());
        assert!(refusal.contains(words), "`{words}` not in {refusal}");
    }
    let admitted = admit(&objects, &[create(elsewhere), create(plain())]);
    assert_eq!(admitted[0].as_ref().unwrap()["spec"]["initContainers"][0]["image"], "new");
    assert_eq!(admitted[1..], admit("", &[create(plain())]));
}

#[test]
#[ignore = "needs scripts/test-admission"]
fn only_a_gateway_may_have_the_gateway_label() {
    for profile in gateway_admission::PROFILES {
        let (policies, safe, refused) = gateway_admission::cases(profile);
        for verdict in admit(&policies, &safe) {
            verdict.unwrap();
        }
        for (request, verdict) in refused.iter().zip(admit(&policies, &refused)) {
            let refusal = verdict.expect_err(&request.to_string());
            assert!(refusal.contains("denied request") && !refusal.contains("resulted in error"), "{refusal}");
        }
    }
}

#[test]
#[ignore = "needs scripts/test-admission"]
fn mutating_policy_connects_a_pod_to_its_gateway_as_inject_does() {
    let own_variables =
        json!([{"name": "A", "value": "1"}, {"name": "no_proxy", "value": "db"}, {"name": "HTTP_PROXY", "value": "x"}]);
    let pods = [
        plain(),
        with(&plain(), "spec/containers/0/env", own_variables),
        with(&plain(), "spec/dnsConfig", json!({"searches": ["a.test"], "options": [{"name": "edns0"}]})),
        with(&plain(), "spec/containers/0/securityContext/capabilities/add", json!(["NET_RAW"])),
    ];
    let pods = pods.map(|pod| with(&with_inject_label(&pod, "agent"), "metadata/namespace", json!("sandbox")));
    for policy in [gateway_inject::PROXIED, gateway_inject::ADDRESSED] {
        let scratch = Scratch::with(&[("agent.yaml", policy), ("other.yaml", "{}")]);
        let policies = scratch.run("admission --profile k3s -n sandbox --inject agent.yaml other.yaml").success();
        let once: Vec<Value> = admit(&policies, &pods.clone().map(create)).into_iter().map(Result::unwrap).collect();
        let twice = admit(&policies, &Vec::from_iter(once.iter().cloned().map(create)));
        for ((pod, once), twice) in pods.iter().zip(&once).zip(twice) {
            let expected = gateway_inject::injected(policy, pod);
            assert_eq!(once["metadata"]["labels"], expected["metadata"]["labels"]);
            for field in ["dnsPolicy", "dnsConfig", "volumes"] {
                assert_eq!(once["spec"][field], expected["spec"][field]);
            }
            for at in ["containers/0/env", "initContainers/0/env", "containers/0/securityContext", "initContainers/1"] {
                assert_eq!(
                    once["spec"].pointer(&format!("/{at}")),
                    expected["spec"].pointer(&format!("/{at}")),
                    "{at}"
                );
            }
            assert_eq!(twice.as_ref(), Ok(once));
        }
        let unsafe_pods = [
            with(&pods[0], "spec/hostNetwork", json!(true)),
            with(&pods[0], "spec/containers/0/securityContext/privileged", json!(true)),
            with(&pods[0], "metadata/labels/egress-gateway", json!("agent")),
            with(&pods[0], "metadata/namespace", json!("elsewhere")),
        ];
        assert!(admit(&policies, &unsafe_pods.map(create)).iter().all(Result::is_err));
        let other = admit(&policies, &[create(with_inject_label(&pods[0], "other"))]).remove(0).unwrap();
        assert_eq!(other["spec"]["initContainers"][0]["name"], "egress-sidecar");
    }
}
