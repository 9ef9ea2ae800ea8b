//! Builds the warnings about a rule, and decides which of two overlapping rules is the redundant one.

use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::RuleId;
use crate::model::Rule;

/// How many other rules one rule is compared with, which keeps the work linear in the number of rules.
pub(super) const MAX_COMPARED: usize = 64;

pub(super) fn finding(code: Code, rule: &Rule, what: &str) -> Diagnostic {
    Diagnostic::warning(code, format!("`{rule}` {what}")).at(&rule.location, "")
}

pub(super) fn covered(rule: &Rule, by: &Rule) -> Diagnostic {
    finding(Code::DeadRule, rule, &format!("changes nothing: `{by}` covers it"))
        .at(&by.location, "that rule")
        .help("remove it, or narrow the other rule")
}

/// Whether the rule `outer` makes `inner` needless by its ports and `inspect`. Of two equals, the later one is needless.
pub(super) fn prevails(outer: (RuleId, &Rule), inner: (RuleId, &Rule), same_target: bool) -> bool {
    let equal = same_target && outer.1.has_same_traffic(inner.1);
    outer.1.covers_traffic_of(inner.1) && (!equal || outer.0 < inner.0)
}
