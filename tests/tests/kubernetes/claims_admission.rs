//! Runs the admission policies for claims in a real API server.

use egress_tests::apiserver::ApiServer;
use egress_tests::cluster::eventually;
use egress_tests::programs::{Run, Scratch, compile};
use serde_json::{Value, json};

use crate::admission_plugins::with_inject_label;
use crate::claims::{ANNOTATION, GATEWAY_POOL, PROFILE, SIDECAR_POOL, gateway_pod, injected, with_claim};
use crate::pods::{plain, with};

/// Returns a server that enforces the validating policies.
fn server_with_admission() -> ApiServer {
    let server = server_with_namespace();
    enforce_admission(&server);
    server
}

fn server_with_namespace() -> ApiServer {
    let server = ApiServer::with_mutating_policies();
    server.kubectl(&["create", "namespace", "sandbox"], "").success();
    server
}

fn enforce_admission(server: &ApiServer) {
    server.apply(&compile(&["admission"], "").success());
    let labelled = |label: &str| with(&plain(), &format!("metadata/labels/{label}"), json!("agent"));
    let refused = [with_claim(&plain(), "{}"), labelled("egress-sidecar"), labelled("egress-gateway")];
    eventually("the policies are active", || refused.iter().all(|pod| try_pod(server, pod).code != 0));
}

fn try_pod(server: &ApiServer, pod: &Value) -> Run {
    server.kubectl(&["create", "-n", "sandbox", "--dry-run=server", "-o", "json", "-f", "-"], &pod.to_string())
}

#[track_caller]
fn assert_denied(run: Run, words: &str) {
    assert!(run.stderr.contains(words) && !run.stderr.contains("resulted in error"), "`{words}`: {run}");
}

/// Returns tampered pods, each with some words of the message that refuses it.
fn tampered_pods() -> Vec<(Value, &'static str)> {
    let (sidecar, client) = (injected(SIDECAR_POOL, "", &plain()), injected(GATEWAY_POOL, "", &plain()));
    let (with_state, gateway) = (injected("{}", "--token-secret token", &plain()), gateway_pod(GATEWAY_POOL, ""));
    let gateway_with_state = gateway_pod("{layout: gateway, gateway: {replicas: 1}}", "--token-secret token");
    let mount = |name: &str| json!({"name": name, "mountPath": "/mine"});
    let preloaded = json!({"name": "egress-api-state", "configMap": {"name": "wide"}});
    let other_file = json!({"path": "other", "fieldRef": {"fieldPath": "metadata.name"}});
    let (file, gate, account) =
        ("spec/volumes/1/downwardAPI/items", "spec/initContainers/0", json!("egress-agent.gateway"));
    let edits = [
        (&sidecar, "spec/volumes/1".to_owned(), json!({"name": "egress-claim", "emptyDir": {}}), "only the annotation"),
        (&sidecar, format!("{file}/0/fieldRef/fieldPath"), json!("metadata.annotations['a']"), "only the annotation"),
        (&sidecar, format!("{file}/0/path"), json!("other"), "only the annotation"),
        (&sidecar, format!("{file}/-"), other_file, "only the annotation"),
        (&sidecar, "spec/initContainers/0/volumeMounts/1".to_owned(), Value::Null, "only the annotation"),
        (&sidecar, "spec/initContainers/0/volumeMounts/1/subPath".to_owned(), json!("claim"), "mounts"),
        (&sidecar, "spec/initContainers/0/volumeMounts/1/mountPath".to_owned(), json!("/other"), "mounts"),
        (&sidecar, "spec/initContainers/0/args/$".to_owned(), json!("/dev/null"), "arguments"),
        (&sidecar, "spec/containers/0/volumeMounts/-".to_owned(), mount("egress-claim"), "mount its volumes"),
        (&with_state, "spec/containers/0/volumeMounts/-".to_owned(), mount("egress-api-state"), "mount its volumes"),
        (&with_state, "spec/volumes/2".to_owned(), preloaded.clone(), "must be an emptyDir"),
        (&gateway_with_state, "spec/volumes/2".to_owned(), preloaded, "must be an emptyDir"),
        (&client, format!("{gate}/args/$"), json!("--pod-uid=other"), "own UID"),
        (&client, format!("{gate}/env"), Value::Null, "own UID"),
        (&client, format!("{gate}/env/0/valueFrom/fieldRef/fieldPath"), json!("metadata.name"), "own UID"),
        (&client, format!("{gate}/env/-"), json!({"name": "EGRESS_POD_UID", "value": "other"}), "own UID"),
        (&client, "spec/serviceAccountName".to_owned(), account.clone(), "not for workloads"),
        (&sidecar, "spec/serviceAccount".to_owned(), account, "not for workloads"),
        (&gateway, "metadata/labels".to_owned(), Value::Null, "not for workloads"),
        (&gateway, "spec/containers/0/image".to_owned(), json!("agent"), "image"),
    ];
    let mut pods = Vec::from(edits.map(|(pod, path, value, words)| (with(pod, &path, value), words)));
    for unenforced in [plain(), with_state, injected("{layout: gateway}", "", &plain())] {
        pods.push((with_claim(&unenforced, "{}"), "nothing would enforce"));
    }
    pods
}

#[test]
#[ignore = "needs an API server"]
fn generated_pods_are_admitted_and_tampered_ones_are_refused() {
    let server = server_with_admission();
    let claimed = with_claim(&plain(), "[a.test]");
    for pod in [
        injected(SIDECAR_POOL, "", &plain()),
        injected(SIDECAR_POOL, "--token-secret token", &claimed),
        injected(&SIDECAR_POOL.replace("claims", "decrypt: all, claims"), "", &claimed),
        injected(GATEWAY_POOL, "", &claimed),
        injected("{}", "--token-secret token", &plain()),
        gateway_pod(GATEWAY_POOL, ""),
        gateway_pod("{layout: gateway, gateway: {replicas: 1}}", "--token-secret token"),
    ] {
        try_pod(&server, &pod).success();
    }
    for (pod, words) in tampered_pods() {
        assert_denied(try_pod(&server, &pod), words);
    }
}

#[test]
#[ignore = "needs an API server"]
fn claim_can_be_replaced_but_not_removed_and_not_by_the_pods_own_account() {
    let server = server_with_admission();
    let kubectl = |words: &str| server.kubectl(&[vec!["-n", "sandbox"], words.split(' ').collect()].concat(), "");
    kubectl("create role writer --verb=get,patch --resource=pods,pods/status").success();
    kubectl("create rolebinding writer --role=writer --group=system:serviceaccounts").success();
    let pod = with(&plain(), "spec/serviceAccountName", json!("task"));
    let pods = [injected(SIDECAR_POOL, "", &pod), injected(GATEWAY_POOL, "", &pod), injected("{}", "", &pod)];
    assert!(server.create_pods(&["-n", "sandbox"], &pods).iter().all(Option::is_some));
    // A pod whose image is no longer admitted can still be claimed.
    server.apply(&compile(&["admission", "--image", "newer"], "").success());
    eventually("the old image is refused", || try_pod(&server, &pods[0]).code != 0);

    let write = |pod: &str, account: &str, subresource: &str, claim: Value| {
        let patch = json!({"metadata": {"annotations": {ANNOTATION: claim}}});
        kubectl(&format!(
            "patch pod {pod} --as=system:serviceaccount:sandbox:{account} --subresource={subresource} -p {patch}"
        ))
    };
    for (pod, subresource) in [("0", ""), ("0", "status"), ("1", ""), ("1", "status")] {
        write(pod, "platform", subresource, json!("[a.test]")).success();
        write(pod, "platform", subresource, json!("{}")).success();
        assert_denied(write(pod, "task", subresource, json!("[a.test]")), "own service account");
        for absent in [Value::Null, json!("")] {
            assert_denied(write(pod, "platform", subresource, absent), "cannot be removed");
        }
        kubectl(&format!("annotate --overwrite pod {pod} note=a{subresource} --as=system:serviceaccount:sandbox:task"))
            .success();
    }
    assert_denied(write("2", "platform", "", json!("{}")), "nothing would enforce");
}

#[test]
#[ignore = "needs an API server"]
fn mutating_policy_delivers_a_claim_as_inject_does() {
    let server = server_with_admission();
    let policies =
        [("sidecar", SIDECAR_POOL), ("gateway", GATEWAY_POOL), ("plain", "{}"), ("proxy", "{layout: gateway}")];
    let scratch = Scratch::with(&[("profile.yaml", PROFILE)]);
    policies.iter().for_each(|(name, policy)| scratch.write(&format!("policies/{name}.yaml"), policy));
    let flags = "--profile profile.yaml -n sandbox";
    server.apply(&scratch.run(&format!("admission {flags} --api-version v1beta1 --inject policies")).success());
    let has_sidecar = |run: Run| run.stdout.contains("egress-sidecar");
    eventually("the mutating policy is active", || {
        has_sidecar(try_pod(&server, &with_inject_label(&plain(), "plain")))
    });

    for (name, policy) in policies {
        let claimed = with_inject_label(&with_claim(&plain(), "[a.test]"), name);
        let pod = if policy.contains("claims") { claimed.clone() } else { with_inject_label(&plain(), name) };
        scratch.write("pod.json", pod.to_string());
        let mut objects = scratch.run(&format!("inject {flags} -o json --policy policies/{name}.yaml pod.json")).json();
        let by_inject = objects["items"].as_array_mut().unwrap().pop().unwrap();
        // Without the label, the server only adds its defaults.
        let expected = try_pod(&server, &with(&by_inject, "metadata/labels/egress-inject", Value::Null)).json();
        for input in [&pod, &by_inject] {
            assert_eq!(try_pod(&server, input).json()["spec"], expected["spec"], "{name}");
        }
        if pod != claimed {
            assert_denied(try_pod(&server, &claimed), "nothing would enforce");
        }
    }
}

#[test]
#[ignore = "needs an API server"]
fn earlier_pod_with_a_gateways_account_can_be_updated_but_a_gateway_keeps_its_label() {
    let server = server_with_namespace();
    let earlier = with(&plain(), "spec/serviceAccountName", json!("egress-agent.gateway"));
    let pods = [with(&earlier, "metadata/finalizers", json!(["a.test/keep"])), gateway_pod(GATEWAY_POOL, "")];
    assert!(server.create_pods(&["-n", "sandbox"], &pods).iter().all(Option::is_some));
    enforce_admission(&server);

    let patch = |pod, metadata: Value| {
        let patch = json!({"metadata": metadata}).to_string();
        server.kubectl(&["patch", "-n", "sandbox", "pod", pod, "--type=merge", "-p", &patch], "")
    };
    patch("0", json!({"finalizers": null})).success();
    assert_denied(try_pod(&server, &earlier), "not for workloads");
    assert_denied(patch("1", json!({"labels": {"egress-gateway": null}})), "not for workloads");
}
