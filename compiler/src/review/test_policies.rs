//! Builds evaluators from policy text, for unit tests.

use egress_policy::{Diagnostics, Evaluator, Source, read};
use egress_tiers::Profile;

pub fn generic_profile() -> Profile {
    Profile::preset("generic", &mut Diagnostics::default()).unwrap()
}

/// Compiles a policy in the file `policy.yaml` with the preset `generic`.
pub fn evaluator(policy: &str) -> Evaluator {
    let policy = read::policies(&Source::new("policy.yaml", policy), &mut Diagnostics::default()).remove(0);
    Evaluator::new(generic_profile().compile(policy).unwrap()).unwrap()
}

/// Compiles a comma-separated list of rules under the tier `isolated`, which adds no rules of its own.
pub fn with_rules(rules: &str) -> Evaluator {
    evaluator(&format!("{{name: test, tier: isolated, egress: [{rules}]}}"))
}
