//! Checks the guarantees of the sidecar layout: for random policies in several clusters, the compiler's real output
//! must allow what the reference model does.

use std::net::IpAddr;

use egress_policy::{Diagnostics, Evaluator, Lookup, Port, Region, Source, document, read};
use egress_tests::model::generate::{self, Generator};
use egress_tests::model::{self, Cluster, Model, NetworkPolicies, Pod, Policy, Resolution, clusters};
use egress_tests::programs::{Run, Scratch};
use serde_json::Value;

const POLICIES_PER_CLUSTER: usize = 60;

struct Case<'a> {
    cluster: &'a Cluster,
    policy: &'a Policy,
    model: Model<'a>,
    objects: &'a [Value],
    /// Whether the compiler warned that the sidecar may block pods that the policy allows.
    warned_of_pods: bool,
}

impl Case<'_> {
    fn cni(&self, sidecar: bool) -> NetworkPolicies {
        let name = &self.policy.name;
        let label = if sidecar { format!(",egress-sidecar={name}") } else { String::new() };
        NetworkPolicies::selecting(self.objects, &Pod::new(&format!("sandbox/egress-policy={name}{label}")))
    }

    fn configuration(&self) -> &str {
        self.objects[2]["data"]["policy.json"].as_str().unwrap()
    }

    #[track_caller]
    fn require(&self, condition: bool, what: &str, probe: impl std::fmt::Debug) {
        assert!(condition, "{what}: {probe:?}\nprofile: {}\npolicy: {}", self.cluster.profile, self.policy.json());
    }
}

fn for_each_case(seed: u64, mut check: impl FnMut(&Case)) {
    let mut generator = Generator::new(seed);
    for cluster in &clusters() {
        let policies = generator.policies(POLICIES_PER_CLUSTER);
        let scratch = Scratch::with(&[("profile.yaml", cluster.profile), ("all.yaml", &Policy::stream(&policies))]);
        let run = |command| scratch.run(&format!("{command} --profile profile.yaml -o json all.yaml")).json();
        let (list, report) = (run(""), run("check"));
        let objects = list["items"].as_array().unwrap();
        assert_eq!(objects.len(), 3 * policies.len());
        for (index, (policy, objects)) in policies.iter().zip(objects.chunks(3)).enumerate() {
            let warned_of_pods = report["findings"].as_array().unwrap().iter().any(|finding| {
                finding["line"] == index + 1
                    && (finding["code"] == "within-overlap" || finding["code"] == "unreachable-pods")
            });
            check(&Case { cluster, policy, model: Model::new(cluster, policy), objects, warned_of_pods });
        }
    }
}

/// The state that the sidecar builds from a ConfigMap.
struct Sidecar {
    evaluator: Evaluator,
    /// Everything that the sidecar's firewall allows before any DNS lookup.
    loaded: Region,
}

impl Sidecar {
    fn start(configuration: &str) -> Option<Self> {
        let documents = document::parse(&Source::new("policy.json", configuration)).ok()?;
        let evaluator = Evaluator::new(read::compiled(documents.first()?, &mut Diagnostics::default())?).unwrap();
        let loaded = evaluator.open().union(evaluator.delegated()).union(&evaluator.audited());
        Some(Self { evaluator, loaded })
    }

    fn passes(&self, address: IpAddr, port: Port, lookup: Option<&Lookup>) -> bool {
        self.loaded.contains(address, port)
            || lookup.is_some_and(|lookup| self.evaluator.leased_ports(lookup, address).contains(port))
    }
}

pub fn typed_port((protocol, number): model::Port) -> Port {
    protocol.parse().map_or(Port::OTHER, |protocol| Port::new(protocol, number))
}

#[test]
fn with_the_sidecar_a_pod_reaches_exactly_the_allowed_domains_and_addresses() {
    let (mut generator, endpoints, mut reached_by_name) = (Generator::new(1), generate::endpoints(), 0);
    for_each_case(2, |case| {
        let (cni, sidecar) = (case.cni(true), Sidecar::start(case.configuration()).unwrap());
        let lookups = generate::NAMES.map(|name| (name, case.model.lookup(name), sidecar.evaluator.lookup(name)));
        for (name, expected, lookup) in &lookups {
            case.require(lookup.decision.verdict.passes() == expected.resolves, "the lookup differs", name);
        }
        // The sidecar answers port 53 itself, so no connection leaves on it.
        for &(address, port) in endpoints.iter().filter(|(_, port)| port.1 != 53) {
            let (name, resolution, lookup) = &lookups[generator.below(lookups.len())];
            let direct = case.model.connects(address, port, &Resolution::default());
            let by_name = case.model.connects(address, port, resolution);
            reached_by_name += usize::from(by_name && !direct);
            let admitted = cni.admit(address, None, port);
            for (allowed, lookup) in [(direct, None), (by_name, Some(lookup))] {
                let probe = (lookup.map(|_| name), address, port, allowed);
                let passes = sidecar.passes(address, typed_port(port), lookup);
                // A NetworkPolicy cannot allow "every port but 25" and also allow a protocol without ports.
                let inexpressible = allowed && port.1 == 0;
                case.require((admitted && passes) == allowed || inexpressible, "the two layers differ", probe);
                let allows = lookup.map_or([].as_slice(), |lookup| &lookup.allows);
                let connect = sidecar.evaluator.connect(address, typed_port(port), allows);
                case.require(connect.verdict.passes() == allowed, "`connect` differs", probe);
                let filter = sidecar.evaluator.filter(address, typed_port(port), allows);
                case.require(filter.verdict.passes() == passes, "`filter` differs from the kernel's sets", probe);
            }
        }
    });
    assert!(reached_by_name > 1000, "the generator barely exercises domain rules: {reached_by_name}");
}

#[test]
fn with_the_sidecar_a_pod_reaches_exactly_the_allowed_pods() {
    for_each_case(3, |case| {
        let (cni, sidecar) = (case.cni(true), Sidecar::start(case.configuration()).unwrap());
        let address = case.cluster.pod_address;
        for pod in &generate::pods() {
            for port in generate::PORTS {
                let named = case.model.allows_pod(pod, port);
                let decision =
                    sidecar.evaluator.connect_pod(Policy::NAMESPACE, &pod.namespace, &pod.labels, typed_port(port));
                case.require(decision.verdict.passes() == named, "`connect_pod` differs", (pod, port));
                let allowed = named || case.model.connects(address, port, &Resolution::default());
                let reached = cni.admit(address, Some(pod), port) && sidecar.passes(address, typed_port(port), None);
                case.require(allowed || !reached || port.1 == 53, "a forbidden pod is reachable", (pod, port));
                let kept_by_sidecar = [0, 53, 853].contains(&port.1) || case.cluster.is_dns_port(port.1);
                case.require(
                    reached || !allowed || kept_by_sidecar || case.warned_of_pods,
                    "an allowed pod is blocked",
                    (pod, port),
                );
            }
        }
    });
}

#[test]
fn without_the_sidecar_a_pod_reaches_only_what_ip_rules_pod_rules_and_the_default_action_allow() {
    let endpoints = generate::endpoints();
    for_each_case(4, |case| {
        let cni = case.cni(false);
        let pods = generate::pods();
        let pods = pods.iter().flat_map(|pod| generate::PORTS.map(|port| (case.cluster.pod_address, Some(pod), port)));
        for probe @ (address, pod, port) in endpoints.iter().map(|&(address, port)| (address, None, port)).chain(pods) {
            let allowed = case.model.connects_without_sidecar(address, port)
                || pod.is_some_and(|pod| case.model.allows_pod(pod, port));
            let admitted = cni.admit(address, pod, port);
            case.require(allowed || !admitted, "reachable without the sidecar, but not allowed", probe);
            case.require(admitted || !allowed || port.1 == 0, "allowed without the sidecar, but blocked", probe);
        }
    });
}

#[test]
fn no_ip_block_is_written_for_an_unused_ip_family() {
    for_each_case(12, |case| {
        let rules = case.objects.iter().flat_map(|object| object["spec"]["egress"].as_array()).flatten();
        for cidr in
            rules.flat_map(|rule| rule["to"].as_array().unwrap()).filter_map(|to| to["ipBlock"]["cidr"].as_str())
        {
            case.require(case.cluster.has_family_of(model::Net::new(cidr).first), "a block of another family", cidr);
        }
    });
}

#[test]
fn a_truncated_config_map_is_rejected() {
    let mut generator = Generator::new(5);
    for_each_case(6, |case| {
        let whole = case.configuration().trim_end();
        for length in [whole.len() - 1, generator.below(whole.len()), generator.below(whole.len())] {
            case.require(Sidecar::start(&whole[..length]).is_none(), "a part was accepted", length);
        }
    });
}

#[test]
fn a_typo_in_any_key_or_value_prints_nothing() {
    let (mut generator, scratch) = (Generator::new(7), Scratch::with(&[("good.yaml", "{}")]));
    for policy in generator.policies(100) {
        let mut text = policy.json().to_string();
        let closing_quotes: Vec<usize> = text.match_indices('"').map(|(at, _)| at).skip(1).step_by(2).collect();
        text.insert(generator.pick(&closing_quotes), '!');
        scratch.write("typo.json", &text);
        let Run { code, stdout, stderr } = scratch.run("good.yaml typo.json");
        assert_eq!((code, stdout.as_str()), (2, ""), "{text}\n{stderr}");
    }
}
