//! Rejects a policy that exceeds a ceiling or causes a forbidden warning, whichever input made it so.

use std::collections::HashSet;

use egress_policy::guardrails::{check_ceiling, forbidden_warnings};
use egress_policy::{CompiledPolicy, Diagnostic, Evaluator, Guardrails, write};

use super::inputs::PolicyInputs;
use super::loaded_policy::with_diagnostics;
use super::sources::PolicySources;
use crate::errors::UpdateError;

impl PolicyInputs {
    /// Checks the policy, the grants and `allow.always` against the guardrails of `--profile`, and those that the
    /// policy was compiled with. `deny.always` is left out, so that removing an entry from it never fails this check.
    pub(super) fn check_guardrails(&self, sources: &PolicySources) -> Result<(), UpdateError> {
        let (current, of_profile) = (&self.policy.current, &sources.profile.guardrails);
        if current.guardrails.is_empty() && of_profile.is_empty() {
            return Ok(());
        }
        let mut guarded = self.with_grants();
        guarded.guardrails.add(of_profile);
        let evaluator = Evaluator::with_overrides(guarded, self.lists.allowed.clone())?;

        let mut errors = violations(&evaluator, of_profile);
        // The compiler has checked the policy as it wrote it.
        let is_changed = |compiled: &&CompiledPolicy| {
            !self.lists.allowed.is_empty()
                || !self.granted.is_empty()
                || write::compiled(compiled) != write::compiled(current)
        };
        if let Some(compiled) = self.policy.compiled.as_ref().filter(is_changed) {
            errors.extend(check_ceiling(&evaluator, &current.guardrails).err());
            errors.extend(new_forbidden_warnings(&evaluator, compiled)?);
        }
        with_diagnostics(|diagnostics| {
            errors.into_iter().for_each(|error| diagnostics.push(error));
            Some(())
        })
    }
}

fn violations(policy: &Evaluator, guardrails: &Guardrails) -> Vec<Diagnostic> {
    let mut errors = forbidden_warnings(policy, guardrails, |_| {});
    errors.extend(check_ceiling(policy, guardrails).err());
    errors
}

/// A compiled policy no longer shows which rules came from a domain set or an included file, so it can cause warnings
/// that its source did not. Those must not prevent every change.
fn new_forbidden_warnings(policy: &Evaluator, compiled: &CompiledPolicy) -> Result<Vec<Diagnostic>, Diagnostic> {
    let before = forbidden_warnings(&Evaluator::new(compiled.clone())?, &compiled.guardrails, |_| {});
    let before: HashSet<&str> = before.iter().map(|error| error.message.as_str()).collect();
    let mut errors = forbidden_warnings(policy, &compiled.guardrails, |_| {});
    errors.retain(|error| !before.contains(error.message.as_str()));
    Ok(errors)
}
