//! Turns the collected usage into as few rules as possible, each with a note on how often it was used.

use std::collections::BTreeMap;

use egress_policy::{
    Action, AddressSet, DomainName, DomainPattern, Region, Rule, Sets, Target, parents, public_suffix,
};

use super::guardrails::RuleFilter;
use super::learner::Learner;
use super::overlap::{lifts_a_limit, limited_patterns};
use super::sets::narrower_set_note;
use super::usage::Usage;
use crate::review::text::counted;

impl Learner<'_> {
    /// Returns the rules that the policy lacks. The description of each rule is its usage note. A set or a
    /// wildcard is used only if `filter` accepts it.
    pub fn rules(&self, sets: &Sets, wildcards: bool, filter: &RuleFilter<'_>) -> Vec<Rule> {
        let location = &self.simulator.evaluator.compiled().policy.location;
        let rule = |(target, usage, remark): (Target, Usage, String)| {
            let note = usage.note() + &remark + &narrower_set_note(sets, &target, &usage);
            let mut rule = Rule::new(Action::Allow, target, usage.port_set(), location.clone());
            rule.description = Some(note);
            rule
        };
        let wanted = |(name, usage): &(&DomainName, &Usage)| {
            !usage.ports.is_empty() || !(usage.has_other_connection || self.is_resolver_artifact(name))
        };
        let mut names: Vec<(&DomainName, &Usage)> = self.names.iter().filter(wanted).collect();
        let with_paths = self.requests.domains_with_paths();
        let mut limited = limited_patterns(self.simulator.evaluator);
        limited.extend(&with_paths);
        let mut rules = self.set_rules(sets, &mut names, &limited, filter);
        let targets = self.name_targets(names, wildcards, &limited, filter).into_iter().chain(self.address_targets());
        rules.extend(targets.map(rule));
        rules.extend(self.requests.rules(location));
        rules
    }

    fn name_targets(
        &self,
        names: Vec<(&DomainName, &Usage)>,
        wildcards: bool,
        limited: &[&DomainPattern],
        filter: &RuleFilter<'_>,
    ) -> Vec<(Target, Usage, String)> {
        let apex = self.simulator.evaluator.compiled().policy.wildcard_apex;
        let mut by_owner: BTreeMap<&str, Vec<(&DomainName, &Usage)>> = BTreeMap::new();
        for (name, usage) in names {
            by_owner
                .entry(public_suffix::registered_domain(name.as_str()).unwrap_or(name.as_str()))
                .or_default()
                .push((name, usage));
        }
        let target = |base: &DomainName, wildcard| Target::Name {
            pattern: DomainPattern { base: base.clone(), wildcard },
            within: Vec::new(),
        };
        let location = &self.simulator.evaluator.compiled().policy.location;
        let mut targets = Vec::new();
        for (owner, mut names) in by_owner {
            let is_usable = |base: &DomainName| {
                let ports = Usage::total(names.iter().map(|(_, usage)| *usage)).port_set();
                let rule = Rule::new(Action::Allow, target(base, true), ports, location.clone());
                rule.pattern().is_some_and(|pattern| !lifts_a_limit(pattern, limited)) && filter.accepts(&[rule])
            };
            if let Some(base) = common_domain(&names, owner).filter(|_| wildcards && names.len() > 1).filter(is_usable)
            {
                let covered: Vec<_> = names.extract_if(.., |(name, _)| apex || **name != base).collect();
                let remark = format!(", {}", counted(covered.len(), "domain", "domains"));
                targets.push((target(&base, true), Usage::total(covered.iter().map(|(_, usage)| *usage)), remark));
            }
            targets.extend(names.into_iter().map(|(name, usage)| (target(name, false), usage.clone(), String::new())));
        }
        targets
    }

    /// Merges adjacent IP addresses with the same ports into CIDRs, which contain only addresses that were seen.
    fn address_targets(&self) -> Vec<(Target, Usage, String)> {
        let parts = self.addresses.iter().map(|(ip, usage)| (AddressSet::from_ranges([(*ip, *ip)]), usage.port_set()));
        let mut networks: Vec<_> = Region::group(parts).values().flat_map(AddressSet::networks).collect();
        networks.sort();
        let entry = |network: ipnet::IpNet| {
            let usage =
                Usage::total(self.addresses.range(network.network()..=network.broadcast()).map(|(_, usage)| usage));
            (Target::Addresses { network: Some(network), except: Vec::new() }, usage, String::new())
        };
        networks.into_iter().map(entry).collect()
    }
}

/// Returns the longest domain that contains all of these names of one owner, unless it is a public suffix or shared
/// hosting.
fn common_domain(names: &[(&DomainName, &Usage)], owner: &str) -> Option<DomainName> {
    let first = names.first()?.0.as_str();
    let contains = |domain: &str, name: &str| name == domain || parents(name).any(|parent| parent == domain);
    let mut domains = [first].into_iter().chain(parents(first)).take_while(|domain| domain.len() >= owner.len());
    let common = domains.find(|domain| names.iter().all(|(name, _)| contains(domain, name.as_str())))?;
    // Under a shared-hosting domain, there is no way to tell which subdomains belong to the same tenant.
    common.parse().ok().filter(|_| !public_suffix::is_shared(common) && !public_suffix::is_shared(owner))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn common(names: &[&str], owner: &str) -> Option<String> {
        let (names, usage): (Vec<DomainName>, _) =
            (names.iter().map(|name| name.parse().unwrap()).collect(), Usage::default());
        common_domain(&names.iter().map(|name| (name, &usage)).collect::<Vec<_>>(), owner)
            .map(|domain| domain.to_string())
    }

    #[test]
    fn the_common_domain_is_the_longest_shared_suffix_of_whole_labels() {
        assert_eq!(common(&["a.cdn.example.com", "b.cdn.example.com"], "example.com").unwrap(), "cdn.example.com");
        assert_eq!(common(&["cdn.example.com", "xcdn.example.com"], "example.com").unwrap(), "example.com");
    }

    #[test]
    fn shared_hosting_has_no_common_domain() {
        assert_eq!(common(&["a.x.amazonaws.com", "b.x.amazonaws.com"], "amazonaws.com"), None);
    }
}
