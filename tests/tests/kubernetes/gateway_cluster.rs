//! Tests the gateway's objects against a real API server, together with `discover` and `audit`.

use egress_tests::apiserver::ApiServer;
use egress_tests::programs::Scratch;
use serde_json::{Value, json};

use crate::audit::{create, findings};
use crate::gateway_inject::inject;
use crate::pods::{plain, with, workload};

fn policy(address: &str, ports: &str) -> String {
    format!(
        "{{tier: isolated, layout: gateway, gateway: {{{address}}}, egress: [{{action: allow, target: a.test, ports: [{ports}]}}]}}"
    )
}

fn apply(server: &ApiServer, namespace: &str, policy: &str) -> String {
    server.apply(&inject(policy, &format!("-n {namespace}"), &workload("deployment.yaml")).success())
}

fn suggested_gateway_address(server: &ApiServer) -> String {
    let profile = server.compiler(&["discover"]).success();
    profile.split_once("gateway: {").unwrap().1.split_once('}').unwrap().0.to_owned()
}

#[test]
#[ignore = "needs an API server"]
fn objects_are_accepted_at_the_suggested_address_and_a_second_apply_changes_nothing() {
    let server = ApiServer::start();
    let address = suggested_gateway_address(&server);
    for (namespace, address) in [("proxied", ""), ("addressed", &address)] {
        server.kubectl(&["create", "namespace", namespace], "").success();
        let lines = apply(&server, namespace, &policy(address, "443"));
        assert_eq!(lines.lines().filter(|line| line.ends_with("created")).count(), 8, "{lines}");
        // kubectl reports a PodDisruptionBudget as configured even if nothing changed, so the objects are compared.
        let stored = || server.get(&["-n", namespace, "netpol,cm,svc,deploy,pdb"])["items"].clone();
        let before = stored();
        apply(&server, namespace, &policy(address, "443"));
        assert_eq!(before.as_array().unwrap().len(), 8);
        assert_eq!(stored(), before);
    }
    assert_ne!(suggested_gateway_address(&server), address);

    // The Service lists port 53 twice, and a client-side apply merges a Service's ports by their number.
    for (ports, expected) in [("22, 443", json!([3128, 53, 53, 22, 443])), ("80", json!([3128, 53, 53, 80]))] {
        let lines = apply(&server, "addressed", &policy(&address, ports));
        assert_eq!(
            lines.lines().filter(|line| line.starts_with("deployment") && line.ends_with("unchanged")).count(),
            2
        );
        let service = server.get(&["-n", "addressed", "service/egress-agent"]);
        assert_eq!(
            service["spec"]["ports"].as_array().unwrap().iter().map(|port| port["port"].clone()).collect::<Value>(),
            expected
        );
    }
}

#[test]
#[ignore = "needs an API server"]
fn audit_finds_unsafe_clients_and_a_gateway_that_is_exposed_impersonated_changed_or_left_behind() {
    let server = ApiServer::start();
    server.kubectl(&["create", "namespace", "sandbox"], "").success();
    let policy = policy("address: 10.96.0.200", "443");
    let scratch = Scratch::with(&[("agent.yaml", &policy)]);
    let file = scratch.path().join("agent.yaml");
    apply(&server, "sandbox", &policy);
    let start_pod = |deployment: &str| {
        let template = &server.get(&["-n", "sandbox", "deployment", deployment])["spec"]["template"];
        let pod = with(&with(template, "apiVersion", json!("v1")), "kind", json!("Pod"));
        create(&server, "sandbox", &[with(&pod, "metadata/name", json!(deployment))]);
    };
    ["agent", "egress-agent"].into_iter().for_each(start_pod);
    create(&server, "kube-system", &[with(&plain(), "metadata/labels/k8s-app", json!("kube-dns"))]);
    let audit = || findings(&server, &["-n", "sandbox", file.to_str().unwrap()]);
    assert_eq!(audit(), [""; 0]);

    let client = crate::gateway_inject::injected(&policy.replace("10.96", "10.43"), &plain());
    let client: Value = serde_json::from_str(&client.to_string().replace("10.43.0.200", "10.96.0.200")).unwrap();
    let clients = [
        with(&client, "spec/containers/0/securityContext/privileged", json!(true)),
        with(&client, "spec/containers/0/securityContext", Value::Null),
        with(&client, "spec/dnsPolicy", json!("ClusterFirst")),
        with(&client, "spec/initContainers/0", Value::Null),
        with(&client, "spec/initContainers/0/args/-", json!("--help")),
        client,
    ];
    assert!(server.create_pods(&["-n", "sandbox"], &clients).iter().all(Option::is_some));
    assert_eq!(
        audit(),
        [
            "gateway-bypass pod/0",
            "gateway-bypass pod/1",
            "needs-inject pod/2",
            "no-start-gate pod/3",
            "no-start-gate pod/4"
        ]
    );
    server.kubectl(&["-n", "sandbox", "delete", "pods", "0", "1", "2", "3", "4"], "").success();

    let spec = json!({"podSelector": {}, "policyTypes": ["Ingress"], "ingress": [{"from": [{"podSelector": {}}]}]});
    let open = json!({"apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": {"name": "open"}, "spec": spec});
    let impostor = with(&plain(), "metadata", json!({"name": "impostor", "labels": {"egress-gateway": "agent"}}));
    create(&server, "sandbox", &[open, impostor]);
    server.kubectl(&["-n", "sandbox", "scale", "deployment/egress-agent", "--replicas=1"], "").success();
    let expected =
        ["drift deployment/egress-agent", "gateway-exposed networkpolicy/open", "label-without-gateway pod/impostor"];
    assert_eq!(audit(), expected);
    server.kubectl(&["-n", "sandbox", "delete", "networkpolicy/open", "pod/impostor", "--force"], "").success();

    scratch.write("agent.yaml", "tier: isolated");
    server.apply(&scratch.run("-n sandbox agent.yaml").success());
    assert!(
        !server.get(&["-n", "sandbox", "networkpolicy/egress-agent"])["spec"].to_string().contains("egress-gateway")
    );
    assert_eq!(audit(), ["gateway-left-behind deployment/egress-agent"]);
}
