//! Chooses the ports that a gateway with a gateway address listens on, and how it finds the destination on each.

use std::collections::BTreeMap;

use super::decision::RuleId;
use super::rules::Evaluator;
use crate::addresses::{Port, PortRange, Protocol, sidecar_ports};
use crate::model::Rule;
use crate::names::{DomainName, DomainPattern};

/// On these ports clients send an SNI or a `Host` header, so the gateway always inspects them.
const WEB_PORTS: [u16; 2] = [80, 443];

/// How a gateway finds the destination of the connections to one port.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Listener {
    /// The gateway takes the domain from the SNI or the `Host` header.
    ByName,
    /// Only this domain lists the port, so the gateway forwards every connection to it without inspection.
    To(DomainName),
}

/// A gateway's listeners, keyed by TCP port.
pub type Listeners = BTreeMap<u16, Listener>;

/// Returns the TCP ports that a rule lists explicitly. A rule without `ports` lists none.
fn listed_tcp_ports(rule: &Rule) -> impl Iterator<Item = PortRange> {
    rule.ports.port_ranges().filter(|range| range.protocol == Protocol::Tcp && !rule.ports.is_all())
}

impl Evaluator {
    /// The number of listeners is limited, because each needs a port in the Service and a socket.
    pub const MAX_GATEWAY_LISTENERS: usize = 64;

    /// Returns the TCP ports that a gateway reserves for itself, and so cannot forward to allowed domains.
    #[doc(hidden)]
    pub fn gateway_own_ports(&self) -> Vec<u16> {
        let canary = self.compiled.facts.dns.is_some().then_some(sidecar_ports::CANARY);
        sidecar_ports::OF_GATEWAY.into_iter().chain(canary).collect()
    }

    /// Returns the listeners of a gateway with a gateway address, not counting its reserved ports.
    ///
    /// Expired rules still count. Otherwise a port that two domains shared would come to belong to one of them, and
    /// would forward the connections of both to that one without inspection.
    pub fn gateway_listeners(&self) -> Listeners {
        // All of a pool's pods share one gateway.
        if let Some(pool) = self.pool() {
            return pool.gateway_listeners();
        }
        let was_live = |(next, rule): &(RuleId, &Rule)| {
            let is_live =
                |pattern: &DomainPattern| self.names.first_deny(&pattern.witness()).is_none_or(|deny| *next <= deny);
            rule.pattern().is_some_and(is_live)
        };
        let rules = self.live_name_allows().chain(self.expired_rules().filter(was_live));
        let rules: Vec<&Rule> = rules.map(|(_, rule)| rule).collect();
        // Under `explainDenials`, the gateway answers for blocked domains on both ports.
        let serves_any_domain = self.default_verdict().passes() || self.compiled.policy.explain_denials;
        let web = WEB_PORTS
            .into_iter()
            .filter(|port| serves_any_domain || rules.iter().any(|rule| rule.ports.contains(Port::tcp(*port))));
        // Short ranges come first, so that a long range cannot use up the listeners that single ports need.
        let mut ranges: Vec<(u16, u16)> =
            rules.iter().flat_map(|rule| listed_tcp_ports(rule)).map(|range| (range.first, range.last)).collect();
        ranges.sort_unstable_by_key(|(first, last)| (last - first, *first));
        ranges.dedup();

        let (mut listeners, reserved) = (Listeners::new(), self.gateway_own_ports());
        for port in web.chain(ranges.into_iter().flat_map(|(first, last)| first..=last)) {
            if listeners.len() == Self::MAX_GATEWAY_LISTENERS {
                break;
            }
            if !reserved.contains(&port) {
                listeners.entry(port).or_insert_with(|| self.listener(&rules, port));
            }
        }
        listeners
    }

    fn listener(&self, rules: &[&Rule], port: u16) -> Listener {
        let listing = rules.iter().filter(|rule| !rule.ports.is_all() && rule.ports.contains(Port::tcp(port)));
        // A name inside the cluster resolves to its real address, so its connections never reach the gateway.
        let is_outside = |pattern: &&DomainPattern| !self.compiled.facts.is_cluster_name(&pattern.witness());
        let mut patterns = listing.filter_map(|rule| rule.pattern()).filter(is_outside);
        match patterns.next() {
            Some(first) if !WEB_PORTS.contains(&port) && first.is_exact() && patterns.all(|other| other == first) => {
                first.base_name().cloned().map_or(Listener::ByName, Listener::To)
            }
            _ => Listener::ByName,
        }
    }
}
