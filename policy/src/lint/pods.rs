//! Finds pod rules that have no effect.

use std::collections::HashMap;

use super::warning::{MAX_COMPARED, covered_warning, makes_redundant, rule_warning};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Evaluator, RuleId};
use crate::model::{Layout, PodSelector, Rule};
use crate::names::labels;

/// Returns the namespace that a selector refers to, if it is known.
pub(super) fn namespace<'a>(evaluator: &'a Evaluator, pods: &'a PodSelector) -> Option<&'a str> {
    pods.namespace.as_deref().or(evaluator.compiled().namespace())
}

pub(super) fn check(
    evaluator: &Evaluator,
    id: RuleId,
    rule: &Rule,
    selector: &PodSelector,
    by_namespace: &HashMap<Option<&str>, Vec<RuleId>>,
) -> Option<Diagnostic> {
    let facts = &evaluator.compiled().facts;
    if facts.dns.is_none() {
        let help = "outside Kubernetes, allow the service by domain name or IP address; in a cluster, \
            compile the policy with that cluster's profile";
        return Some(rule_warning(Code::UnreachablePods, rule, "allows nothing: the profile has no pods").help(help));
    }
    let lists_port = |port: u16| rule.ports.port_ranges().any(|range| (range.first, range.last) == (port, port));
    let has_sidecar = match evaluator.compiled().layout() {
        Layout::Sidecar => true,
        Layout::Gateway => false,
    };
    if let Some(dns) = facts.dns_pods().iter().find(|dns| has_sidecar && lists_port(dns.port)) {
        let what = format!(
            "does not allow port {} for pods with the sidecar, because only the sidecar may query the \
                cluster's DNS",
            dns.port
        );
        let help = "DNS lookups need no rule; to use another resolver, make it the sidecar's upstream resolver";
        return Some(rule_warning(Code::UnreachablePods, rule, &what).help(help));
    }
    let others = by_namespace.get(&namespace(evaluator, selector))?.iter().rev().take(MAX_COMPARED);
    let mut others = others.filter_map(|other| Some((*other, evaluator.rule(*other)?)));
    let wider = others.find(|(other_id, other)| {
        other.pods().is_some_and(|pods| {
            let same = pods.labels == selector.labels && !evaluator.is_tier_rule(*other_id);
            labels::selects(&pods.labels, &selector.labels) && makes_redundant((*other_id, other), (id, rule), same)
        })
    });
    wider.map(|(_, other)| covered_warning(rule, other))
}
