//! Checks a policy against the two guardrails that reject it: the ceiling, and the forbidden warnings.
//!
//! The compiler checks each policy, and the sidecar checks each change to one. The third guardrail, `deny`, needs no
//! check, because the evaluator puts those rules first.

use crate::compare;
use crate::diagnostics::{Code, Diagnostic, Diagnostics, printable};
use crate::evaluator::Evaluator;
use crate::lint::{lint, risks};
use crate::model::{Ceiling, CompiledPolicy, Facts, Guardrails};

/// How many rows of the excess an error lists.
const MAX_ROWS: usize = 20;

impl Ceiling {
    /// Returns the evaluator of the ceiling in a cluster with these facts.
    #[doc(hidden)]
    pub fn evaluator(&self, facts: &Facts) -> Result<Evaluator, Diagnostic> {
        Evaluator::new(CompiledPolicy::new(self.policy.clone(), self.tier.clone(), facts.clone()))
    }
}

/// Returns what a policy allows beyond the ceiling, as rows in the words of `diff`.
pub fn excess(policy: &Evaluator, ceiling: &Ceiling) -> Result<Vec<String>, Diagnostic> {
    compare::excess(policy, &ceiling.evaluator(&policy.compiled().facts)?)
}

/// Returns an error that lists the excess, if a policy allows more than the ceiling.
pub fn check_ceiling(policy: &Evaluator, guardrails: &Guardrails) -> Result<(), Diagnostic> {
    let Some(ceiling) = &guardrails.ceiling else { return Ok(()) };
    let rows = excess(policy, ceiling)?;
    if rows.is_empty() {
        return Ok(());
    }
    let mut lines = vec!["remove the following from the policy, or have the ceiling raised:".to_owned()];
    lines.extend(rows.iter().take(MAX_ROWS).map(|row| printable(row)));
    if rows.len() > MAX_ROWS {
        lines.push(format!("… and {} more rows, which `diff` lists", rows.len() - MAX_ROWS));
    }
    Err(Diagnostic::error(Code::Guardrail, "the policy allows more than the ceiling in the profile's guardrails")
        .at(&policy.compiled().policy.location, "")
        .at(&ceiling.policy.location, "the ceiling")
        .help(lines.join("\n")))
}

/// Returns an error for each forbidden warning that the policy's own rules and settings cause. `more_warnings` reports
/// those that only the caller can find.
pub fn forbidden_warnings(
    policy: &Evaluator,
    guardrails: &Guardrails,
    more_warnings: impl FnOnce(&mut Diagnostics),
) -> Vec<Diagnostic> {
    if guardrails.forbid.is_empty() {
        return Vec::new();
    }
    let mut found = Diagnostics::default();
    found.forbid(&guardrails.forbid);
    lint(policy, &mut found);
    risks::report(policy, &mut found);
    more_warnings(&mut found);
    // Other errors are kept too. They could otherwise use up the limit on errors, and so hide a forbidden warning.
    found.retain_warnings(|_| false);
    found.iter().cloned().collect()
}
