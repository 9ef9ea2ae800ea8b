//! Builds evaluators from policy text, for unit tests.

use crate::diagnostics::{Diagnostics, Source};
use crate::evaluator::Evaluator;
use crate::model::{Action, ClusterDns, CompiledPolicy, Facts, Tier};
use crate::read;

/// Compiles a policy for a cluster with DNS pods, under a tier that adds no rules.
pub fn evaluator(text: &str) -> Evaluator {
    let mut diagnostics = Diagnostics::default();
    let policy = read::policies(&Source::new("policy.yaml", text), &mut diagnostics).pop();
    let policy = policy.unwrap_or_else(|| panic!("{text}: {diagnostics:?}"));
    let tier = Tier { name: "isolated".to_owned(), default_action: Action::Deny, rules: Vec::new() };
    let labels = [("k8s-app".to_owned(), "kube-dns".to_owned())].into();
    let dns = ClusterDns { namespace: "kube-system".to_owned(), labels, port: 53, addresses: Vec::new() };
    Evaluator::new(CompiledPolicy::new(policy, tier, Facts { dns: Some(dns), ..Facts::default() })).unwrap()
}

/// Compiles a comma-separated list of rules.
pub fn with_rules(rules: &str) -> Evaluator {
    evaluator(&format!("{{name: test, egress: [{rules}]}}"))
}
