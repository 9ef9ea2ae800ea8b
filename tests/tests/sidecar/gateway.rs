//! The gateway layout on real packets: the emitted objects, the gateway in the lab's pod, and workloads beside it.

use std::io::Write;
use std::net::TcpStream;

use egress_tests::lab::dns::address;
use egress_tests::lab::{Lab, Namespace, POD, Sidecar, client_hello, echoes, eventually, read_response};
use egress_tests::programs::{Run, objects, tool};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::inspect::passes;

pub const SERVICE: &str = "10.43.0.200";
pub const WORKLOAD: &str = "10.42.2.2";
pub const NEIGHBOUR: &str = "10.42.3.2";
pub const OF_GATEWAY: &[(&str, &str)] = &[("egress-gateway", "agent")];
pub const OF_WORKLOAD: &[(&str, &str)] = &[("egress-policy", "agent")];
pub const RESOLV_CONF: &str =
    "nameserver 10.43.0.200\nsearch sandbox.svc.cluster.local svc.cluster.local cluster.local\noptions ndots:5\n";

pub fn layout(rules: &str, replicas: u8) -> Vec<Value> {
    let gateway = format!("layout: gateway, gateway: {{address: {SERVICE}, replicas: {replicas}}}");
    objects(&[], &format!("{{name: agent, namespace: sandbox, {gateway}, egress: {rules}}}"))
}

/// Mounts the ConfigMap, and with the lab's folder in the place of each mount returns the arguments of the Deployment's container.
pub fn mount(lab: &Lab, objects: &[Value]) -> Vec<String> {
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

/// Applies the objects, and starts the gateway with no capability. Returns it, and a pod of the policy.
pub fn deploy<'a>(lab: &'a Lab, objects: &[Value], flags: &[&str]) -> (Sidecar<'a>, Namespace) {
    let workload = lab.add_pod(WORKLOAD, RESOLV_CONF);
    lab.apply(objects, &[(POD, OF_GATEWAY), (WORKLOAD, OF_WORKLOAD)]);
    lab.pod.sysctl("ipv4/ip_unprivileged_port_start", "0");
    let mut command = lab.wrapped_sidecar_command(&["setpriv", "--bounding-set=-all", "--inh-caps=-all"], flags);
    (lab.start(command.args(mount(lab, objects))), workload)
}

fn run(pod: &Namespace, line: &str) -> Run {
    let mut words = line.split(' ');
    Run::of(pod.command(tool(words.next().unwrap())).args(words), "")
}

/// A TLS connection through the Service, if it is carried.
pub fn tls(pod: &Namespace, name: &str, port: u16) -> Option<TcpStream> {
    let mut stream = pod.connect(&format!("{SERVICE}:{port}")).ok()?;
    passes(&mut stream, &client_hello(name, 0, 16384), 16384).then_some(stream)
}

#[test]
fn allowed_name_resolves_to_the_gateway_and_a_cluster_name_to_itself() {
    let (lab, service) = (Lab::default(), "vllm.inference.svc.cluster.local");
    lab.upstream.set(service, vec![address(service, 30, "10.43.0.20")]);
    let (gateway, pod) = deploy(&lab, &layout("[{action: allow, target: allowed.test}]", 2), &[]);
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
    assert!(!lab.upstream.asked().contains(&"blocked.test".to_owned()));
    gateway.expect_audit(json!({"decision": "blocked", "layer": "dns", "host": "blocked.test", "client": WORKLOAD}));
    gateway
        .expect_audit(json!({"layer": "http", "host": "allowed.test", "address": "198.51.100.10", "client": WORKLOAD}));
}

#[test]
fn name_is_carried_on_its_own_ports_to_the_addresses_that_the_policy_allows() {
    let lab = Lab::default();
    for (name, at) in [("rebound.shop.test", "10.20.0.5"), ("own.shop.test", POD), ("denied.shop.test", "203.0.113.66")]
    {
        lab.upstream.set(name, vec![address(name, 30, at)]);
    }
    let rules = "[{action: allow, target: allowed.test, ports: [22, 80]}, {action: allow, target: '*.shop.test', ports: [443, 8000]},
        {action: allow, target: db.test, within: [10.20.0.0/16], ports: [5432]}, {action: deny, target: 203.0.113.66}]";
    let (gateway, pod) = deploy(&lab, &layout(rules, 2), &[]);
    assert!(tls(&pod, "a.shop.test", 443).is_some() && tls(&pod, "a.shop.test", 8000).is_some());
    for name in ["allowed.test", "blocked.test", "rebound.shop.test", "own.shop.test", "denied.shop.test"] {
        assert!(tls(&pod, name, 443).is_none(), "{name}");
        gateway.expect_audit(json!({"decision": "blocked", "host": name, "port": 443}));
    }

    let far_end = |port: u16, host: &str| {
        let mut stream = pod.connect(&format!("{SERVICE}:{port}")).unwrap();
        write!(stream, "GET / HTTP/1.1\r\nHost: {host}\r\n\r\n").unwrap();
        read_response(&mut stream).unwrap().body
    };
    assert_eq!([far_end(22, "blocked.test"), far_end(5432, "blocked.test")], ["198.51.100.10", "10.20.0.5"]);
    for host in ["blocked.test", "198.51.100.10", "a.shop.test"] {
        assert_eq!(far_end(80, host), "Egress blocked by policy");
    }
    let mut nameless = pod.connect(&format!("{SERVICE}:8000")).unwrap();
    assert!(!passes(&mut nameless, b"SSH-2.0-x\r\n", 64));
    gateway.expect_audit(json!({"port": 8000, "reason": "no-host-name", "rule": "the connection names no host"}));
}

#[test]
fn update_cuts_what_it_takes_away_and_opens_the_ports_that_it_adds() {
    let lab = Lab::default();
    let kept = "{action: allow, target: other.test, ports: [443]}";
    let (_gateway, pod) =
        deploy(&lab, &layout(&format!("[{kept}, {{action: allow, target: allowed.test, ports: [22, 443]}}]"), 2), &[]);
    let [mut stays, mut goes] = ["other.test", "allowed.test"].map(|name| tls(&pod, name, 443).unwrap());
    let mut ssh = pod.connect(&format!("{SERVICE}:22")).unwrap();
    assert!(echoes(&mut ssh));

    // The ConfigMap alone, so that it is the gateway that cuts, and not the network.
    let updated = layout(&format!("[{kept}, {{action: allow, target: other.test, ports: [5432]}}]"), 2);
    mount(&lab, &updated);
    eventually("the connections are cut", || !echoes(&mut goes) && !echoes(&mut ssh));
    eventually("the port is closed", || pod.connect(&format!("{SERVICE}:22")).is_err());
    lab.apply(&updated, &[(POD, OF_GATEWAY), (WORKLOAD, OF_WORKLOAD)]);
    eventually("the port is open", || {
        pod.connect(&format!("{SERVICE}:5432")).is_ok_and(|mut stream| echoes(&mut stream))
    });
    assert!(echoes(&mut stays));
}

#[test]
fn api_takes_writes_only_with_a_token_and_a_single_replica() {
    for (replicas, with_token) in [(1, 200), (2, 403)] {
        let lab = Lab::default();
        let flags = ["--token-file", &lab.write("token", "sesame\n")];
        let (gateway, pod) = deploy(&lab, &layout("[{action: allow, target: allowed.test}]", replicas), &flags);
        let write =
            |headers| gateway.api_from(&lab.pod, "127.0.0.1", "POST /policy", headers, "[other.test]").unwrap().status;
        assert_eq!([write(""), write("OPENSANDBOX-EGRESS-AUTH: sesame\r\n")], [401, with_token]);
        assert_eq!(tls(&pod, "other.test", 443).is_some(), replicas == 1);
    }
}

#[test]
fn rolling_restart_loses_no_connection() {
    let (lab, objects) = (Lab::default(), layout("[{action: allow, target: allowed.test}]", 2));
    let (mut old, pod) = deploy(&lab, &objects, &[]);
    let next = lab.add_pod(NEIGHBOUR, "nameserver 10.43.0.10\n");
    let mut command = next.command(egress_tests::programs::built("egress-sidecar"));
    let _new =
        egress_tests::lab::Process::spawn(command.args(mount(&lab, &objects)).stdout(std::process::Stdio::null()));
    eventually("the new gateway listens", || next.connect("127.0.0.1:18080").is_ok());
    let fetch = || assert_eq!(run(&pod, "curl -sS http://allowed.test").success(), "198.51.100.10");
    let mut lasting = tls(&pod, "allowed.test", 443).unwrap();

    // The node hears of the pod's end later than the pod does.
    old.process.signal(Signal::SIGTERM);
    eventually("the old gateway is not ready", || !lab.is_healthy());
    (0..10).for_each(|_| fetch());
    lab.apply(&objects, &[(NEIGHBOUR, OF_GATEWAY), (POD, OF_GATEWAY), (WORKLOAD, OF_WORKLOAD)]);
    assert!(echoes(&mut lasting));
    drop(lasting);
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
    let (_gateway, pod) = deploy(&lab, &layout("[{action: allow, target: allowed.test}]", 2), &[]);
    let carries = |name: &str| {
        let mut stream = pod.connect(&format!("{SERVICE}:3128")).unwrap();
        write!(stream, "CONNECT allowed.test:443 HTTP/1.1\r\n\r\n").unwrap();
        assert_eq!(read_response(&mut stream).unwrap().status, 200);
        passes(&mut stream, &client_hello(name, 0, 16384), 16384)
    };
    assert_eq!(["allowed.test", "blocked.test"].map(carries), [true, false]);
}
