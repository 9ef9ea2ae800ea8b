//! Proposes a set in place of its names, where the log shows most of them.

use egress_policy::{Action, DomainName, Member, PortSet, Rule, Sets, Target};

use super::{Learner, Usage};
use crate::review::counted;

impl Learner<'_> {
    /// Takes out of `names` those that the proposed sets allow on all their ports.
    pub(super) fn set_rules(&self, sets: &Sets, names: &mut Vec<(&DomainName, &Usage)>) -> Vec<Rule> {
        let policy = &self.judge.evaluator.compiled().policy;
        let serves = |member: &Member, (name, usage): &(&DomainName, &Usage)| {
            member.pattern.covers(name.as_str(), policy.wildcard_apex) && member.ports.overlaps(&usage.port_set())
        };
        let mut rules = Vec::new();
        for (name, set) in sets.iter() {
            let (seen, unseen): (Vec<&Member>, Vec<&Member>) =
                set.members.iter().partition(|member| names.iter().any(|used| serves(member, used)));
            let Some(target) = Target::set(name).ok().filter(|_| seen.len() > unseen.len()) else { continue };
            let served = names.iter().filter(|used| seen.iter().any(|member| serves(member, used)));
            let usage = Usage::total(served.map(|(_, usage)| *usage));
            let more_ports = seen.iter().filter_map(|member| {
                let used = Usage::total(names.iter().filter(|used| serves(member, used)).map(|(_, usage)| *usage));
                let unused = Some(member.ports.subtract(&used.port_set())).filter(|ports| !ports.is_empty())?;
                Some(format!("{} on {unused}", member.pattern.describe()))
            });
            let others: Vec<String> = unseen.iter().map(|member| member.pattern.describe()).chain(more_ports).collect();
            names.retain(|used| {
                !seen.iter().any(|member| serves(member, used) && member.ports.covers(&used.1.port_set()))
            });

            let mut note =
                format!("{}, {} of {}", usage.note(), seen.len(), counted(set.members.len(), "name", "names"));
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
