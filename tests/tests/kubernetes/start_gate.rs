//! Tests what the compiler and `inject` generate for the start gate.

use egress_tests::kubectl;
use egress_tests::programs::{Run, Scratch};
use serde_json::{Value, json};

use crate::gateway_inject::{self, ADDRESSED, PROXIED};
use crate::pods::{plain, with};
use crate::resources::guaranteed;

const CANARY: &str = "{preset: k3s, protectedCidrs: [192.168.0.5], startGate: {canary: '10.43.0.1:443'}}";

fn run(profile: &str, policy: &str, pod: &Value, line: &str) -> Run {
    let scratch = Scratch::with(&[("profile.yaml", profile), ("agent.yaml", policy), ("pod.json", &pod.to_string())]);
    scratch.run(&format!("{line} --profile profile.yaml -n sandbox -o json"))
}

fn last(run: &Run) -> Value {
    run.json()["items"].as_array().unwrap().last().unwrap().clone()
}

fn with_tier(profile: &str, pod: &Value) -> Run {
    run(profile, "", pod, "inject --strict --tier isolated pod.json")
}

#[test]
fn sidecar_gets_the_canary_and_format_3_only_where_it_has_a_gate() {
    for (profile, policy, is_gated, warns) in [
        (CANARY, "{}", true, false),
        (CANARY, "tier: internet", true, false),
        (CANARY, "tier: isolated", false, false),
        (CANARY, ADDRESSED, false, false),
        (CANARY, "['10.43.0.1:443']", false, true),
        (CANARY, "['192.168.0.5:6443']", false, true),
        ("{preset: k3s, startGate: {canary: 'a.test:443'}}", "['b.test:443']", false, true),
        ("{preset: k3s, startGate: {canary: 'a.test:443'}}", "['b.test:22']", true, false),
        ("preset: k3s", "{}", false, false),
        ("startGate: {canary: '10.43.0.1:443'}", "['192.168.0.5:6443']", false, true),
        ("startGate: {canary: '10.43.0.1:443'}", "['192.168.0.5:443']", true, false),
        ("startGate: {canary: 'kubernetes.default:443'}", "['192.168.0.5:6443']", false, true),
        ("startGate: {canary: 'vllm.inference.svc.cluster.local:8000'}", "{}", false, true),
        ("startGate: {canary: 'canary.infra:443'}", "['b.test:443']", true, false),
    ] {
        let run = run(profile, policy, &plain(), "agent.yaml");
        let compiled: Value =
            serde_json::from_str(run.json()["items"][2]["data"]["policy.json"].as_str().unwrap()).unwrap();
        let found =
            (compiled["startGate"].is_object(), compiled["formatVersion"] == 3, run.stderr.contains("[no-start-gate]"));
        assert_eq!(found, (is_gated, is_gated, warns), "{profile} {policy}");
    }
}

#[test]
fn an_unusable_canary_is_an_error() {
    let values = [
        "yes please",
        "{}",
        "{canary: }",
        "{canary: 'a.test:53/udp'}",
        "{canary: '*.a.test:443'}",
        "{canary: 'pod:a/b=c:80'}",
        "{canery: 'a.test:1'}",
    ];
    let profiles = values.map(|value| format!("startGate: {value}"));
    for profile in
        profiles.iter().map(String::as_str).chain(["{preset: aks, startGate: {canary: '[2001:db8::1]:443'}}"])
    {
        let run = run(profile, "{}", &plain(), "agent.yaml");
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains("profile.yaml"), "{profile}: {run}");
    }
}

#[test]
fn tier_alone_gives_the_label_and_a_first_init_container_with_no_privilege() {
    let output = with_tier(CANARY, &plain());
    let pod = last(&output);
    assert_eq!(
        (output.json()["items"].as_array().unwrap().len(), &pod["metadata"]["labels"]),
        (1, &json!({"egress-tier": "isolated"}))
    );
    let gate = &pod["spec"]["initContainers"][0];
    assert_eq!(
        gate["args"],
        json!(["gate", "--canary=10.43.0.1:443", "--lookup=kubernetes.default.svc.cluster.local"])
    );
    assert_eq!(gate["securityContext"]["capabilities"], json!({"drop": ["ALL"]}));
    assert_eq!(pod["spec"]["initContainers"][1]["name"], "prepare");
    kubectl::validate(std::slice::from_ref(&pod), "1.29");

    let earlier = ["{}", PROXIED, ADDRESSED].map(|policy| gateway_inject::injected(policy, &plain()));
    for again in earlier.iter().chain([&pod]).map(|input| last(&with_tier(CANARY, input))) {
        assert_eq!(
            (&again["metadata"]["labels"], &again["spec"]["initContainers"][0]),
            (&pod["metadata"]["labels"], gate)
        );
        assert_eq!(again["spec"]["initContainers"].as_array().unwrap().len(), 2);
    }
    assert_eq!(gateway_inject::injected("{}", &pod), earlier[0]);
}

#[test]
fn tier_alone_needs_a_canary_and_a_pod_that_its_network_policy_restricts() {
    for (profile, pod, expected) in [
        ("preset: k3s", plain(), "needs a canary"),
        (CANARY, gateway_inject::injected("podSelector: {team: red}", &plain()), "earlier policy"),
        (CANARY, with(&plain(), "spec/hostNetwork", json!(true)), "hostNetwork"),
        (CANARY, with(&plain(), "spec/containers/0/name", json!("egress-gate")), "needs this name"),
    ] {
        let run = with_tier(profile, &pod);
        assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains(expected), "{run}");
    }
    let open = run("startGate: {canary: 'a.test:443'}", "", &plain(), "inject --tier internet pod.json");
    assert!(open.stderr.contains("[no-start-gate]") && !open.stdout.contains("egress-gate"), "{open}");
}

#[test]
fn turning_gates_off_leaves_no_trace_of_one() {
    let off = "{preset: k3s, startGate: false}";
    let gated = gateway_inject::injected(ADDRESSED, &plain());
    for output in [with_tier(off, &gated), run(off, ADDRESSED, &gated, "inject --policy agent.yaml pod.json")] {
        let output = output.success();
        assert!(["\"egress-gate\"", "15381", "canary"].iter().all(|word| !output.contains(word)), "{output}");
    }
}

#[test]
fn gate_keeps_a_pods_qos_class_and_never_runs_as_root() {
    let pod = with(&guaranteed(), "spec/containers/0/resources/limits/example.com~gpu", json!(1));
    let pod = gateway_inject::injected(PROXIED, &with(&pod, "spec/securityContext/runAsUser", json!(0)));
    let gate = &pod["spec"]["initContainers"][0];
    assert_eq!(gate["resources"], guaranteed()["spec"]["containers"][0]["resources"]);
    assert_eq!((&gate["securityContext"]["runAsUser"], &gate["env"]), (&json!(15353), &Value::Null));
}
