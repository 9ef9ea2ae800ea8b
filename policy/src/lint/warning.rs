//! Builds the warnings about a rule, and decides which of two overlapping rules is the redundant one.

use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::RuleId;
use crate::model::Rule;

/// The most other rules that one rule is compared with. This keeps the work linear in the number of rules.
pub(super) const MAX_COMPARED: usize = 64;

/// Returns a warning that quotes the rule, followed by `what`.
pub(super) fn rule_warning(code: Code, rule: &Rule, what: &str) -> Diagnostic {
    Diagnostic::warning(code, format!("`{rule}` {what}")).at(&rule.location, "")
}

/// Returns the warning for a rule that another rule makes redundant.
pub(super) fn covered_warning(rule: &Rule, by: &Rule) -> Diagnostic {
    rule_warning(Code::DeadRule, rule, &format!("has no effect: `{by}` already covers it"))
        .at(&by.location, "that rule")
        .help("remove it, or narrow the other rule")
}

/// Returns whether the ports and options of `outer` make `inner` redundant. The caller has checked that the target of
/// `outer` covers that of `inner`. Of two equal rules, the later one is the redundant one.
pub(super) fn makes_redundant(outer: (RuleId, &Rule), inner: (RuleId, &Rule), same_target: bool) -> bool {
    let equal = same_target && outer.1.has_same_traffic(inner.1);
    outer.1.covers_traffic_of(inner.1) && (!equal || outer.0 < inner.0)
}
