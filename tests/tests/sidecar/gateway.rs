//! Tests the gateway layout with real packets. The generated objects are applied, the gateway runs in the lab's pod,
//! and the workloads run in further pods.

use std::io::Write;
use std::net::TcpStream;

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Namespace, POD, Sidecar, client_hello, echoes, eventually, read_response};
use egress_tests::programs::{Run, objects, tool};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::inspect::is_echoed;

pub const SERVICE: &str = "10.43.0.200";
pub const WORKLOAD: &str = "10.42.2.2";
pub const NEIGHBOUR: &str = "10.42.3.2";
pub const GATEWAY_LABELS: &[(&str, &str)] = &[("egress-gateway", "agent")];
pub const WORKLOAD_LABELS: &[(&str, &str)] = &[("egress-policy", "agent")];
pub const RESOLV_CONF: &str =
    "nameserver 10.43.0.200\nsearch sandbox.svc.cluster.local svc.cluster.local cluster.local\noptions ndots:5\n";

/// Compiles a policy with these rules for the gateway layout, and returns its objects.
pub fn gateway_objects(rules: &str, replicas: u8) -> Vec<Value> {
    let gateway = format!("layout: gateway, gateway: {{address: {SERVICE}, replicas: {replicas}}}");
    objects(&[], &format!("{{name: agent, namespace: sandbox, {gateway}, egress: {rules}}}"))
}

/// Writes the ConfigMap's policy to the lab's folder. Returns the arguments of the gateway's container, with the lab's
/// folder in place of each mount path.
pub fn mount_config_map(lab: &Lab, objects: &[Value]) -> Vec<String> {
    let of_kind = |kind| objects.iter().find(|object| object["kind"] == kind).unwrap();
    lab.write("next.json", of_kind("ConfigMap")["data"]["policy.json"].as_str().unwrap());
    std::fs::rename(lab.path("next.json"), lab.path("policy.json")).unwrap();
    let arguments = of_kind("Deployment")["spec"]["template"]["spec"]["containers"][0]["args"].as_array().unwrap();
    let folder = lab.path("").display().to_string();
    let in_lab = |word: &str| {
        ["/etc/egress/policy", "/etc/egress", "/var/lib/egress"]
            .iter()
            .fold(word.to_owned(), |word, mounted| word.replace(mounted, &folder))
    };
    arguments.iter().map(|word| in_lab(word.as_str().unwrap())).collect()
}

/// Applies the objects, and starts the gateway with no capabilities. Returns the gateway and a client pod.
pub fn deploy<'a>(lab: &'a Lab, objects: &[Value], flags: &[&str]) -> (Sidecar<'a>, Namespace) {
    let workload = lab.add_pod(WORKLOAD, RESOLV_CONF);
    lab.apply(objects, &[(POD, GATEWAY_LABELS), (WORKLOAD, WORKLOAD_LABELS)]);
    lab.pod.sysctl("ipv4/ip_unprivileged_port_start", "0");
    let mut command = lab.wrapped_sidecar_command(&["setpriv", "--bounding-set=-all", "--inh-caps=-all"], flags);
    (lab.start(command.args(mount_config_map(lab, objects))), workload)
}

fn run(pod: &Namespace, line: &str) -> Run {
    let mut words = line.split(' ');
    Run::of(pod.command(tool(words.next().unwrap())).args(words), "")
}

/// Sends a ClientHello through the gateway's Service, and returns the connection if the gateway forwards it.
pub fn connect_tls(pod: &Namespace, name: &str, port: u16) -> Option<TcpStream> {
    let mut stream = pod.connect(&format!("{SERVICE}:{port}")).ok()?;
    is_echoed(&mut stream, &client_hello(name, 0, 16384), 16384).then_some(stream)
}

#[test]
fn allowed_domain_resolves_to_the_gateway_and_a_cluster_name_to_its_real_address() {
    let (lab, service) = (Lab::default(), "vllm.inference.svc.cluster.local");
    lab.resolver.set(service, vec![address(service, 30, "10.43.0.20")]);
    let (gateway, pod) = deploy(&lab, &gateway_objects("[{action: allow, target: allowed.test}]", 2), &[]);
    for transport in ["+notcp", "+tcp"] {
        let dig = |words: &str| run(&pod, &format!("dig +tries=1 {transport} {words}")).stdout;
        assert_eq!(dig("+short allowed.test"), format!("{SERVICE}\n"));
        assert_eq!(dig(&format!("+short {service}")), "10.43.0.20\n");
        for kind in ["AAAA", "HTTPS"] {
            let reply = dig(&format!("allowed.test {kind}"));
            assert!(reply.contains("NOERROR") && reply.contains("ANSWER: 0"), "{reply}");
        }
        assert!(["A", "TXT"].iter().all(|kind| dig(&format!("blocked.test {kind}")).contains("NXDOMAIN")));
    }
    assert_eq!(run(&pod, "curl -sS http://allowed.test http://vllm.inference").success(), "198.51.100.1010.42.1.5");
    assert!(!lab.resolver.queried_names().contains(&"blocked.test".to_owned()));
    gateway.expect_audit(json!({"decision": "blocked", "layer": "dns", "host": "blocked.test", "client": WORKLOAD}));
    gateway
        .expect_audit(json!({"layer": "http", "host": "allowed.test", "address": "198.51.100.10", "client": WORKLOAD}));
}

#[test]
fn domain_is_proxied_only_on_its_own_ports_and_to_addresses_that_the_policy_allows() {
    let lab = Lab::default();
    for (name, at) in [("rebound.shop.test", "10.20.0.5"), ("own.shop.test", POD), ("denied.shop.test", "203.0.113.66")]
    {
        lab.resolver.set(name, vec![address(name, 30, at)]);
    }
    let rules = "[{action: allow, target: allowed.test, ports: [22, 80]}, {action: allow, target: '*.shop.test', ports: [443, 8000]},
        {action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}, {action: deny, target: 203.0.113.66}]";
    let (gateway, pod) = deploy(&lab, &gateway_objects(rules, 2), &[]);
    assert!(connect_tls(&pod, "a.shop.test", 443).is_some() && connect_tls(&pod, "a.shop.test", 8000).is_some());
    for name in ["allowed.test", "blocked.test", "rebound.shop.test", "own.shop.test", "denied.shop.test"] {
        assert!(connect_tls(&pod, name, 443).is_none(), "{name}");
        gateway.expect_audit(json!({"decision": "blocked", "host": name, "port": 443}));
    }

    let response_body = |port: u16, host: &str| {
        let mut stream = pod.connect(&format!("{SERVICE}:{port}")).unwrap();
        write!(stream, "GET / HTTP/1.1\r\nHost: {host}\r\n\r\n").unwrap();
        read_response(&mut stream).unwrap().body
    };
    assert_eq!(
        [response_body(22, "blocked.test"), response_body(5432, "blocked.test")],
        ["198.51.100.10", "10.20.0.5"]
    );
    for host in ["blocked.test", "198.51.100.10", "a.shop.test"] {
        assert_eq!(response_body(80, host), "Egress blocked by policy");
    }
    let mut nameless = pod.connect(&format!("{SERVICE}:8000")).unwrap();
    assert!(!is_echoed(&mut nameless, b"SSH-2.0-x\r\n", 64));
    gateway.expect_audit(json!({"port": 8000, "reason": "no-host-name", "rule": "the connection names no host"}));
}

#[test]
fn update_closes_the_connections_that_it_revokes_and_opens_the_ports_that_it_adds() {
    let lab = Lab::default();
    let kept = "{action: allow, target: other.test, ports: [443]}";
    let (_gateway, pod) = deploy(
        &lab,
        &gateway_objects(&format!("[{kept}, {{action: allow, target: allowed.test, ports: [22, 443]}}]"), 2),
        &[],
    );
    let [mut kept_stream, mut revoked_stream] =
        ["other.test", "allowed.test"].map(|name| connect_tls(&pod, name, 443).unwrap());
    let mut ssh = pod.connect(&format!("{SERVICE}:22")).unwrap();
    assert!(echoes(&mut ssh));

    // Only the ConfigMap changes, so it is the gateway that closes the connections, and not the NetworkPolicy.
    let updated = gateway_objects(&format!("[{kept}, {{action: allow, target: other.test, ports: [5432]}}]"), 2);
    mount_config_map(&lab, &updated);
    eventually("the connections are closed", || !echoes(&mut revoked_stream) && !echoes(&mut ssh));
    eventually("the port is closed", || pod.connect(&format!("{SERVICE}:22")).is_err());
    lab.apply(&updated, &[(POD, GATEWAY_LABELS), (WORKLOAD, WORKLOAD_LABELS)]);
    eventually("the port is open", || {
        pod.connect(&format!("{SERVICE}:5432")).is_ok_and(|mut stream| echoes(&mut stream))
    });
    assert!(echoes(&mut kept_stream));
}

#[test]
fn api_accepts_writes_only_with_a_token_and_a_single_replica() {
    for (replicas, with_token) in [(1, 200), (2, 403)] {
        let lab = Lab::default();
        let flags = ["--token-file", &lab.write("token", "sesame\n")];
        let (gateway, pod) =
            deploy(&lab, &gateway_objects("[{action: allow, target: allowed.test}]", replicas), &flags);
        let write =
            |headers| gateway.api_from(&lab.pod, "127.0.0.1", "POST /policy", headers, "[other.test]").unwrap().status;
        assert_eq!([write(""), write("OPENSANDBOX-EGRESS-AUTH: sesame\r\n")], [401, with_token]);
        assert_eq!(connect_tls(&pod, "other.test", 443).is_some(), replicas == 1);
    }
}

#[test]
fn rolling_restart_loses_no_connection() {
    let (lab, objects) = (Lab::default(), gateway_objects("[{action: allow, target: allowed.test}]", 2));
    let (mut old, pod) = deploy(&lab, &objects, &[]);
    let next = lab.add_pod(NEIGHBOUR, "nameserver 10.43.0.10\n");
    let mut command = next.command(egress_tests::programs::built("egress-sidecar"));
    let _new = egress_tests::lab::Process::spawn(
        command.args(mount_config_map(&lab, &objects)).stdout(std::process::Stdio::null()),
    );
    eventually("the new gateway listens", || next.connect("127.0.0.1:18080").is_ok());
    let fetch = || assert_eq!(run(&pod, "curl -sS http://allowed.test").success(), "198.51.100.10");
    let mut long_lived = connect_tls(&pod, "allowed.test", 443).unwrap();

    // The node learns that a pod is terminating later than the pod does, and keeps sending it connections.
    old.process.signal(Signal::SIGTERM);
    eventually("the old gateway is not ready", || !lab.is_healthy());
    (0..10).for_each(|_| fetch());
    lab.apply(&objects, &[(NEIGHBOUR, GATEWAY_LABELS), (POD, GATEWAY_LABELS), (WORKLOAD, WORKLOAD_LABELS)]);
    assert!(echoes(&mut long_lived));
    drop(long_lived);
    eventually("the old gateway ends", || {
        fetch();
        old.process.0.try_wait().unwrap().is_some()
    });
    assert_eq!(old.process.0.wait().unwrap().code(), Some(0));
    fetch();
}

#[test]
fn tunnel_through_the_proxy_port_is_inspected_like_any_other_connection() {
    let lab = Lab::default();
    let (_gateway, pod) = deploy(&lab, &gateway_objects("[{action: allow, target: allowed.test}]", 2), &[]);
    let is_forwarded = |name: &str| {
        let mut stream = pod.connect(&format!("{SERVICE}:3128")).unwrap();
        write!(stream, "CONNECT allowed.test:443 HTTP/1.1\r\n\r\n").unwrap();
        assert_eq!(read_response(&mut stream).unwrap().status, 200);
        is_echoed(&mut stream, &client_hello(name, 0, 16384), 16384)
    };
    assert_eq!(["allowed.test", "blocked.test"].map(is_forwarded), [true, false]);
}
