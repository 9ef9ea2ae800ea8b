//! Checks the warnings about redundant rules against the reference model: following their advice must change no
//! verdict.

use egress_tests::model::generate::{self, Generator};
use egress_tests::model::{Model, Policy, Resolution, clusters};
use egress_tests::programs::Scratch;

#[test]
fn removing_a_rule_that_is_reported_dead_changes_no_verdict() {
    let (mut generator, endpoints, mut reported) = (Generator::new(8), generate::endpoints(), 0);
    for cluster in &clusters() {
        let policies = generator.policies(50);
        let stream = Policy::stream(&policies);
        let scratch = Scratch::with(&[("profile.yaml", cluster.profile), ("all.yaml", &stream)]);
        let report = scratch.run("check --profile profile.yaml -o json all.yaml").json();
        for finding in report["findings"].as_array().unwrap() {
            if !["dead-rule", "duplicate-rule", "shadowed-rule"].contains(&finding["code"].as_str().unwrap()) {
                continue;
            }
            reported += 1;
            let [line, column] = ["line", "column"].map(|key| finding[key].as_u64().unwrap() as usize - 1);
            let (policy, mut without) = (&policies[line], policies[line].clone());
            without.rules.remove(stream.lines().nth(line).unwrap()[..column].matches("\"action\"").count());
            let (before, after) = (Model::new(cluster, policy), Model::new(cluster, &without));
            let message = finding["message"].as_str().unwrap();
            let context = format!("{message}\nprofile: {}\npolicy: {}", cluster.profile, policy.json());

            let mut lookups = vec![("no name", Resolution::default(), Resolution::default())];
            lookups.extend(generate::NAMES.map(|name| (name, before.lookup(name), after.lookup(name))));
            // Two warnings promise less. A domain rule that "allows nothing" still lets the domain resolve, and a deny
            // rule that blocks no domain may still prevent later allow rules from applying.
            for (name, old, new) in &lookups {
                assert!(old.resolves == new.resolves || message.contains("allows nothing"), "{name}: {context}");
            }
            if message.contains("only prevents later allow rules") {
                continue;
            }
            for &(address, port) in &endpoints {
                for (name, old, new) in [&lookups[0], &lookups[generator.below(lookups.len())]] {
                    let same = before.connects(address, port, old) == after.connects(address, port, new);
                    assert!(same, "{name} at {address} {port:?}: {context}");
                }
            }
            for pod in &generate::pods() {
                let same = |port| before.allows_pod(pod, port) == after.allows_pod(pod, port);
                assert!(generate::PORTS.into_iter().all(same), "{pod:?}: {context}");
            }
        }
    }
    assert!(reported > 200, "the generator barely exercises the lints: {reported}");
}
