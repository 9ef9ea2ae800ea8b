//! Checks rules with `expires` against the reference model. The objects are compiled once, and must be right on every
//! day.

use std::fmt::Debug;

use egress_policy::{Diagnostics, Evaluator, Port, Source, document, read};
use egress_tests::model::expiry::{DAYS, ExpiringPolicy, LAST_DAY, start_of};
use egress_tests::model::generate::{self, Generator};
use egress_tests::model::requests::RequestPolicy;
use egress_tests::model::{Cluster, Model, NetworkPolicies, Pod, Resolution, clusters};
use egress_tests::programs::Scratch;
use serde_json::Value;

use crate::requests::{connections, outcome, requests};
use crate::sidecar_properties::typed_port;
use crate::verdicts::Verdicts;

const POLICIES_PER_CLUSTER: usize = 16;

struct Case<'a> {
    cluster: &'a Cluster,
    policy: &'a ExpiringPolicy,
    /// The policy's line in the file.
    line: &'a str,
    objects: &'a [Value],
    findings: Vec<&'a Value>,
}

impl Case<'_> {
    /// Returns the NetworkPolicies of a pod that has these labels, each with the policy's name as its value.
    fn cni(&self, labels: &[&str]) -> NetworkPolicies {
        let labels: Vec<String> = labels.iter().map(|label| format!("{label}={}", self.policy.policy.name)).collect();
        NetworkPolicies::selecting(self.objects, &Pod::new(&format!("sandbox/{}", labels.join(","))))
    }

    /// Returns what a sidecar or a gateway makes of the ConfigMap at the start of a day.
    fn enforcer(&self, day: u32) -> Evaluator {
        let text = self.objects[2]["data"]["policy.json"].as_str().unwrap();
        let documents = document::parse(&Source::new("policy.json", text)).unwrap();
        let compiled = read::compiled(&documents[0], &mut Diagnostics::default()).unwrap();
        Evaluator::new(compiled.at(start_of(day).parse().unwrap())).unwrap()
    }

    #[track_caller]
    fn require(&self, condition: bool, what: &str, probe: impl Debug) {
        assert!(condition, "{what}: {probe:?}\nprofile: {}\npolicy: {}", self.cluster.profile, self.line);
    }
}

fn for_each_case(seed: u64, layout: &str, mut check: impl FnMut(&Case)) {
    let mut generator = Generator::new(seed);
    for cluster in &clusters() {
        let random = |index| ExpiringPolicy::random(&mut generator, cluster, format!("p{index}"));
        let policies: Vec<ExpiringPolicy> = (0..POLICIES_PER_CLUSTER).map(random).collect();
        let stream: String = policies.iter().map(|policy| format!("--- {}\n", policy.json())).collect();
        let scratch = Scratch::with(&[("profile.yaml", cluster.profile), ("all.yaml", &stream)]);
        let run = |command| {
            scratch.run(&format!("{command} --layout {layout} --profile profile.yaml -o json all.yaml")).json()
        };
        let (list, report) = (run(""), run("check"));
        let objects = list["items"].as_array().unwrap();
        let objects = objects.chunks(objects.len() / policies.len());
        for (index, ((policy, objects), line)) in policies.iter().zip(objects).zip(stream.lines()).enumerate() {
            let findings = report["findings"].as_array().unwrap().iter();
            let findings = findings.filter(|finding| finding["line"] == index + 1).collect();
            check(&Case { cluster, policy, line, objects, findings });
        }
    }
}

#[test]
fn with_the_sidecar_a_pod_reaches_exactly_what_the_rules_in_force_allow() {
    let (mut generator, endpoints, mut ended) = (Generator::new(31), generate::endpoints(), 0);
    for_each_case(32, "sidecar", |case| {
        let (cni, policies) = (case.cni(&["egress-policy", "egress-sidecar"]), DAYS.map(|day| case.policy.on_day(day)));
        let (models, sidecars) =
            (policies.each_ref().map(|policy| Model::new(case.cluster, policy)), DAYS.map(|day| case.enforcer(day)));
        // The sidecar answers port 53 itself, and a NetworkPolicy cannot always allow a protocol without ports.
        for &(address, port) in endpoints.iter().filter(|(_, port)| ![0, 53].contains(&port.1)) {
            let (name, admitted) = (generator.pick(&generate::NAMES), cni.admit(address, None, port));
            let mut passed_earlier = true;
            for ((day, model), sidecar) in DAYS.iter().zip(&models).zip(&sidecars) {
                let (probe, expected, lookup) = ((day, name, address, port), model.lookup(name), sidecar.lookup(name));
                case.require(lookup.decision.verdict.passes() == expected.resolves, "the lookup differs", probe);
                let passes = sidecar.filter(address, typed_port(port), &lookup.allows).verdict.passes();
                case.require((admitted && passes) == model.connects(address, port, &expected), "they differ", probe);
                case.require(passed_earlier || !passes, "the sidecar lets more through after a rule has ended", probe);
                ended += usize::from(*day > 1 && passed_earlier && !passes);
                passed_earlier = passes;
            }
        }
    });
    assert!(ended > 1000, "the generator barely exercises expiry: {ended}");
}

#[test]
fn without_the_sidecar_or_the_gateway_an_expiring_rule_opens_nothing() {
    let endpoints = generate::endpoints();
    for (seed, layout) in [(33, "sidecar"), (34, "gateway")] {
        for_each_case(seed, layout, |case| {
            let (cni, permanent) = (case.cni(&["egress-policy"]), case.policy.on_day(LAST_DAY));
            let model = Model::new(case.cluster, &permanent);
            for probe @ &(address, port) in &endpoints {
                let allowed = match layout {
                    "sidecar" => model.connects_without_sidecar(address, port),
                    _ => model.connects_without_gateway(address, port, false),
                };
                let admitted = cni.admit(address, None, port);
                case.require(admitted == allowed || (allowed && port.1 == 0), "the NetworkPolicy differs", probe);
            }
        });
    }
}

#[test]
fn gateway_forwards_exactly_what_the_rules_in_force_allow_and_keeps_its_listeners() {
    let (mut generator, endpoints) = (Generator::new(35), generate::endpoints());
    for_each_case(36, "gateway", |case| {
        let (cni, listeners) = (case.cni(&["egress-gateway"]), case.enforcer(1).gateway_listeners());
        for day in DAYS {
            let (policy, gateway) = (case.policy.on_day(day), case.enforcer(day));
            case.require(gateway.gateway_listeners() == listeners, "the listeners have changed", day);
            let model = Model::new(case.cluster, &policy);
            for &(address, port) in endpoints.iter().filter(|(_, port)| port.0 == "tcp" && port.1 != 53) {
                let name = generator.pick(&generate::NAMES);
                let dials = gateway.connect(address, Port::tcp(port.1), &gateway.lookup(name).allows).verdict.passes();
                let allowed = model.connects(address, port, &model.lookup(name));
                case.require((dials && cni.admit(address, None, port)) == allowed, "they differ", (day, name, address));
            }
        }
    });
}

#[test]
fn removing_a_rule_that_is_reported_dead_changes_no_verdict_on_any_day() {
    let (mut generator, endpoints, mut reported) = (Generator::new(37), generate::endpoints(), 0);
    for_each_case(38, "sidecar", |case| {
        for finding in &case.findings {
            let message = finding["message"].as_str().unwrap();
            // These two warnings promise less, as the test of the lints explains.
            let promises_less = ["allows nothing", "only prevents later"].iter().any(|text| message.contains(text));
            let codes = ["dead-rule", "duplicate-rule", "shadowed-rule"];
            if promises_less || !codes.contains(&finding["code"].as_str().unwrap()) {
                continue;
            }
            reported += 1;
            let before_rule = &case.line[..finding["column"].as_u64().unwrap() as usize - 1];
            let without = case.policy.without_rule(before_rule.matches("\"action\"").count());
            for day in DAYS {
                let policies = [case.policy.on_day(day), without.on_day(day)];
                let [old, new] = policies.each_ref().map(|policy| Model::new(case.cluster, policy));
                for name in generate::NAMES {
                    case.require(old.lookup(name).resolves == new.lookup(name).resolves, message, (day, name));
                }
                let name = generator.pick(&generate::NAMES);
                let lookups = [(Resolution::default(), Resolution::default()), (old.lookup(name), new.lookup(name))];
                for (old_lookup, new_lookup) in &lookups {
                    for &(address, port) in &endpoints {
                        let same = old.connects(address, port, old_lookup) == new.connects(address, port, new_lookup);
                        case.require(same, message, (day, name, address, port));
                    }
                }
            }
        }
    });
    assert!(reported > 100, "the generator barely exercises the lints: {reported}");
}

#[test]
fn requests_follow_the_rules_in_force_and_a_domain_that_was_decrypted_stays_decrypted() {
    let (mut generator, mut kept_by_expired_rule) = (Generator::new(39), 0);
    for _ in 0..200 {
        let policy = RequestPolicy::random(&mut generator);
        let last_days = policy.random_last_days(&mut generator);
        let text = last_days.add_to(policy.json()).to_string();
        let Verdicts(written) = Verdicts::of(&text);
        for day in DAYS {
            let (model, verdicts) =
                (policy.on_day(&last_days, day), Verdicts(written.at(start_of(day).parse().unwrap()).unwrap()));
            assert_eq!(verdicts.0.inspects(), written.inspects(), "day {day}: {text}");
            for (host, port, method, path) in requests().filter(|(host, port, ..)| policy.decrypts(host, *port)) {
                let expected = model.outcome(host, port, method, path);
                assert_eq!(outcome(&verdicts, host, port, method, path), expected, "day {day}: {host}:{port} {text}");
            }
            for (host, port) in connections().filter(|(host, port)| model.connects(host, *port)) {
                let expected = policy.decrypts(host, port) || model.decrypts(host, port);
                assert_eq!(verdicts.0.decrypts_on(host, Port::tcp(port)), expected, "day {day}: {host}:{port} {text}");
                kept_by_expired_rule += usize::from(expected && !model.decrypts(host, port));
            }
        }
    }
    assert!(kept_by_expired_rule > 10, "the generator barely exercises decryption: {kept_by_expired_rule}");
}
