//! Leaves out the learned rules that the profile's guardrails would reject.

use egress_policy::{Code, Diagnostic, Diagnostics, Policy, Rule};
use egress_tiers::Profile;

use crate::compile::policy::{Defaults, compile_without_warnings};

/// How many times the policy may be compiled to find the rejected rules. It keeps `learn` down to seconds.
const MAX_TRIALS: usize = 4000;

/// Splits the learned rules into those that `policy` may have, and those that it may not.
pub fn partition(
    policy: &Policy,
    learned: Vec<Rule>,
    profile: &Profile,
    defaults: &Defaults,
) -> Result<(Vec<Rule>, Vec<Rule>), Diagnostic> {
    if profile.guardrails.ceiling.is_none() && profile.guardrails.forbid.is_empty() {
        return Ok((learned, Vec::new()));
    }
    let is_accepted = |rules: &[Rule]| {
        let mut extended = policy.clone();
        extended.rules.extend_from_slice(rules);
        compile_without_warnings(extended, profile, defaults, &mut Diagnostics::default()).is_some()
    };
    // A group that is rejected is split in half, until the rules that cause it are found.
    let (mut accepted, mut rejected, mut groups) = (Vec::new(), Vec::new(), vec![learned.as_slice()]);
    for _ in 0..MAX_TRIALS {
        match groups.pop() {
            None => return Ok((accepted, rejected)),
            Some(group) if is_accepted(group) => accepted.extend_from_slice(group),
            Some(group) if group.len() <= 1 => rejected.extend_from_slice(group),
            Some(group) => {
                let (first, second) = group.split_at(group.len() / 2);
                groups.extend([second, first]);
            }
        }
    }
    Err(Diagnostic::error(Code::Limit, "the logs contain too many destinations that the guardrails do not allow")
        .help("learn from a shorter log, or with a profile that has no guardrails"))
}
