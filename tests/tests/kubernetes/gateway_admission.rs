//! Tests the admission policy for the gateway's label, and the policies for both labels with an upstream proxy.

use egress_tests::kubectl;
use egress_tests::programs::Scratch;
use serde_json::{Value, json};

use crate::admission::{create, evaluate, update};
use crate::gateway_inject::{ADDRESSED, PROXIED};
use crate::pods::{plain, with};

pub const PROFILES: [&str; 2] = ["{}", "upstreamProxy: {url: 'http://10.9.0.5:8080', authSecret: login, byName: true}"];

/// Returns the admission policies of a profile, the requests that they must admit, and those that they must refuse.
pub fn cases(profile: &str) -> (String, Vec<Value>, Vec<Value>) {
    let scratch = Scratch::with(&[("profile.yaml", profile), ("pod.json", &plain().to_string())]);
    let inject = |policy: &str, flags: &str| {
        scratch.write("agent.yaml", policy);
        scratch
            .run(&format!("inject --profile profile.yaml -n sandbox -o json --policy agent.yaml pod.json {flags}"))
            .json()
    };
    let gateway = |policy, flags| {
        let template = &inject(policy, flags)["items"][5]["spec"]["template"];
        with(
            &with(&plain(), "spec", template["spec"].clone()),
            "metadata/labels",
            template["metadata"]["labels"].clone(),
        )
    };
    let (pod, sidecar) = (gateway(ADDRESSED, ""), inject("{}", "")["items"][3].clone());
    let with_token = gateway("{layout: gateway, gateway: {replicas: 1}}", "--token-secret token");
    let mut safe = Vec::from([pod.clone(), gateway(PROXIED, ""), with_token, sidecar.clone()].map(create));
    safe.push(update(&pod, "metadata/labels/egress-gateway", Value::Null));

    let setting = json!({"name": "OPENSANDBOX_EGRESS_RULES", "value": "{defaultAction: allow}"});
    let edits = [
        ("spec/containers/0/image", json!("agent")),
        ("spec/containers/0/command", json!(["sh"])),
        ("spec/containers/0/args", Value::Null),
        ("spec/containers/0/args/3", json!("/other.json")),
        ("spec/containers/0/args/-", json!("--dns-upstream=203.0.113.53")),
        ("spec/containers/0/env/-", setting.clone()),
        ("spec/containers/0/readinessProbe/exec", json!({"command": ["sh"]})),
        ("spec/containers/0/securityContext/capabilities/add", json!(["NET_RAW"])),
        ("spec/containers/0/volumeMounts/-", json!({"name": "egress-policy", "mountPath": "/etc"})),
        ("spec/containers/-", json!({"name": "agent", "image": "agent"})),
        ("spec/initContainers/-", json!({"name": "agent", "image": "agent"})),
        ("spec/ephemeralContainers/-", json!({"name": "agent", "image": "agent"})),
        ("spec/volumes/0/configMap/name", json!("egress-other")),
        ("spec/hostNetwork", json!(true)),
        ("spec/hostAliases/-", json!({"ip": "203.0.113.9", "hostnames": ["a.test"]})),
        ("spec/dnsConfig/nameservers/-", json!("203.0.113.53")),
        ("metadata/labels/egress-gateway", json!("other")),
        ("metadata/labels/egress-tier", json!("internet")),
    ];
    let mut refused = Vec::from(edits.map(|(path, value)| create(with(&pod, path, value))));
    refused.extend([
        create(with(&plain(), "metadata/labels/egress-gateway", json!("agent"))),
        update(&with(&pod, "metadata/labels", Value::Null), "metadata/labels/egress-gateway", json!("agent")),
        create(with(&sidecar, "spec/initContainers/0/env/-", setting)),
        create(with(&sidecar, "spec/initContainers/0/args/-", json!("--upstream-proxy=http://203.0.113.9"))),
    ]);
    if profile.contains("login") {
        refused.push(create(with(&sidecar, "spec/containers/0/envFrom/-", json!({"secretRef": {"name": "login"}}))));
    }
    (scratch.run("admission --profile profile.yaml").success(), safe, refused)
}

#[test]
fn only_a_gateway_as_compiled_may_have_its_label() {
    for profile in PROFILES {
        let (policies, safe, refused) = cases(profile);
        let (policies, requests) = (kubectl::parse(&policies), [safe.as_slice(), &refused].concat());
        let [of_sidecar, of_gateway] = [0, 2].map(|index| evaluate(&policies[index], &requests));
        for (index, request) in requests.iter().enumerate() {
            let messages = [of_sidecar[index].as_slice(), &of_gateway[index]].concat();
            assert_eq!(messages.is_empty(), index < safe.len(), "{request}: {messages:?}");
        }
    }
}

#[test]
fn injecting_on_admission_needs_the_policys_namespace() {
    let scratch = Scratch::with(&[("agent.yaml", PROXIED)]);
    assert_eq!(scratch.run("admission --inject agent.yaml").code, 2);
    let run = scratch.run("admission --profile openshift -n sandbox --inject agent.yaml");
    assert!(!run.stderr.contains("sidecar-refused"), "{run}");
    kubectl::validate(&kubectl::parse(&run.success()), "1.37");
}
