//! Checks the evaluator and the lints against the reference model, for random policies that use `inspect`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::{Code, Diagnostics, Evaluator, Port, Protocol, Region, Source, document, lint, read, write};
use egress_tests::model::generate::{self, Generator};
use egress_tests::model::inspection::{Inspection, InspectionPolicy};
use egress_tests::model::{self, Cluster, Model, clusters};
use egress_tiers::Profile;

const POLICIES_PER_CLUSTER: usize = 30;
/// The two inspected ports, and two that are never inspected.
const PORTS: [model::Port; 4] = [("tcp", 80), ("tcp", 443), ("tcp", 444), ("udp", 443)];

/// One connection: the domain that was looked up, the address that it resolved to, and the port.
type Probe = (&'static str, IpAddr, model::Port);

fn random_probes(generator: &mut Generator, count: usize) -> Vec<Probe> {
    let addresses = generate::addresses();
    (0..count).map(|_| (generator.pick(&generate::NAMES), generator.pick(&addresses), generator.pick(&PORTS))).collect()
}

fn for_each_policy(seed: u64, mut check: impl FnMut(&mut Generator, &Cluster, &InspectionPolicy, Evaluator)) {
    let mut generator = Generator::new(seed);
    for cluster in &clusters() {
        let mut diagnostics = Diagnostics::default();
        let profile = Profile::read(&Source::new("profile.yaml", cluster.profile), &mut diagnostics).unwrap();
        for _ in 0..POLICIES_PER_CLUSTER {
            let policy = InspectionPolicy::random(&mut generator, "p".to_owned());
            let source = Source::new("policy.json", &policy.json().to_string());
            let compiled = profile.compile(read::policies(&source, &mut diagnostics).remove(0)).unwrap();
            check(&mut generator, cluster, &policy, Evaluator::new(compiled).unwrap());
        }
    }
}

/// Writes the compiled policy and reads it back, as happens between the compiler and the sidecar.
fn after_round_trip(evaluator: &Evaluator) -> Evaluator {
    let text = write::to_text(&write::compiled(evaluator.compiled()));
    let documents = document::parse(&Source::new("policy.json", &text)).unwrap();
    Evaluator::new(read::compiled(&documents[0], &mut Diagnostics::default()).unwrap()).unwrap()
}

fn typed_port((protocol, number): model::Port) -> Port {
    Port::new(protocol.parse::<Protocol>().unwrap(), number)
}

/// Combines the evaluator's answers as the sidecar does. `open` is the evaluator's [`Evaluator::open`].
fn evaluate(evaluator: &Evaluator, open: &Region, (name, address, port): Probe) -> Inspection {
    let (lookup, port) = (evaluator.lookup(name), typed_port(port));
    if !evaluator.leased_ports(&lookup, address).contains(port) || open.contains(address, port) {
        Inspection::NotByDomainRule
    } else if !evaluator.inspects() || ![Port::tcp(80), Port::tcp(443)].contains(&port) {
        Inspection::NotApplicable
    } else if evaluator.uninspected_ports(&lookup.allows, address).contains(port) {
        Inspection::Exempt
    } else {
        Inspection::Inspected
    }
}

#[test]
fn evaluator_inspects_what_the_model_does_and_inspection_changes_no_verdict() {
    let mut counts = BTreeMap::new();
    for_each_policy(31, |generator, cluster, policy, evaluator| {
        let (evaluator, model) = (after_round_trip(&evaluator), Model::new(cluster, &policy.policy));
        let (open, context) = (evaluator.open(), format!("profile: {}\npolicy: {}", cluster.profile, policy.json()));
        assert_eq!(evaluator.inspects(), policy.inspects(), "{context}");
        for probe @ (name, address, port) in random_probes(generator, 200) {
            let expected = policy.inspection(cluster, name, address, port);
            assert_eq!(evaluate(&evaluator, &open, probe), expected, "{probe:?}\n{context}");
            let decision = evaluator.connect(address, typed_port(port), &evaluator.lookup(name).allows);
            let is_allowed = model.connects(address, port, &model.lookup(name));
            assert_eq!(decision.verdict.passes(), is_allowed, "{probe:?}\n{context}");
            *counts.entry(expected).or_insert(0) += 1;
        }
    });
    assert!(counts.len() == 4 && counts.values().all(|count| *count > 100), "some cases are too rare: {counts:?}");
}

#[test]
fn removing_a_rule_that_is_reported_as_redundant_does_not_change_what_is_inspected() {
    let mut exempt_rules_reported = 0;
    for_each_policy(32, |generator, cluster, policy, evaluator| {
        let mut diagnostics = Diagnostics::default();
        lint(&evaluator, &mut diagnostics);
        for warning in diagnostics.iter().filter(|found| matches!(found.code, Code::DeadRule | Code::DuplicateRule)) {
            let location = warning.location().unwrap();
            let index = location.source.text()[..location.span.start].matches("\"action\"").count();
            let shorter = policy.without_rule(index);
            exempt_rules_reported += usize::from(policy.exempt_rules[index]);
            for probe @ (name, address, port) in random_probes(generator, 100) {
                let [before, after] = [policy, &shorter]
                    .map(|policy| policy.inspection(cluster, name, address, port) == Inspection::Inspected);
                assert_eq!(before, after, "{probe:?}: {warning}\n{}\n{}", cluster.profile, policy.json());
            }
        }
    });
    assert!(exempt_rules_reported > 20, "only {exempt_rules_reported} rules with `inspect: false` were reported");
}
