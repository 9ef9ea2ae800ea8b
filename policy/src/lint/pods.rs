//! Finds pod rules that have no effect.

use std::collections::HashMap;

use super::warning::{MAX_COMPARED, covered, finding, prevails};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Evaluator, RuleId};
use crate::model::{Layout, PodSelector, Rule};
use crate::names::labels;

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
        let help = "outside Kubernetes, allow the service by name or address; in a cluster, compile the policy for it";
        return Some(finding(Code::UnreachablePods, rule, "opens nothing: the profile has no pods").help(help));
    }
    let lists = |port: u16| rule.ports.port_ranges().any(|range| (range.first, range.last) == (port, port));
    let has_sidecar = evaluator.compiled().layout() == Layout::Sidecar;
    if let Some(dns) = facts.dns_pods().iter().find(|dns| has_sidecar && lists(dns.port)) {
        let what =
            format!("does not open port {} behind the sidecar, which keeps the cluster's DNS to itself", dns.port);
        let help = "lookups need no rule; to use another resolver, make it the sidecar's upstream";
        return Some(finding(Code::UnreachablePods, rule, &what).help(help));
    }
    let others = by_namespace.get(&namespace(evaluator, selector))?.iter().rev().take(MAX_COMPARED);
    let mut others = others.filter_map(|other| Some((*other, evaluator.rule(*other)?)));
    let wider = others.find(|(other_id, other)| {
        other.pods().is_some_and(|pods| {
            let same = pods.labels == selector.labels && !evaluator.is_tier_rule(*other_id);
            labels::selects(&pods.labels, &selector.labels) && prevails((*other_id, other), (id, rule), same)
        })
    });
    wider.map(|(_, other)| covered(rule, other))
}
