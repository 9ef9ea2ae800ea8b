//! Chooses the IP address that a public domain is assumed to resolve to, where no lookup can be made.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use egress_policy::{Evaluator, Target};

/// An address from a documentation range, so that a reader recognises it as an example.
pub(crate) const EXAMPLE_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const EXAMPLE_IPV6_ADDRESS: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));

/// Returns a public IP address that no IP rule mentions, if there is one.
pub(crate) fn assumed_public_address(evaluator: &Evaluator) -> IpAddr {
    let rules = evaluator.rules().chain(evaluator.pool().into_iter().flat_map(Evaluator::rules));
    let in_rules = rules.flat_map(|(_, rule)| match &rule.target {
        Target::Addresses { network, except } => network.iter().chain(except).collect(),
        _ => Vec::new(),
    });
    let facts = &evaluator.compiled().facts;
    let in_rules = facts.matched_by(in_rules.filter(|network| network.prefix_len() > 0));
    let unlisted = evaluator.public().subtract(&in_rules);
    let example = Some(facts.reached_at(EXAMPLE_ADDRESS)).filter(|address| facts.ip_families.contains(*address));
    let example = example.unwrap_or(EXAMPLE_IPV6_ADDRESS);
    let other = unlisted
        .ranges()
        .first()
        .map(|(first, _)| *first)
        .filter(|address| address.is_ipv4() == example.is_ipv4() && !unlisted.contains(example));
    other.unwrap_or(example)
}
