//! Tests claims in the gateway layout, where one gateway tells its clients apart by their IP addresses.

use std::net::Ipv4Addr;

use egress_tests::cluster::{Cluster, NODE, eventually};
use egress_tests::programs::Run;
use serde_json::{Value, json};

use crate::pool::{
    assert_claims_are_enforced, assert_only_the_claim_was_reached, assert_verify_passes, claim, create,
    first_instruction, first_results, keep_trying, requests_for,
};
use crate::sandbox::{Pod, kill, run_guide_block, set_up};

const GATEWAY: &str = "10.43.0.200";
const PROXY: &str = "http://10.43.0.200:3128";
const LAYOUT: &str = "layout: gateway\ngateway: {address: 10.43.0.200}\n";
const POOL_WITH_CREDENTIALS: &str = "name: pool
claims: required
egress:
  - {action: allow, target: '*.example', ports: [443]}
  - {action: allow, target: '*.cluster.local', ports: [443]}
  - {action: allow, target: 0.0.0.0/0, ports: [443, 6443, 8080]}
  - {action: allow, target: 10.0.0.0/8, ports: [443, 6443]}
  - {action: allow, target: 192.168.0.0/16, ports: [443, 6443]}
credentials:
  - {name: git, hosts: [git.example], headers: {X-Api-Key: '{{.key}}'}}
  - {name: model, hosts: [api.example], headers: {X-Api-Key: '{{.key}}'}}
";

fn gateways(cluster: &Cluster) -> Vec<Value> {
    cluster.get(&["pods", "-n", "sandbox", "-l", "egress-gateway=pool"])["items"].as_array().unwrap().clone()
}

/// Kills every replica at once, and waits until all are ready again.
pub fn restart_gateways(cluster: &Cluster) {
    let containers = || gateways(cluster).into_iter().map(|pod| pod["status"]["containerStatuses"][0].clone());
    let killed: Vec<Value> = containers().collect();
    killed.iter().for_each(|container| kill(cluster, container));
    eventually("the gateways have restarted", || {
        containers().zip(&killed).all(|(new, old)| new["containerID"] != old["containerID"] && new["ready"] == true)
    });
}

fn claim_of(domains: &[&str], credential: &str) -> String {
    let rules: Value = domains.iter().map(|domain| json!({"action": "allow", "target": domain})).collect();
    json!({"egress": rules, "credentials": [credential]}).to_string()
}

/// Returns the key with which a pod's request arrives at a host.
#[track_caller]
fn key_sent(cluster: &Cluster, pod: &Pod<'_>, host: &str) -> Value {
    pod.curl(&["-f", &format!("https://{host}/key")]).success();
    requests_for(cluster, "/key").pop().unwrap()["apiKey"].clone()
}

#[test]
#[ignore = "needs a cluster"]
fn claim_restricts_a_client_from_its_start_and_through_restarts_and_edits_of_the_pool() {
    let cluster = Cluster::start();
    set_up(&cluster);
    assert_claims_are_enforced(&cluster, LAYOUT, GATEWAY, |_| restart_gateways(&cluster));
    assert_verify_passes(&cluster, LAYOUT, "--gateway-address 10.43.0.201");
}

#[test]
#[ignore = "needs a cluster"]
fn client_gets_nothing_of_another_pods_claim_even_at_its_address_or_without_the_api_server() {
    let cluster = Cluster::start();
    set_up(&cluster);
    run_guide_block(&cluster, "trust", "Make the CA");
    let secrets =
        "for name in git model; do kubectl create secret generic -n sandbox $name --from-literal=key=$name-key; done";
    cluster.shell(secrets).success();
    cluster.write("pool.yaml", format!("{LAYOUT}{POOL_WITH_CREDENTIALS}"));
    create(&cluster, "builder", Some(&claim_of(&["git.example"], "git")), "exec sleep inf");
    create(&cluster, "agent", Some(&claim_of(&["api.example"], "model")), "exec sleep inf");
    let [builder, agent] = ["builder", "agent"].map(|name| Pod::named(&cluster, name));
    cluster.shell("kubectl rollout status -n sandbox deployment/egress-pool --timeout=2m").success();

    for (pod, own, key, other) in
        [(&builder, "git.example", "git-key", "api.example"), (&agent, "api.example", "model-key", "git.example")]
    {
        assert_eq!(key_sent(&cluster, pod, own), key);
        let [own_address, other_address] = [own, other].map(|host| format!("{host}:443:{GATEWAY}"));
        for route in [&[][..], &["--resolve", &own_address, "--resolve", &other_address], &["--proxy", PROXY]] {
            let fetch = |host: &str| pod.curl(&[route, &["-f", &format!("https://{host}/")]].concat()).code;
            assert!(fetch(own) == 0 && fetch(other) != 0, "{} with {route:?}", pod.name);
        }
    }
    // A pod that claims the other's domain still does not get the other's credential.
    claim(&cluster, &agent, &claim_of(&["api.example", "git.example"], "model"));
    assert_eq!([&agent, &builder].map(|pod| key_sent(&cluster, pod, "git.example")), [Value::Null, json!("git-key")]);

    assert_api_server_is_out_of_reach(&cluster, &agent);
    claim(&cluster, &agent, &claim_of(&["api.example"], "model"));
    keep_trying(&agent, "api.example", "git.example", GATEWAY);
    assert_successor_gets_nothing_of_the_claim(&cluster, "builder");
    assert_nothing_opens_without_the_api_server(&cluster, "agent");
}

/// The gateway's own NetworkPolicy allows the API server, so only the gateway keeps a client from it.
fn assert_api_server_is_out_of_reach(cluster: &Cluster, pod: &Pod<'_>) {
    claim(cluster, pod, &format!("[0.0.0.0/0, 10.43.0.1, {NODE}, '*.cluster.local']"));
    pod.curl(&["-f", "--proxy", PROXY, "http://203.0.113.41:8080/"]).success();
    for server in ["10.43.0.1", &format!("{NODE}:6443"), "kubernetes.default.svc.cluster.local"] {
        let url = format!("https://{server}/version");
        Pod::control(cluster).curl(&["-k", &url]).success();
        let refused = pod.curl(&["-k", "--proxy", PROXY, &url]);
        assert!(refused.stderr.contains("403"), "{server}: {refused}");
    }
}

/// Replaces a pod with another at the same IP address, while the gateways cannot learn from the API that it is gone.
fn assert_successor_gets_nothing_of_the_claim(cluster: &Cluster, old: &str) {
    let address_of = |pod: &str| cluster.get(&["pod", "-n", "sandbox", pod])["status"]["podIP"].clone();
    let address: Ipv4Addr = address_of(old).as_str().unwrap().parse().unwrap();
    let replicas: Vec<String> = gateways(cluster).iter().map(|pod| pod["status"]["podIP"].to_string()).collect();
    let drop_events = format!("OUTPUT -p tcp --sport 6443 -d {} -j DROP", replicas.join(","));
    // The CNI gives out the address after the one that it reserved last.
    let script = format!(
        "iptables -I {drop_events}
         kubectl delete -n sandbox pod {old}
         while [ -e /var/lib/cni/networks/pods/{address} ]; do sleep 0.1; done
         printf {} >/var/lib/cni/networks/pods/last_reserved_ip.0",
        Ipv4Addr::from(u32::from(address) - 1)
    );
    cluster.shell(&script).success();
    create(cluster, "successor", Some("[api.example]"), &first_instruction(&["api.example", "git.example"]));
    // Without the UID, the gate would open now, and the pod would start with the old pod's claim.
    eventually("the start gate waits for the gateways to know the pod", || {
        cluster.shell("kubectl logs -n sandbox successor -c egress-gate").stdout.contains("to know this pod")
    });
    assert_eq!(address_of("successor"), address.to_string());
    cluster.shell(&format!("iptables -D {drop_events}")).success();
    assert_eq!(first_results(cluster, "successor"), "api.example 0\ngit.example 6\n");
}

/// Suspends the API server, which its clients notice later than an exit. `pod` is the pod that keeps trying.
fn assert_nothing_opens_without_the_api_server(cluster: &Cluster, pod: &str) {
    assert_only_the_claim_was_reached(cluster);
    let id = |pod: &Value| {
        pod["status"]["containerStatuses"][0]["containerID"].as_str().unwrap().replace("containerd://", "")
    };
    let (workload, replicas) = (id(&cluster.get(&["pod", "-n", "sandbox", pod])), gateways(cluster));
    let look_up = || -> Run {
        cluster
            .shell(&format!("ctr -n k8s.io tasks exec --exec-id $$ {workload} nslookup -type=a api.example. {GATEWAY}"))
    };
    let is_answered = || look_up().stdout.contains("Name:");
    let is_refused = || look_up().stdout.contains("server can't find");
    assert!(is_answered(), "{}", look_up());

    cluster.shell("kill -STOP $(cat /run/apiserver.pid)").success();
    eventually("every replica refuses the pod's own claim", || (0..8).all(|_| is_refused()));
    let reached = requests_for(cluster, "/claimed").len();
    replicas.iter().for_each(|replica| kill(cluster, &replica["status"]["containerStatuses"][0]));
    eventually("a restarted replica answers", || {
        assert!(!is_answered());
        is_refused()
    });
    assert_eq!(requests_for(cluster, "/claimed").len(), reached);

    cluster.shell("kill -CONT $(cat /run/apiserver.pid)").success();
    assert_only_the_claim_was_reached(cluster);
}
