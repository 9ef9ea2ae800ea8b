//! Finds out whether a learned rule would also match domains that an existing rule is about.

use egress_policy::{Action, DomainPattern, Evaluator, Rule};

/// Returns whether a permanent rule for all requests to `pattern` could lift the `expires` or the `http` of a rule.
pub(super) fn lifts_a_limit(pattern: &DomainPattern, limited: &[&DomainPattern]) -> bool {
    limited.iter().any(|other| may_overlap(pattern, other))
}

/// Returns the patterns of the allow rules that have `expires` or `http`.
pub(super) fn limited_patterns(policy: &Evaluator) -> Vec<&DomainPattern> {
    let is_limited = |rule: &&Rule| rule.action == Action::Allow && (rule.expires.is_some() || !rule.http.is_empty());
    policy.rules().map(|(_, rule)| rule).filter(is_limited).filter_map(Rule::pattern).collect()
}

/// Compares the patterns by their suffixes, which errs on the side of an overlap.
pub(super) fn may_overlap(first: &DomainPattern, second: &DomainPattern) -> bool {
    let contains = |outer: &DomainPattern, inner: &DomainPattern| match inner.suffix().strip_suffix(outer.suffix()) {
        Some(labels) => labels.is_empty() || (labels.ends_with('.') && !outer.is_exact()),
        None => false,
    };
    contains(first, second) || contains(second, first)
}
