//! Merges many IP rules into fewer rules with the same effect.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::facts::Facts;
use super::rule::{Action, Rule, Target};
use crate::addresses::{AddressSet, PortSet};

/// Returns the rules that cannot be merged, in their order, followed by the fewest CIDRs for each action and set of
/// ports.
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
            // A CIDR does not allow the protected ranges strictly inside it, so the rules that allowed those must be
            // kept.
            let protected = facts.protected().map(|range| facts.judged_as(*range));
            let still_protected: Vec<IpNet> = protected
                .filter(|range| networks.iter().any(|network| network != range && network.contains(range)))
                .collect();
            networks
                .extend(written.iter().filter(|network| still_protected.iter().any(|range| range.contains(*network))));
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::diagnostics::Source;

    fn allow(cidr: &str) -> Rule {
        let target = Target::Addresses { network: cidr.parse().ok(), except: Vec::new() };
        Rule::new(Action::Allow, target, PortSet::all(), Source::new("policy.yaml", "").locate(0..0))
    }

    fn merged_targets(rules: Vec<Rule>) -> Vec<String> {
        merge_addresses(rules, &Facts::default()).iter().filter_map(|rule| rule.target.text()).collect()
    }

    #[test]
    fn adjacent_ranges_merge_unless_their_rules_differ() {
        let (lower, upper) = (allow("198.51.100.0/25"), allow("198.51.100.128/25"));
        assert_eq!(merged_targets(vec![lower.clone(), upper.clone()]), ["198.51.100.0/24"]);
        for different in [
            Rule { action: Action::Deny, ..upper.clone() },
            Rule { ports: PortSet::tcp_and_udp(53), ..upper.clone() },
            Rule { expires: "2027-01-31".parse().ok(), ..upper.clone() },
            Rule { inspect: false, ..upper },
        ] {
            assert_eq!(merged_targets(vec![lower.clone(), different]).len(), 2);
        }
    }

    #[test]
    fn rule_for_a_protected_range_survives_inside_a_wider_one() {
        assert_eq!(merged_targets(vec![allow("0.0.0.0/0"), allow("10.0.0.0/8")]), ["0.0.0.0/0", "10.0.0.0/8"]);
    }
}
