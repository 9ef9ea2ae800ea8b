//! `discover` on a real API server, with the objects that a cluster's installer and kubelets would have written.

use egress_tests::apiserver::{ADVERTISED_ADDRESS, ApiServer};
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
    spec: {containers: [{name: cache, image: cache, args: [-localip, "169.254.20.10,10.96.0.10"]}]}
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

/// The discovered profile's text, and the facts that the compiler reads in it.
fn discover(server: &ApiServer, flags: &[&str]) -> (String, Value) {
    let text = server.compiler(&[&["discover"], flags].concat()).success();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &text).unwrap();
    let compiled = compiled_policy(&["--profile", file.path().to_str().unwrap()], "{}");
    (text, serde_json::from_str::<Value>(&compiled).unwrap()["cluster"].clone())
}

#[test]
#[ignore = "needs an API server"]
fn profile_holds_what_the_cluster_says_and_no_more() {
    let server = ApiServer::start();
    let (text, facts) = discover(&server, &[]);
    for unknown in
        ["# podCidrs is unknown", "# serviceCidrs is unknown", "# clusterDomain is unknown", "DNS pods are unknown"]
    {
        assert!(text.contains(unknown), "{text}");
    }
    assert_eq!(facts["protectedCidrs"], json!(["10.96.0.1", ADVERTISED_ADDRESS]));

    server.apply(DNS);
    let addresses = json!([{"type": "ExternalIP", "address": "203.0.113.5"}, {"type": "InternalIP", "address": "2001:db8::5"}, {"type": "Hostname", "address": "one"}]);
    server.set_status("/api/v1/nodes/one", json!({"addresses": addresses}));
    let (text, facts) = discover(&server, &[]);
    assert!(text.contains("A new node gets a new range") && text.contains("# serviceCidrs is unknown"), "{text}");
    assert_eq!(facts["podCidrs"], json!(["10.244.0.0/23"]));
    assert_eq!(facts["protectedCidrs"], json!(["10.96.0.1", ADVERTISED_ADDRESS, "203.0.113.5", "2001:db8::5"]));
    assert_eq!(facts["clusterDomain"], "corp.internal");
    let dns = json!({"namespace": "kube-system", "labels": {"app": "coredns"}, "port": 1053, "addresses": ["10.96.0.10", "169.254.20.10"]});
    assert_eq!(facts["dns"], dns);

    server.apply(KUBEADM);
    let (_, facts) = discover(&server, &[]);
    assert_eq!(facts["podCidrs"], json!(["10.244.0.0/16", "fd00:10:244::/56"]));
    assert_eq!(facts["serviceCidrs"], json!(["10.96.0.0/16"]));
    server.apply(CONTROLLER_MANAGER);
    assert_eq!(discover(&server, &[]).1["podCidrs"], json!(["10.244.0.0/15"]));

    // A CNI with address pools of its own.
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
    assert!(text.contains("# Not read: no permission to get configmaps in the namespace kube-system."), "{text}");
}
