//! Tests `discover` against a real API server, with the objects that a cluster's installer and kubelets would have
//! created.

use egress_tests::apiserver::{ADVERTISED_ADDRESS, ApiServer, SERVICE_RANGE};
use egress_tests::programs::compiled_policy;
use serde_json::{Value, json};

const DNS: &str = r#"
apiVersion: v1
kind: Service
metadata: {name: kube-dns, namespace: kube-system}
spec:
  selector: {app: coredns}
  ports: [{name: metrics, port: 9153}, {name: dns, port: 53, protocol: UDP, targetPort: dns}]
---
apiVersion: v1
kind: Pod
metadata: {name: coredns, namespace: kube-system, labels: {app: coredns}}
spec: {containers: [{name: dns, image: coredns, ports: [{name: dns, containerPort: 1053, protocol: UDP}]}]}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: coredns, namespace: kube-system}
data: {Corefile: ".:1053 {\n    errors\n    kubernetes corp.internal in-addr.arpa {\n    }\n}\n"}
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: node-local-dns, namespace: kube-system}
spec:
  selector: {matchLabels: {app: cache}}
  template:
    metadata: {labels: {app: cache}}
    spec: {hostNetwork: true, containers: [{name: cache, image: cache, args: [-localip, "169.254.20.10,10.96.0.10"]}]}
---
{apiVersion: v1, kind: Node, metadata: {name: one}, spec: {podCIDR: 10.244.0.0/24}}
---
{apiVersion: v1, kind: Node, metadata: {name: two}, spec: {podCIDR: 10.244.1.0/24}}
"#;

const KUBEADM: &str = r#"
apiVersion: v1
kind: ConfigMap
metadata: {name: kubeadm-config, namespace: kube-system}
data:
  ClusterConfiguration: |
    apiVersion: kubeadm.k8s.io/v1beta4
    kind: ClusterConfiguration
    networking: {podSubnet: "10.244.0.0/16,fd00:10:244::/56", serviceSubnet: 10.96.0.0/16}
"#;

const CONTROLLER_MANAGER: &str = "
apiVersion: v1
kind: Pod
metadata: {name: manager, namespace: kube-system, labels: {component: kube-controller-manager}}
spec: {containers: [{name: manager, image: manager, command: [manager, --cluster-cidr=10.244.0.0/15]}]}
";

/// Returns the text of the discovered profile, and the cluster facts that the compiler reads from it.
fn discover(server: &ApiServer, flags: &[&str]) -> (String, Value) {
    let text = server.compiler(&[&["discover"], flags].concat()).success();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &text).unwrap();
    let compiled = compiled_policy(&["--profile", file.path().to_str().unwrap()], "{}");
    (text, serde_json::from_str::<Value>(&compiled).unwrap()["cluster"].clone())
}

#[test]
#[ignore = "needs an API server"]
fn the_profile_contains_exactly_what_the_cluster_declares() {
    let server = ApiServer::without_service_cidr(SERVICE_RANGE);
    let (text, facts) = discover(&server, &[]);
    for unknown in
        ["# podCidrs is unknown", "# serviceCidrs is unknown", "# clusterDomain is unknown", "DNS pods are unknown"]
    {
        assert!(text.contains(unknown), "{text}");
    }
    assert_eq!(facts["protectedCidrs"], json!(["10.96.0.1", ADVERTISED_ADDRESS]));
    let port = &server.get(&["endpointslice", "kubernetes"])["ports"][0]["port"];
    let api_server = format!("apiServer:\n  - \"10.96.0.1:443\"\n  - \"{ADVERTISED_ADDRESS}:{port}\"\n");
    assert!(text.contains(&api_server), "{text}");

    server.apply(DNS);
    let addresses = json!([{"type": "ExternalIP", "address": "203.0.113.5"}, {"type": "InternalIP", "address": "2001:db8::5"}, {"type": "Hostname", "address": "one"}]);
    server.set_status("/api/v1/nodes/one", json!({"addresses": addresses}));
    let (text, facts) = discover(&server, &[]);
    assert!(text.contains("A new node gets a new range") && text.contains("# serviceCidrs is unknown"), "{text}");
    assert_eq!(facts["podCidrs"], json!(["10.244.0.0/23"]));
    assert_eq!(
        facts["protectedCidrs"],
        json!(["10.96.0.1", "10.244.0.1", "10.244.1.1", ADVERTISED_ADDRESS, "203.0.113.5", "2001:db8::5"])
    );
    assert_eq!(facts["clusterDomain"], "corp.internal");
    let dns = json!({"namespace": "kube-system", "labels": {"app": "coredns"}, "port": 1053, "addresses": ["10.96.0.10", "169.254.20.10"]});
    assert_eq!(facts["dns"], dns);

    server.apply(KUBEADM);
    let (_, facts) = discover(&server, &[]);
    assert_eq!(facts["podCidrs"], json!(["10.244.0.0/16", "fd00:10:244::/56"]));
    assert_eq!(facts["serviceCidrs"], json!(["10.96.0.0/16"]));
    server.apply(CONTROLLER_MANAGER);
    assert_eq!(discover(&server, &[]).1["podCidrs"], json!(["10.244.0.0/15"]));

    // This simulates a CNI that assigns addresses from its own pools.
    server.set_status("/api/v1/namespaces/kube-system/pods/coredns", json!({"podIP": "192.168.7.7"}));
    assert!(discover(&server, &[]).0.contains("# podCidrs is unknown: 192.168.7.7 is in use"));

    let refused = server.compiler(&["discover", "--context", "guest"]);
    assert!(
        refused.code == 2 && refused.stderr.contains("no permission to list nodes across the cluster"),
        "{refused}"
    );
    server.kubectl(&["create", "clusterrole", "nodes", "--verb=list", "--resource=nodes"], "").success();
    server.kubectl(&["create", "clusterrolebinding", "nodes", "--clusterrole=nodes", "--user=guest"], "").success();
    let (text, _) = discover(&server, &["--context", "guest"]);
    assert!(text.contains("# Skipped: no permission to get configmaps in the namespace kube-system."), "{text}");
}

#[test]
#[ignore = "needs an API server"]
fn service_cidr_objects_give_the_service_ranges_ahead_of_kubeadm() {
    let server = ApiServer::with_service_range("198.51.100.128/25");
    server.apply(KUBEADM);
    server.apply(
        "apiVersion: networking.k8s.io/v1\nkind: ServiceCIDR\nmetadata: {name: more}\nspec: {cidrs: [203.0.113.0/24]}",
    );
    let (text, facts) = discover(&server, &[]);
    assert!(text.contains("# From the ServiceCIDR objects."), "{text}");
    assert_eq!(facts["serviceCidrs"], json!(["198.51.100.128/25", "203.0.113.0/24"]));
}

/// Replaces all nodes with a single one that has this label and address.
fn only_node(server: &ApiServer, name: &str, label: &str, address: &str) {
    server.kubectl(&["delete", "nodes", "--all"], "").success();
    server.apply(
        &json!({"apiVersion": "v1", "kind": "Node", "metadata": {"name": name, "labels": {label: "a"}}}).to_string(),
    );
    server.set_status(
        &format!("/api/v1/nodes/{name}"),
        json!({"addresses": [{"type": "InternalIP", "address": address}]}),
    );
}

fn daemon_set(name: &str, args: &[&str]) -> String {
    let labels = json!({"k8s-app": name});
    let template =
        json!({"metadata": {"labels": labels}, "spec": {"containers": [{"name": "a", "image": "a", "args": args}]}});
    let spec = json!({"selector": {"matchLabels": labels}, "template": template});
    json!({"apiVersion": "apps/v1", "kind": "DaemonSet", "metadata": {"name": name, "namespace": "kube-system"}, "spec": spec})
        .to_string()
}

fn config_map(name: &str, data: Value) -> String {
    json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name, "namespace": "kube-system"}, "data": data})
        .to_string()
}

#[test]
#[ignore = "needs an API server"]
fn gke_gets_its_public_service_range_and_its_dns_cache() {
    let server = ApiServer::without_service_cidr("34.118.224.0/20");
    server.apply(&daemon_set("node-local-dns", &["-localip", "0.0.0.0"]));
    let (text, facts) = discover(&server, &[]);
    assert!(text.contains("preset: gke\n"), "{text}");
    assert_eq!((&facts["serviceCidrs"], &facts["ipFamilies"]), (&json!(["34.118.224.0/20"]), &json!(["IPv4"])));
    assert_eq!(
        facts["dns"]["pods"],
        json!([{"namespace": "kube-system", "labels": {"k8s-app": "node-local-dns"}, "port": 53}])
    );
    assert_eq!(facts["dns"]["addresses"], json!(["169.254.20.10", "34.118.224.10"]));

    only_node(&server, "gk3-pool-1", "cloud.google.com/gke-nodepool", "10.128.0.2");
    server.kubectl(&["create", "clusterrole", "nodes", "--verb=list", "--resource=nodes"], "").success();
    server.kubectl(&["create", "clusterrolebinding", "nodes", "--clusterrole=nodes", "--user=guest"], "").success();
    let (text, facts) = discover(&server, &["--context", "guest"]);
    assert!(text.contains("preset: gke-autopilot\n"), "{text}");
    assert_eq!(facts["protectedCidrs"], json!(["10.128.0.2", "34.118.224.0/20"]));
}

#[test]
#[ignore = "needs an API server"]
fn platform_sets_the_preset_without_its_guessed_ranges() {
    let server = ApiServer::without_service_cidr("198.51.100.128/25");
    let warnings = || server.compiler(&["discover"]).stderr;
    assert!(warnings().contains("198.51.100.129 is public"));

    only_node(&server, "aks-1", "kubernetes.azure.com/cluster", "10.224.0.4");
    server.apply(&DNS.replace("podCIDR: 10.244.0.0/24", "podCIDR: 'fd00:10::/64'"));
    server.set_status("/api/v1/namespaces/kube-system/pods/coredns", json!({"podIP": "fd00:99::5"}));
    let (text, facts) = discover(&server, &[]);
    assert!(text.contains("preset: aks\n"), "{text}");
    assert_eq!([&facts["podCidrs"], &facts["serviceCidrs"], &facts["ipFamilies"]], [&Value::Null; 3]);
    server.apply(&daemon_set("azure-npm", &[]));
    assert_eq!(discover(&server, &[]).1["ipFamilies"], json!(["IPv4"]));

    for (only_on_the_node, warns) in [("false", true), ("true", false)] {
        let settings = json!({"kube-proxy-replacement": "true", "bpf-lb-sock-hostns-only": only_on_the_node});
        server.apply(&config_map("cilium-config", settings));
        assert_eq!(warnings().contains("socketLB.hostNamespaceOnly"), warns);
    }
}

#[test]
#[ignore = "needs an API server"]
fn ipv6_cluster_of_eks_gets_its_vpc_range_resolver_and_nat64_prefix() {
    let server = ApiServer::with_service_range("fd12:3456:789a::/112");
    only_node(&server, "node", "eks.amazonaws.com/compute-type", "2001:db8:0:1201::5");
    let (text, facts) = discover(&server, &[]);
    assert!(text.contains("preset: eks\n") && text.contains("add nat64Prefix"), "{text}");
    assert_eq!((&facts["podCidrs"], &facts["ipFamilies"]), (&json!(["2001:db8:0:1200::/56"]), &json!(["IPv6"])));
    assert_eq!(facts["dns"]["addresses"], json!(["fd12:3456:789a::a"]));
    for (plugin, prefix) in [
        ("dns64", json!("64:ff9b::/96")),
        ("dns64 fd00:64::/96", json!("fd00:64::/96")),
        ("dns64 {\n translate_all\n prefix 64:ff9b:1::/96\n }", json!("64:ff9b:1::/96")),
        ("# dns64", Value::Null),
    ] {
        server.apply(&config_map("coredns", json!({"Corefile": format!(".:53 {{\n {plugin}\n cache 30\n}}\n")})));
        assert_eq!(discover(&server, &[]).1["nat64Prefix"], prefix, "{plugin}");
    }
}

#[test]
#[ignore = "needs an API server"]
fn client_certificate_of_version_1_is_presented() {
    let server = ApiServer::start();
    server.kubectl(&["get", "nodes", "--context", "certificate"], "").success();
    assert!(server.compiler(&["discover", "--context", "certificate"]).success().contains(ADVERTISED_ADDRESS));
}

#[test]
#[ignore = "needs an API server"]
fn canary_is_only_suggested_where_workloads_can_run_on_the_api_servers_node() {
    let server = ApiServer::start();
    let has_canary = || {
        let (text, _) = discover(&server, &[]);
        assert!(text.contains("canary: \"10.96.0.1:443\""), "{text}");
        text.contains("\nstartGate:")
    };
    only_node(&server, "node", "example.com/pool", "192.168.0.7");
    assert!(has_canary());
    server.set_status(
        "/api/v1/nodes/node",
        json!({"addresses": [{"type": "InternalIP", "address": ADVERTISED_ADDRESS}]}),
    );
    assert!(!has_canary());
    server.kubectl(&["taint", "node", "node", "node-role.kubernetes.io/control-plane:NoSchedule"], "").success();
    assert!(has_canary());
}
