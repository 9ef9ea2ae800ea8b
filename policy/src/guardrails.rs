//! Checks a policy against the two guardrails that reject it: the ceiling, and the forbidden warnings.
//!
//! The compiler checks each policy, and the sidecar checks each change to one. The third guardrail, `deny`, needs no
//! check, because the evaluator puts those rules first.

use crate::compare;
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Location, printable};
use crate::evaluator::Evaluator;
use crate::lint::{lint, risks};
use crate::model::{Action, Ceiling, CompiledPolicy, Facts, Guardrails, Rule};

/// How many rows of the excess an error lists.
const MAX_ROWS: usize = 200;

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
    let (subject, location) = match first_rule_beyond(policy, ceiling)? {
        Some(rule) => (format!("`{rule}`"), &rule.location),
        None => base_of(policy.compiled()),
    };
    let mut error = Diagnostic::error(Code::Guardrail, format!("{subject} allows more than the profile's ceiling"));
    // A tier that is named by a flag has no text to show.
    if !location.source.text().is_empty() {
        error = error.at(location, "");
    }
    Err(error.at(&ceiling.policy.location, "the ceiling").help(help(&rows)))
}

fn help(rows: &[String]) -> String {
    let mut lines = vec!["narrow the policy, or have the ceiling raised; compared with the ceiling, it has".to_owned()];
    lines.extend(rows.iter().take(MAX_ROWS).map(|row| printable(row)));
    if rows.len() > MAX_ROWS {
        lines.push(format!("… and {} more rows", rows.len() - MAX_ROWS));
    }
    for (key, setting) in [("~ inspect ", "inspect: true"), ("~ decrypt ", "decrypt: all")] {
        if rows.iter().any(|row| row.starts_with(key)) {
            lines.push(format!("the ceiling requires `{setting}`, so add that to the policy"));
        }
    }
    lines.join("\n")
}

/// Finds the first of the policy's allow rules with which it exceeds the ceiling, by binary search. Returns `None` if
/// it does so without any of them.
fn first_rule_beyond<'a>(policy: &'a Evaluator, ceiling: &Ceiling) -> Result<Option<&'a Rule>, Diagnostic> {
    let rules = &policy.compiled().policy.rules;
    let exceeds_with = |count: usize| -> Result<bool, Diagnostic> {
        let mut shortened = policy.compiled().clone();
        let kept = rules.iter().enumerate().filter(|(index, rule)| *index < count || rule.action == Action::Deny);
        shortened.policy.rules = kept.map(|(_, rule)| rule.clone()).collect();
        shortened.policy.inspect = policy.inspects();
        Ok(!excess(&policy.with_compiled(shortened)?, ceiling)?.is_empty())
    };
    if exceeds_with(0)? {
        return Ok(None);
    }
    let (mut within, mut beyond) = (0, rules.len());
    while beyond - within > 1 {
        let middle = within.midpoint(beyond);
        if exceeds_with(middle)? { beyond = middle } else { within = middle }
    }
    Ok(rules.get(within))
}

/// Describes what a policy allows without its own rules, and returns the setting that chose it.
fn base_of(compiled: &CompiledPolicy) -> (String, &Location) {
    let policy = &compiled.policy;
    let default_allow = policy.default_action.as_ref().filter(|action| action.value == Action::Allow);
    let setting = policy.audit.as_ref().or(default_allow.map(|action| &action.location));
    let location = setting.or(policy.tier.as_ref().map(|tier| &tier.location)).unwrap_or(&policy.location);
    // Outside Kubernetes, a tier matters only to someone who chose one, or whose profile gives it IP rules.
    let has_ip_rules = compiled.tier.rules.iter().any(|rule| rule.pods().is_none());
    match compiled.facts.dns.is_some() || policy.tier.is_some() || has_ip_rules {
        true => (format!("the policy, with its tier `{}`,", compiled.tier.name), location),
        false => ("the policy".to_owned(), location),
    }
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
