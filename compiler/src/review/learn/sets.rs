//! Replaces individual domains with a domain set, if the log shows more than half of the set's domains.

use egress_policy::{Action, DomainName, Member, PortSet, Rule, Sets, Target};

use super::learner::Learner;
use super::usage::Usage;
use crate::review::text::counted;

impl Learner<'_> {
    /// Returns the rules for the proposed sets, and removes from `names` each domain that they allow on all of its used
    /// ports.
    pub(super) fn set_rules(&self, sets: &Sets, names: &mut Vec<(&DomainName, &Usage)>) -> Vec<Rule> {
        let policy = &self.simulator.evaluator.compiled().policy;
        let matches = |member: &Member, (name, usage): &(&DomainName, &Usage)| {
            member.pattern.covers(name.as_str(), policy.wildcard_apex) && member.ports.overlaps(&usage.port_set())
        };
        let mut rules = Vec::new();
        for (name, set) in sets.iter() {
            let (seen, unseen): (Vec<&Member>, Vec<&Member>) =
                set.members.iter().partition(|member| names.iter().any(|used| matches(member, used)));
            let Some(target) = Target::set(name).ok().filter(|_| seen.len() > unseen.len()) else { continue };
            let matched = names.iter().filter(|used| seen.iter().any(|member| matches(member, used)));
            let usage = Usage::total(matched.map(|(_, usage)| *usage));
            let more_ports = seen.iter().filter_map(|member| {
                let used = Usage::total(names.iter().filter(|used| matches(member, used)).map(|(_, usage)| *usage));
                let unused = Some(member.ports.subtract(&used.port_set())).filter(|ports| !ports.is_empty())?;
                Some(format!("{} on {unused}", member.pattern.describe()))
            });
            let others: Vec<String> = unseen.iter().map(|member| member.pattern.describe()).chain(more_ports).collect();
            names.retain(|used| {
                !seen.iter().any(|member| matches(member, used) && member.ports.covers(&used.1.port_set()))
            });

            let mut note =
                format!("{}, {} of {}", usage.note(), seen.len(), counted(set.members.len(), "domain", "domains"));
            if !others.is_empty() {
                note += &format!("; also allows {}", others.join(", "));
            }
            let mut rule = Rule::new(Action::Allow, target, PortSet::all(), policy.location.clone());
            rule.description = Some(note);
            rules.push(rule);
        }
        rules
    }
}
