//! Writes many address rules as few, with the same meaning.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::facts::Facts;
use super::rule::{Action, Rule, Target};
use crate::addresses::{AddressSet, PortSet};

/// The other rules in their order, then the fewest CIDRs for each action and set of ports.
pub fn merge_addresses(rules: Vec<Rule>, facts: &Facts) -> Vec<Rule> {
    let mut merged = Vec::new();
    let mut groups: BTreeMap<(Action, PortSet), (Rule, Vec<IpNet>)> = BTreeMap::new();
    for rule in rules {
        match &rule.target {
            Target::Addresses { network: Some(network), except } if except.is_empty() && !rule.has_options() => {
                let network = facts.judged_as(*network);
                groups.entry((rule.action, rule.ports.clone())).or_insert((rule, Vec::new())).1.push(network);
            }
            _ => merged.push(rule),
        }
    }
    for (first, written) in groups.into_values() {
        let mut networks = AddressSet::from_networks(&written).networks();
        if first.action == Action::Allow {
            // A CIDR leaves closed the protected ranges strictly inside it, so the rules that opened those must stay.
            let protected = facts.protected().map(|range| facts.judged_as(*range));
            let closed: Vec<IpNet> =
                protected.filter(|range| networks.iter().any(|it| it != range && it.contains(range))).collect();
            networks.extend(written.iter().filter(|network| closed.iter().any(|range| range.contains(*network))));
            networks.sort();
            networks.dedup();
        }
        for network in networks {
            let mut rule = first.clone();
            rule.target = Target::Addresses { network: Some(network), except: Vec::new() };
            merged.push(rule);
        }
    }
    merged
}
