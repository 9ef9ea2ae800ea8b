//! Tests the sidecar's `resources`. Where possible, a real API server checks them with its QoS classes and LimitRanger.

use egress_tests::apiserver::ApiServer;
use egress_tests::kubectl;
use egress_tests::programs::{Run, Scratch};
use serde_json::{Value, json};

use crate::pods::{inject, injected, plain, with};

/// Returns a pod in which every container has these resources.
pub fn pod_with(resources: Value) -> Value {
    let pod = with(&plain(), "spec/containers/0/resources", resources.clone());
    with(&pod, "spec/initContainers/0/resources", resources)
}

pub fn guaranteed() -> Value {
    pod_with(json!({"requests": {"cpu": "500m", "memory": "1Gi"}, "limits": {"cpu": "0.5", "memory": "1024Mi"}}))
}

fn limit_range(entry: Value) -> Value {
    json!({"apiVersion": "v1", "kind": "LimitRange", "metadata": {"name": "limits"}, "spec": {"limits": [entry]}})
}

fn list(items: &[Value]) -> String {
    json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string()
}

fn with_profile(resources: &Value, input: &str) -> Run {
    let scratch = Scratch::with(&[("profile.json", &json!({"sidecarResources": resources}).to_string())]);
    inject(&["--profile", scratch.path().join("profile.json").to_str().unwrap()], input)
}

#[test]
#[ignore = "needs an API server"]
fn pod_keeps_its_qos_class_and_passes_the_limit_range_that_it_passed() {
    let server = ApiServer::start();
    let burstable =
        pod_with(json!({"requests": {"cpu": "200m", "memory": "64Mi"}, "limits": {"cpu": "400m", "memory": "96Mi"}}));
    let container = |key: &str, value: Value| Some(json!({"type": "Container", key: value}));
    let cases = [
        (guaranteed(), None, "Guaranteed"),
        (pod_with(json!({"limits": {"cpu": 2, "memory": 1e9}})), None, "Guaranteed"),
        (with(&guaranteed(), "spec/initContainers/0/resources", Value::Null), None, "Burstable"),
        (plain(), container("default", json!({"cpu": "1", "memory": "1Gi"})), "Guaranteed"),
        (guaranteed(), container("min", json!({"cpu": "500m", "memory": "256Mi"})), "Guaranteed"),
        (burstable.clone(), container("max", json!({"cpu": "400m", "memory": "100Mi"})), "Burstable"),
        (burstable.clone(), container("min", json!({"cpu": "100m", "memory": "64Mi"})), "Burstable"),
        (burstable, container("maxLimitRequestRatio", json!({"cpu": 3, "memory": "1.5"})), "Burstable"),
    ];
    for (index, (pod, entry, class)) in cases.into_iter().enumerate() {
        let namespace = format!("case-{index}");
        server.kubectl(&["create", "namespace", &namespace], "").success();
        let create = |object: &Value| {
            server.kubectl(&["create", "-n", &namespace, "-o", "json", "-f", "-"], &object.to_string())
        };
        let range = entry.map(limit_range);
        range.iter().for_each(|range| drop(create(range).success()));
        let input = list(&range.into_iter().chain([pod.clone()]).collect::<Vec<_>>());
        let output = kubectl::parse(&inject(&["--strict"], &input).success()).pop().unwrap();
        for pod in [with(&pod, "metadata/name", json!("before")), output] {
            assert_eq!(create(&pod).json()["status"]["qosClass"], class, "{index}: {pod}");
        }
    }
}

#[test]
fn sidecar_shares_the_resources_of_a_pod_that_has_its_own() {
    let own = json!({"requests": {"cpu": "500m", "memory": "1Gi"}, "limits": {"cpu": "500m", "memory": "1Gi"}});
    let pod = injected(&["--strict"], &with(&guaranteed(), "spec/resources", own));
    assert!(pod["spec"]["initContainers"][0].get("resources").is_none(), "{pod}");
}

#[test]
fn profile_sets_the_resources_and_values_that_do_not_fit_get_a_warning() {
    let small = json!({"requests": {"cpu": "50m"}, "limits": {"cpu": "0.2", "memory": "64Mi"}});
    for (resources, expected) in [(&small, &small), (&json!({}), &Value::Null)] {
        let run = with_profile(resources, &plain().to_string());
        assert_eq!(run.stderr, "");
        assert_eq!(kubectl::parse(&run.success())[3]["spec"]["initContainers"][0]["resources"], *expected);
    }
    let floor = limit_range(json!({"type": "Container", "min": {"cpu": "100m"}}));
    let ceiling = limit_range(json!({"type": "Pod", "max": {"memory": "1Gi"}}));
    for (input, message) in [
        (list(&[guaranteed()]), "Guaranteed pod Burstable"),
        (list(&[with(&guaranteed(), "spec/resources/requests/cpu", json!("500m"))]), "request more cpu"),
        (list(&[floor, plain()]), "outside the namespace's LimitRange"),
        (list(&[ceiling, guaranteed()]), "memory limit is above"),
    ] {
        let run = with_profile(&small, &input);
        assert!(run.stderr.contains("warning[sidecar-resources]") && run.stderr.contains(message), "{message}: {run}");
    }
}
