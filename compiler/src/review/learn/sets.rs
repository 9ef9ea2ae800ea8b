//! Replaces individual domains with a domain set, if the log shows most of the set's domains.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use egress_policy::{Action, DomainName, DomainPattern, Member, PortSet, Rule, Set, Sets, Target};

use super::guardrails::RuleFilter;
use super::learner::Learner;
use super::overlap::lifts_a_limit;
use super::usage::Usage;
use crate::review::text::counted;

type UsedName<'a> = (&'a DomainName, &'a Usage);

/// Exactly half of a set is enough if it is at least this many domains. A larger set has alternatives, such as download
/// hosts, of which each client uses only one.
const ENOUGH_FOR_HALF: usize = 3;

/// A set that could be proposed, with the members that the log shows and those that it does not.
struct Candidate<'a> {
    name: &'a str,
    seen: Vec<&'a Member>,
    unseen: Vec<&'a Member>,
}

impl Learner<'_> {
    /// Returns the rules for the proposed sets, and removes from `names` each domain that they allow on all of its used
    /// ports. No set is proposed that overlaps one of the `limited` patterns.
    pub(super) fn set_rules(
        &self,
        sets: &Sets,
        names: &mut Vec<UsedName<'_>>,
        limited: &[&DomainPattern],
        filter: &RuleFilter<'_>,
    ) -> Vec<Rule> {
        let (all_names, mut rules) = (names.clone(), BTreeMap::new());
        let mut candidates: Vec<Candidate<'_>> =
            sets.iter().filter_map(|(name, set)| self.candidate(name, set, &all_names, limited)).collect();
        // Sets can share domains, so the set that covers the most of the log is taken first.
        candidates.sort_by_key(|candidate| (Reverse(candidate.seen.len()), candidate.unseen.len()));
        for candidate in candidates {
            let is_needed = candidate.seen.iter().any(|member| names.iter().any(|used| self.matches(member, used)));
            let Some(target) = Target::set(candidate.name).ok().filter(|_| is_needed) else { continue };
            let location = self.simulator.evaluator.compiled().policy.location.clone();
            let mut rule = Rule::new(Action::Allow, target, PortSet::all(), location);
            if !filter.accepts(std::slice::from_ref(&rule)) {
                continue;
            }
            names.retain(|used| {
                let allows = |member: &&Member| self.matches(member, used) && member.ports.covers(&used.1.port_set());
                !candidate.seen.iter().any(allows)
            });
            rule.description = Some(self.note(&candidate, &all_names));
            rules.insert(candidate.name, rule);
        }
        rules.into_values().collect()
    }

    fn matches(&self, member: &Member, (name, usage): &UsedName<'_>) -> bool {
        let apex = self.simulator.evaluator.compiled().policy.wildcard_apex;
        member.pattern.covers(name.as_str(), apex) && member.ports.overlaps(&usage.port_set())
    }

    fn candidate<'a>(
        &self,
        name: &'a str,
        set: &'a Set,
        names: &[UsedName<'_>],
        limited: &[&DomainPattern],
    ) -> Option<Candidate<'a>> {
        // These domains were logged without paths, so a member's request rules might not allow their traffic. And any
        // other member would lift the request rules or the expiry that the policy has for its domain.
        let is_unsuitable = |member: &Member| !member.http.is_empty() || lifts_a_limit(&member.pattern, limited);
        let (seen, unseen): (Vec<&Member>, Vec<&Member>) =
            set.members.iter().partition(|member| names.iter().any(|used| self.matches(member, used)));
        let is_enough = seen.len() > unseen.len() || (seen.len() == unseen.len() && seen.len() >= ENOUGH_FOR_HALF);
        (is_enough && !set.members.iter().any(is_unsuitable)).then_some(Candidate { name, seen, unseen })
    }

    /// Says how much of the set was used, and what else it allows.
    fn note(&self, Candidate { seen, unseen, .. }: &Candidate<'_>, names: &[UsedName<'_>]) -> String {
        let usage_of = |members: &[&Member]| {
            let matched = names.iter().filter(|used| members.iter().any(|member| self.matches(member, used)));
            Usage::total(matched.map(|(_, usage)| *usage))
        };
        let more_ports = seen.iter().filter_map(|member| {
            let unused = member.ports.subtract(&usage_of(&[member]).port_set());
            (!unused.is_empty()).then(|| format!("{} on {unused}", member.pattern.describe()))
        });
        let others: Vec<String> = unseen.iter().map(|member| member.pattern.describe()).chain(more_ports).collect();
        let total = counted(seen.len() + unseen.len(), "domain", "domains");
        let also = if others.is_empty() { String::new() } else { format!("; also allows {}", others.join(", ")) };
        format!("{}, {} of {total}{also}", usage_of(seen).note(), seen.len())
    }
}

/// Returns the end of a rule's note, which names a set that allows only some requests to the rule's domain, and
/// nothing else. It is empty if there is no such set.
pub(super) fn narrower_set_note(sets: &Sets, target: &Target, usage: &Usage) -> String {
    let Target::Name { pattern, .. } = target else { return String::new() };
    sets.narrower_than(pattern, &usage.port_set())
        .map(|(set, requests)| format!("; to allow only {requests}, use @{set} instead"))
        .unwrap_or_default()
}
