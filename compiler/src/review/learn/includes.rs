//! Decides whether a learned policy can keep its `include`.

use egress_policy::{Action, Policy, Rule};

use super::overlap::may_overlap;

/// Returns an included deny rule that a learned rule would override. A file's own rules come before the included ones,
/// so in that case the included rules must be written in place.
pub fn overridden_deny<'a>(policy: &'a Policy, learned: &[Rule]) -> Option<&'a Rule> {
    let is_included_deny = |rule: &&Rule| rule.action == Action::Deny && rule.location.source.included_at().is_some();
    let overlaps_learned = |deny: &&Rule| {
        deny.pattern()
            .is_some_and(|denied| learned.iter().filter_map(Rule::pattern).any(|new| may_overlap(denied, new)))
    };
    policy.rules.iter().filter(is_included_deny).find(overlaps_learned)
}
