//! Tests what `inject` and `ca` set up for a policy that decrypts TLS, and that the workload cannot read the secrets.

use egress_tests::kubectl;
use egress_tests::programs::compile;
use serde_json::{Value, json};

use crate::admission::{create, evaluate};
use crate::gateway_inject::{inject, injected};
use crate::pods::{plain, with};

pub const WITH_CREDENTIAL: &str = "
allowList: [a.test]
credentials: [{name: api, source: keys, hosts: [a.test], headers: {Key: '{{.key}}'}, env: [API_KEY]}]
";

fn gateway_policy() -> String {
    format!("layout: gateway\ngateway: {{address: 10.43.0.200}}{WITH_CREDENTIAL}")
}

fn gateway_pod() -> Value {
    let list = inject(&gateway_policy(), "-n sandbox -o json", &plain().to_string()).json();
    let template = &list["items"][5]["spec"]["template"];
    with(&with(&plain(), "spec", template["spec"].clone()), "metadata/labels", template["metadata"]["labels"].clone())
}

/// Returns the volume that a container mounts at `path`.
fn volume_at<'a>(pod: &'a Value, container: &Value, path: &str) -> Option<&'a Value> {
    let mount = container["volumeMounts"].as_array()?.iter().find(|mount| mount["mountPath"] == path)?;
    pod["spec"]["volumes"].as_array()?.iter().find(|volume| volume["name"] == mount["name"])
}

#[test]
fn workload_gets_trust_and_placeholders_and_only_our_container_gets_secrets() {
    let (with_sidecar, client, gateway) =
        (injected(WITH_CREDENTIAL, &plain()), injected(&gateway_policy(), &plain()), gateway_pod());
    for (pod, egress_container) in
        [(&with_sidecar, &with_sidecar["spec"]["initContainers"][0]), (&gateway, &gateway["spec"]["containers"][0])]
    {
        assert_eq!(
            volume_at(pod, egress_container, "/etc/egress/credentials/keys").unwrap()["secret"]["secretName"],
            "keys"
        );
        assert!(volume_at(pod, egress_container, "/var/lib/egress/ca").is_some());
    }
    let mut variables = egress_authority::trust::variables("/var/lib/egress/trust");
    variables.push(("API_KEY", "egress-placeholder".to_owned()));
    let variables: Value = variables.iter().map(|(name, value)| json!({"name": name, "value": value})).collect();
    for pod in [&with_sidecar, &client] {
        for container in
            [&pod["spec"]["containers"][0], pod["spec"]["initContainers"].as_array().unwrap().last().unwrap()]
        {
            assert_eq!(
                container["volumeMounts"],
                json!([{"name": "egress-trust", "mountPath": "/var/lib/egress/trust", "readOnly": true}])
            );
            assert_eq!(container["env"], variables);
        }
    }
    assert!(!client.to_string().contains("secret"));
    kubectl::validate(&[with_sidecar, client, gateway], "1.37");
}

#[test]
fn injecting_again_changes_nothing_and_another_policy_undoes_it() {
    let own = with(&plain(), "spec/containers/0/env", json!([{"name": "JAVA_TOOL_OPTIONS", "value": "-Xmx1g"}]));
    for policy in [WITH_CREDENTIAL, &gateway_policy()] {
        let once = injected(policy, &own);
        assert!(once["spec"]["containers"][0]["env"][0]["value"].as_str().unwrap().starts_with("-Xmx1g -Djavax"));
        assert_eq!(injected(policy, &once), once);
        assert_eq!(injected("[a.test]", &once), injected("[a.test]", &own));
    }
    let run = inject(
        WITH_CREDENTIAL,
        "--strict",
        &with(&plain(), "spec/containers/0/env", json!([{"name": "API_KEY", "value": "real"}])).to_string(),
    );
    assert!(run.code == 2 && run.stderr.contains("`API_KEY` keeps its own value"), "{run}");
}

fn uses_of(secret: &str) -> [(&'static str, Value); 4] {
    [
        ("spec/volumes/-", json!({"name": "copy", "secret": {"secretName": secret}})),
        ("spec/volumes/-", json!({"name": "copy", "projected": {"sources": [{"secret": {"name": secret}}]}})),
        ("spec/containers/0/envFrom/-", json!({"secretRef": {"name": secret}})),
        (
            "spec/containers/0/env/-",
            json!({"name": "K", "valueFrom": {"secretKeyRef": {"name": secret, "key": "key"}}}),
        ),
    ]
}

#[test]
fn a_workload_that_uses_a_credentials_secret_or_the_ca_key_is_rejected() {
    for policy in [WITH_CREDENTIAL, &gateway_policy()] {
        for (path, value) in [uses_of("keys"), uses_of("egress.authority")].concat() {
            let run = inject(policy, "-n sandbox", &with(&plain(), path, value).to_string());
            assert!(run.code == 2 && run.stdout.is_empty() && run.stderr.contains("Secret"), "{path}: {run}");
        }
    }
    for volume in ["egress-source-0", "egress-authority"] {
        for pod in [plain(), pod()] {
            let pod = with(&pod, "spec/containers/0/volumeMounts/-", mount(volume));
            assert_eq!(inject(WITH_CREDENTIAL, "-n sandbox", &pod.to_string()).code, 2, "{volume}");
        }
    }
}

fn mount(volume: &str) -> Value {
    json!({"name": volume, "mountPath": "/etc/ssl"})
}

/// Returns a pod with the sidecar and a credential. The admission tests expect it to be accepted.
pub fn pod() -> Value {
    inject(WITH_CREDENTIAL, "-o json", &plain().to_string()).json()["items"][3].clone()
}

/// Returns variants of [`pod`] that admission must reject, each with a part of the expected message.
pub fn unsafe_pods() -> Vec<(Value, &'static str)> {
    let mut edits = Vec::from(uses_of("keys").map(|(path, value)| (path, value, "holds a credential")));
    edits.extend(
        ["egress-source-0", "egress-authority"]
            .map(|name| ("spec/containers/0/volumeMounts/-", mount(name), "its volumes")),
    );
    edits.extend(
        ["egress-source-0", "egress-trust"].map(|name| ("spec/initContainers/0/volumeMounts/-", mount(name), "mount")),
    );
    let pod = pod();
    edits.into_iter().map(|(path, value, expected)| (with(&pod, path, value), expected)).collect()
}

#[test]
fn admission_accepts_a_gateway_only_if_its_secrets_are_mounted_at_the_expected_paths() {
    let (policy, gateway) = (kubectl::parse(&compile(&["admission"], "").success()).remove(2), gateway_pod());
    let misplaced = with(&gateway, "spec/containers/0/volumeMounts/-", mount("egress-source-0"));
    let verdicts = evaluate(&policy, &[create(gateway), create(misplaced)]);
    assert!(verdicts[0].is_empty() && !verdicts[1].is_empty(), "{verdicts:?}");
}

#[test]
fn ca_from_a_certificate_prints_the_same_trust_and_no_key() {
    let generated = compile(&["ca", "-o", "json"], "").json();
    let trust = &generated["items"][1];
    let again = compile(&["ca", "-o", "json", "--from", "-"], trust["data"]["ca.crt"].as_str().unwrap()).json();
    assert_eq!(again["items"], json!([trust]));
    assert!(trust["data"]["bundle.crt"].as_str().unwrap().matches("BEGIN CERTIFICATE").count() > 1);
    assert_ne!(compile(&["ca", "-o", "json"], "").json()["items"][0], generated["items"][0]);
    assert_eq!(compile(&["ca", "--from", "-"], "no certificate").code, 2);
}
