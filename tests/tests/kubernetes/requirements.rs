//! `inject` and admission agree on every tampered pod. `audit.rs` runs the same pods against `audit`.

use egress_tests::kubectl;
use egress_tests::programs::{Scratch, compile};
use serde_json::{Value, json};

use crate::admission::{create, evaluate, unsafe_requests};
use crate::gateway_admission;
use crate::pods::{inject, with};

/// Returns the pods of the requests that create one.
fn created_pods(requests: impl IntoIterator<Item = Value>) -> Vec<Value> {
    requests
        .into_iter()
        .filter(|request| request["oldObject"].is_null())
        .map(|mut request| request["object"].take())
        .collect()
}

#[test]
fn inject_refuses_or_repairs_every_pod_that_admission_refuses() {
    let (mut refused, mut repaired) = (0, Vec::new());
    for pod in created_pods(unsafe_requests().into_iter().map(|(request, _)| request)) {
        // A pod with a credential is injected with its own policy, which names the Secret to protect.
        let has_credential = pod.to_string().contains("/etc/egress/credentials");
        let scratch =
            Scratch::with(&[("agent.yaml", crate::decryption::WITH_CREDENTIAL), ("pod.json", &pod.to_string())]);
        let run = match has_credential {
            true => scratch.run("inject --policy agent.yaml -o json pod.json"),
            false => inject(&["--token-secret", "token", "-o", "json"], &pod.to_string()),
        };
        match run.code {
            2 => refused += 1,
            _ => repaired.push(create(run.json()["items"].as_array().unwrap().last().unwrap().clone())),
        }
    }
    assert!(refused > 40 && repaired.len() > 40, "{refused} refused, {} repaired", repaired.len());
    let policy = kubectl::parse(&compile(&["admission"], "").success()).remove(0);
    for (request, messages) in repaired.iter().zip(evaluate(&policy, &repaired)) {
        assert_eq!(messages, [""; 0], "{request}");
    }
}

#[test]
fn inject_lets_no_tampered_gateway_pass_in_silence() {
    for profile in gateway_admission::PROFILES {
        let (_, safe, tampered) = gateway_admission::cases(profile);
        let scratch = Scratch::with(&[("profile.yaml", profile), ("other.yaml", "{}")]);
        let passes_strict_inject = |pod: &Value| {
            let metadata = json!({"name": "egress-agent", "labels": {"egress-policy": "agent"}});
            let template = json!({"metadata": {"labels": pod["metadata"]["labels"]}, "spec": pod["spec"]});
            let gateway = json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": {"template": template}});
            let workload = with(&crate::pods::plain(), "metadata/name", json!("workload"));
            scratch.write("input.json", format!("{gateway}\n{workload}"));
            scratch
                .run("inject --strict --ignore proxy-bypass --profile profile.yaml --policy other.yaml input.json")
                .code
                == 0
        };
        let gateways = |requests| {
            let mut pods = created_pods(requests);
            pods.retain(|pod| pod["metadata"]["labels"]["egress-gateway"].is_string());
            assert!(pods.len() >= 3);
            pods
        };
        gateways(safe).iter().for_each(|pod| assert!(passes_strict_inject(pod), "{pod}"));
        gateways(tampered).iter().for_each(|pod| assert!(!passes_strict_inject(pod), "{pod}"));
    }
}
