//! Leaves out the learned rules that the profile's guardrails would reject.

use egress_policy::guardrails::excess;
use egress_policy::{Code, Diagnostic, Diagnostics, Policy, PortSet, Rule};
use egress_tiers::Profile;

use crate::compile::policy::{Defaults, compile_without_warnings};

/// How many times the policy may be compiled to find the rejected rules. It keeps `learn` down to seconds.
const MAX_TRIALS: usize = 4000;

/// Tries learned rules on the policy that they are for.
pub struct RuleFilter<'a> {
    policy: &'a Policy,
    profile: &'a Profile,
    /// Compiling with this profile skips the ceiling's error, which is slow to build.
    without_ceiling: Profile,
    defaults: &'a Defaults,
}

impl<'a> RuleFilter<'a> {
    pub fn new(policy: &'a Policy, profile: &'a Profile, defaults: &'a Defaults) -> Self {
        let mut without_ceiling = profile.clone();
        without_ceiling.guardrails.ceiling = None;
        Self { policy, profile, without_ceiling, defaults }
    }

    /// Returns whether the guardrails accept the policy with these rules added.
    pub fn accepts(&self, rules: &[Rule]) -> bool {
        let guardrails = &self.profile.guardrails;
        if guardrails.ceiling.is_none() && guardrails.forbid.is_empty() {
            return true;
        }
        let mut extended = self.policy.clone();
        extended.rules.extend_from_slice(rules);
        let compiled =
            compile_without_warnings(extended, &self.without_ceiling, self.defaults, &mut Diagnostics::default());
        compiled.is_some_and(|policy| {
            guardrails.ceiling.as_ref().is_none_or(|ceiling| excess(&policy, ceiling).is_ok_and(|rows| rows.is_empty()))
        })
    }

    /// Splits the learned rules into those that the policy may have, and those that it may not. A rule of which only
    /// some ports are accepted is split too.
    pub fn partition(&self, learned: &[Rule]) -> Result<(Vec<Rule>, Vec<Rule>), Diagnostic> {
        // A group that is rejected is split in half, until the rules that cause it are found.
        let (mut accepted, mut rejected, mut groups) = (Vec::new(), Vec::new(), vec![learned.to_vec()]);
        for _ in 0..MAX_TRIALS {
            let Some(mut group) = groups.pop() else { return Ok((accepted, rejected)) };
            if self.accepts(&group) {
                accepted.extend(group);
                continue;
            }
            if let [rule] = group.as_slice() {
                group = one_for_each_port_range(rule);
            }
            if group.len() <= 1 {
                rejected.extend(group);
            } else {
                let second_half = group.split_off(group.len() / 2);
                groups.extend([second_half, group]);
            }
        }
        Err(Diagnostic::error(Code::Limit, "the logs contain too many destinations that the guardrails do not allow")
            .help("learn from a shorter log, or with a profile that has no guardrails"))
    }
}

fn one_for_each_port_range(rule: &Rule) -> Vec<Rule> {
    if rule.ports.is_all() {
        return vec![rule.clone()];
    }
    let with_range = |range| {
        let mut part = rule.clone();
        part.ports = PortSet::from_port_ranges([range]);
        part
    };
    rule.ports.port_ranges().map(with_range).collect()
}
