//! Checks the guarantees of the gateway layout: for random policies in several clusters, the generated objects must
//! allow what the reference model does.

use std::net::IpAddr;

use egress_policy::{Diagnostics, Evaluator, Port, Source, document, read};
use egress_tests::model::generate::{self, Generator};
use egress_tests::model::{CANARY, Cluster, Model, NetworkPolicies, Pod, Policy, clusters};
use egress_tests::programs::Scratch;
use serde_json::{Value, json};

const POLICIES_PER_CLUSTER: usize = 24;

struct Case<'a> {
    cluster: &'a Cluster,
    model: Model<'a>,
    written: &'a Value,
    has_address: bool,
    /// The objects of every policy in the namespace.
    objects: &'a [Value],
    /// The objects of this policy.
    own_objects: &'a [Value],
    warned: bool,
}

impl Case<'_> {
    fn pod(&self, label: &str) -> Pod {
        Pod::new(&format!("sandbox/{label}={}", self.written["name"].as_str().unwrap()))
    }

    fn gateway(&self) -> Evaluator {
        let text = self.own_objects[2]["data"]["policy.json"].as_str().unwrap();
        let documents = document::parse(&Source::new("policy.json", text)).unwrap();
        Evaluator::new(read::compiled(&documents[0], &mut Diagnostics::default()).unwrap()).unwrap()
    }

    /// Returns whether the NetworkPolicies of both the pod and the gateway let the pod connect to this policy's
    /// gateway.
    fn reaches_gateway(&self, from: &Pod, port: (&'static str, u16)) -> bool {
        let (gateway, address) = (self.pod("egress-gateway"), self.cluster.pod_address);
        NetworkPolicies::selecting(self.objects, from).admit(address, Some(&gateway), port)
            && NetworkPolicies::ingress_of(self.own_objects, &gateway).admit(address, Some(from), port)
    }

    #[track_caller]
    fn require(&self, condition: bool, what: &str, probe: impl std::fmt::Debug) {
        assert!(condition, "{what}: {probe:?}\nprofile: {}\npolicy: {}", self.cluster.profile, self.written);
    }
}

fn service_address(cluster: &Cluster, index: usize) -> String {
    let ranges = [
        ("k3s", "10.43.0."),
        ("gke", "34.118.224."),
        ("aks", "10.0.0."),
        ("openshift", "172.30.0."),
        ("IPv6", "fd00:43::"),
    ];
    let start = ranges.iter().find(|(word, _)| cluster.profile.contains(word)).map_or("10.96.0.", |(_, start)| start);
    format!("{start}{}", 100 + index)
}

/// Runs a check for random policies, of which every second one has a gateway address.
fn for_each_case(seed: u64, mut check: impl FnMut(&Case)) {
    let mut generator = Generator::new(seed);
    for cluster in &clusters() {
        let policies = generator.policies(POLICIES_PER_CLUSTER);
        let mut written: Vec<Value> = policies.iter().map(Policy::json).collect();
        for (index, policy) in written.iter_mut().enumerate().step_by(2) {
            policy["gateway"] = json!({"address": service_address(cluster, index)});
        }
        let stream: String = written.iter().map(|policy| format!("--- {policy}\n")).collect();
        let scratch = Scratch::with(&[("profile.yaml", cluster.profile), ("all.yaml", &stream)]);
        let run = |command| {
            scratch.run(&format!("{command} --layout gateway --profile profile.yaml -o json all.yaml")).json()
        };
        let (list, report) = (run(""), run("check"));
        let objects = list["items"].as_array().unwrap();
        assert_eq!(objects.len(), 7 * policies.len());
        for (index, own_objects) in objects.chunks(7).enumerate() {
            let mut findings = report["findings"].as_array().unwrap().iter();
            let warned = findings.any(|finding| finding["line"] == index + 1 && finding["code"] == "not-carried");
            let model = Model::new(cluster, &policies[index]);
            check(&Case {
                cluster,
                model,
                written: &written[index],
                has_address: index % 2 == 0,
                objects,
                own_objects,
                warned,
            });
        }
    }
}

#[test]
fn with_the_gateway_down_a_pod_reaches_only_what_ip_rules_pod_rules_and_the_default_action_allow() {
    let endpoints = generate::endpoints();
    for_each_case(21, |case| {
        // A pod that still has the sidecar layout's label must not get more access.
        let mut pod = case.pod("egress-policy");
        pod.labels.extend(case.pod("egress-sidecar").labels);
        let cni = NetworkPolicies::selecting(case.objects, &pod);
        for probe @ &(address, port) in &endpoints {
            let allowed = case.model.connects_without_gateway(address, port, case.has_address);
            let admitted = cni.admit(address, None, port);
            case.require(allowed || !admitted, "reachable without the gateway, but not allowed", probe);
            let may_be_dns_pod = case.has_address && case.cluster.is_dns_port(port.1);
            case.require(
                admitted || !allowed || port.1 == 0 || may_be_dns_pod,
                "allowed without the gateway, but blocked",
                probe,
            );
        }
        let address = case.cluster.pod_address;
        for other in &generate::pods() {
            for port in generate::PORTS {
                let answers = |(pods, number): &(Pod, u16)| pods.selects(other) && port.1 == *number;
                let is_lookup = case.has_address && (port.1 == 53 || case.cluster.dns_pods.iter().any(answers));
                let named = case.model.allows_pod(other, port);
                let allowed =
                    !is_lookup && (named || case.model.connects_without_gateway(address, port, case.has_address));
                let admitted = cni.admit(address, Some(other), port);
                case.require(allowed || !admitted, "a forbidden pod is reachable", (other, port));
                case.require(
                    admitted || !named || is_lookup || port.1 == 0 || port == CANARY,
                    "an allowed pod is blocked",
                    (other, port),
                );
            }
        }
    });
}

#[test]
fn through_the_gateway_a_pod_reaches_exactly_the_allowed_domains() {
    let (mut generator, mut reached) = (Generator::new(22), 0);
    let endpoints = generate::endpoints();
    let is_proxied = |(_, port): &&(IpAddr, (&str, u16))| port.0 == "tcp" && port.1 != 53;
    for_each_case(23, |case| {
        let (gateway, cni) = (case.gateway(), NetworkPolicies::selecting(case.objects, &case.pod("egress-gateway")));
        for &(address, port) in endpoints.iter().filter(is_proxied) {
            let name = generator.pick(&generate::NAMES);
            let (expected, lookup) = (case.model.lookup(name), gateway.lookup(name));
            let allowed = expected.resolves && case.model.connects(address, port, &expected);
            let dialled = lookup.decision.verdict.passes()
                && gateway.connect(address, Port::tcp(port.1), &lookup.allows).verdict.passes();
            case.require(
                (dialled && cni.admit(address, None, port)) == allowed,
                "the two layers differ",
                (name, address, port),
            );
            reached += usize::from(allowed && !case.model.connects_without_sidecar(address, port));
        }
        for (dns, number) in &case.cluster.dns_pods {
            case.require(
                cni.admit(case.cluster.pod_address, Some(dns), ("udp", *number)),
                "the gateway has no DNS",
                dns,
            );
        }
    });
    assert!(reached > 1000, "the generator barely exercises domain rules: {reached}");
}

#[test]
fn gateway_accepts_only_its_clients_on_the_ports_of_domain_rules_or_the_compiler_warns() {
    let mut truncated = 0;
    for_each_case(24, |case| {
        let mut service: Vec<(&str, u16)> = Vec::new();
        for port in case.own_objects[4]["spec"]["ports"].as_array().unwrap() {
            let protocol = if port["protocol"] == "UDP" { "udp" } else { "tcp" };
            service.push((protocol, u16::try_from(port["port"].as_u64().unwrap()).unwrap()));
        }
        let mut wanted = vec![("tcp", 3128)];
        if case.has_address {
            wanted.extend([("udp", 53), ("tcp", 53)]);
            wanted.extend(case.model.gateway_ports().into_iter().map(|port| ("tcp", port)));
        }
        if wanted.len() <= 3 + 64 {
            case.require(service == wanted, "the Service's ports differ", &service);
        } else {
            truncated += 1;
            let is_part = service.len() == 3 + 64 && service.iter().all(|port| wanted.contains(port));
            case.require(is_part && case.warned, "ports are dropped without a warning", &service);
        }
        let other_policys_pod = Pod::new(if case.written["name"] == "p0" {
            "sandbox/egress-policy=p1"
        } else {
            "sandbox/egress-policy=p0"
        });
        for port in generate::PORTS.into_iter().chain([("tcp", 3128), ("udp", 53), ("tcp", 18080)]) {
            let is_reachable = case.reaches_gateway(&case.pod("egress-policy"), port);
            case.require(is_reachable == service.contains(&port), "the NetworkPolicies and the Service differ", port);
            case.require(!case.reaches_gateway(&other_policys_pod, port), "another policy's pod gets in", port);
            case.require(!case.reaches_gateway(&Pod::new("sandbox/"), port), "a pod of no policy gets in", port);
        }
    });
    assert!(truncated > 0);
}

#[test]
fn only_the_clients_own_network_policy_closes_the_canary() {
    for_each_case(25, |case| {
        let (client, gateway, address) =
            (case.pod("egress-policy"), case.pod("egress-gateway"), case.cluster.pod_address);
        let is_admitted = NetworkPolicies::ingress_of(case.own_objects, &gateway).admit(address, Some(&client), CANARY);
        case.require(is_admitted, "the gateway's ingress closes the canary, so a gate would open too soon", CANARY);
        let may_connect = NetworkPolicies::selecting(case.objects, &client).admit(address, Some(&gateway), CANARY);
        case.require(!may_connect, "the canary is open, so a gate would never open", CANARY);
    });
}
