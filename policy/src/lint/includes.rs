//! Adapts the warnings about an included rule, which the author of the including policy cannot move or remove.

use std::sync::Arc;

use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Evaluator, RuleId};
use crate::model::{Action, Rule};

/// Returns the warning to report for a rule, if any.
pub(super) fn adapt(evaluator: &Evaluator, (id, rule): (RuleId, &Rule), warning: Diagnostic) -> Option<Diagnostic> {
    if rule.location.source.included_at().is_none() {
        return Some(warning);
    }
    match warning.code {
        // Other policies may need the rule.
        Code::DeadRule | Code::DuplicateRule => None,
        Code::ShadowedRule => shadowed(evaluator, (id, rule), warning),
        _ => Some(warning),
    }
}

/// A policy may deny what an included file allows. If it allows what that file restricts, the warning is moved to the
/// policy's own rule, where its author can fix or accept it.
fn shadowed(evaluator: &Evaluator, (id, rule): (RuleId, &Rule), warning: Diagnostic) -> Option<Diagnostic> {
    // Only IP deny rules shadow a rule without being named in the warning.
    let (other, _) = warning.labels.get(1)?;
    if Arc::ptr_eq(&other.source, &rule.location.source) {
        return Some(warning);
    }
    let first_deny = rule.pattern().and_then(|pattern| evaluator.name_index().first_deny(&pattern.witness()));
    if first_deny.is_some_and(|deny| deny < id) {
        return None;
    }
    let verb = if rule.action == Action::Deny { "denies" } else { "leaves out" };
    let message = format!("this rule comes first, and allows what the included rule `{rule}` {verb}");
    let help = "narrow this rule, or accept the warning with `# egress-ignore: shadowed-rule`";
    Some(
        Diagnostic::warning(Code::ShadowedRule, message)
            .at(other, "")
            .at(&rule.location, "the included rule")
            .help(help),
    )
}
