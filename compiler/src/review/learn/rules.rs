//! Turns what was gathered into the fewest rules, each with a note of how much it was used.

use std::collections::BTreeMap;

use egress_policy::{
    Action, AddressSet, DomainName, DomainPattern, Port, PortSet, Region, Rule, Sets, Target, parents,
};

use super::{Learner, Usage};
use crate::review::{counted, suffix};

impl Usage {
    pub(super) fn port_set(&self) -> PortSet {
        let ports = if self.ports.is_empty() { &self.likely_ports } else { &self.ports };
        let assumed = ports.is_empty().then_some(Port::tcp(443));
        PortSet::from_ranges(ports.iter().copied().chain(assumed).map(|port| (port, port)))
    }

    pub(super) fn total<'a>(usages: impl Iterator<Item = &'a Self>) -> Self {
        usages.fold(Self::default(), |mut total, usage| {
            total.ports.extend(&usage.ports);
            total.likely_ports.extend(&usage.likely_ports);
            total.connections = total.connections.saturating_add(usage.connections);
            total.lookups = total.lookups.saturating_add(usage.lookups);
            total
        })
    }

    pub(super) fn note(&self) -> String {
        match self.ports.is_empty() {
            true => format!("{}, no connection: the port is a guess", counted(self.lookups, "lookup", "lookups")),
            false => counted(self.connections, "connection", "connections"),
        }
    }
}

impl Learner<'_> {
    /// The rules that the policy lacks. Each one's description is its note.
    pub fn rules(&self, sets: &Sets, wildcards: bool) -> Vec<Rule> {
        let location = &self.judge.evaluator.compiled().policy.location;
        let rule = |(target, usage, remark): (Target, Usage, String)| {
            let mut rule = Rule::new(Action::Allow, target, usage.port_set(), location.clone());
            rule.description = Some(usage.note() + &remark);
            rule
        };
        let wanted =
            |(name, usage): &(&DomainName, &Usage)| !usage.ports.is_empty() || !(usage.refused || self.is_noise(name));
        let mut names: Vec<(&DomainName, &Usage)> = self.names.iter().filter(wanted).collect();
        let mut rules = self.set_rules(sets, &mut names);
        rules.extend(self.name_targets(names, wildcards).into_iter().chain(self.address_targets()).map(rule));
        rules
    }

    fn name_targets(&self, names: Vec<(&DomainName, &Usage)>, wildcards: bool) -> Vec<(Target, Usage, String)> {
        let apex = self.judge.evaluator.compiled().policy.wildcard_apex;
        let mut by_owner: BTreeMap<&str, Vec<(&DomainName, &Usage)>> = BTreeMap::new();
        for (name, usage) in names {
            by_owner.entry(suffix::registered(name.as_str()).unwrap_or(name.as_str())).or_default().push((name, usage));
        }
        let target = |base: &DomainName, wildcard| Target::Name {
            pattern: DomainPattern { base: base.clone(), wildcard },
            within: Vec::new(),
        };
        let mut targets = Vec::new();
        for (owner, mut names) in by_owner {
            if let Some(base) = common_domain(&names, owner).filter(|_| wildcards && names.len() > 1) {
                let covered: Vec<_> = names.extract_if(.., |(name, _)| apex || **name != base).collect();
                let remark = format!(", {}", counted(covered.len(), "name", "names"));
                targets.push((target(&base, true), Usage::total(covered.iter().map(|(_, usage)| *usage)), remark));
            }
            targets.extend(names.into_iter().map(|(name, usage)| (target(name, false), usage.clone(), String::new())));
        }
        targets
    }

    /// Neighbours with the same ports become one CIDR, which holds no address that was not seen.
    fn address_targets(&self) -> Vec<(Target, Usage, String)> {
        let parts = self.addresses.iter().map(|(at, usage)| (AddressSet::from_ranges([(*at, *at)]), usage.port_set()));
        let mut networks: Vec<_> = Region::group(parts).values().flat_map(AddressSet::networks).collect();
        networks.sort();
        let entry = |network: ipnet::IpNet| {
            let usage = Usage::total(self.addresses.range(network.network()..=network.broadcast()).map(|(_, it)| it));
            (Target::Addresses { network: Some(network), except: Vec::new() }, usage, String::new())
        };
        networks.into_iter().map(entry).collect()
    }
}

/// The longest domain that holds all these names of one owner, unless strangers have names there too.
fn common_domain(names: &[(&DomainName, &Usage)], owner: &str) -> Option<DomainName> {
    let first = names.first()?.0.as_str();
    let holds = |domain: &str, name: &str| name == domain || parents(name).any(|parent| parent == domain);
    let mut domains = [first].into_iter().chain(parents(first)).take_while(|domain| domain.len() >= owner.len());
    let common = domains.find(|domain| names.iter().all(|(name, _)| holds(domain, name.as_str())))?;
    // Below a domain of shared hosting, nothing says where one tenant ends and the next begins.
    common.parse().ok().filter(|_| !suffix::is_shared(common) && !suffix::is_shared(owner))
}
