//! The ports on which a gateway with an address listens, and how it learns the name on each.

use std::collections::BTreeMap;

use super::rules::Evaluator;
use crate::addresses::{Port, PortRange, Protocol, sidecar_ports};
use crate::model::Rule;
use crate::names::{DomainName, DomainPattern};

/// Where clients name their host, whatever the policy lists.
const WEB: [u16; 2] = [80, 443];

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Listener {
    /// It takes the name from the TLS hello or from `Host`.
    ByName,
    /// Only this name lists the port, so the gateway connects there at once, whatever the protocol.
    To(DomainName),
}

/// By TCP port.
pub type Listeners = BTreeMap<u16, Listener>;

/// The TCP ports that a rule lists. One with no `ports` lists none.
fn listed(rule: &Rule) -> impl Iterator<Item = PortRange> {
    rule.ports.port_ranges().filter(|range| range.protocol == Protocol::Tcp && !rule.ports.is_all())
}

impl Evaluator {
    /// Each listener is a port of a Service, and a socket.
    pub const MAX_GATEWAY_LISTENERS: usize = 64;

    /// The TCP ports that a gateway keeps for itself, and on which it can carry no name.
    #[doc(hidden)]
    pub fn gateway_own_ports(&self) -> Vec<u16> {
        let canary = self.compiled.facts.dns.is_some().then_some(sidecar_ports::CANARY);
        sidecar_ports::OF_GATEWAY.into_iter().chain(canary).collect()
    }

    /// What a gateway with an address listens on, besides the ports that it keeps for itself.
    pub fn gateway_listeners(&self) -> Listeners {
        let rules: Vec<&Rule> = self.live_name_allows().map(|(_, rule)| rule).collect();
        let by_default = self.default_verdict().passes();
        let web =
            WEB.into_iter().filter(|port| by_default || rules.iter().any(|rule| rule.ports.contains(Port::tcp(*port))));
        // Short ranges go first, so that a long one cannot take the places of single ports.
        let mut ranges: Vec<(u16, u16)> =
            rules.iter().flat_map(|rule| listed(rule)).map(|it| (it.first, it.last)).collect();
        ranges.sort_unstable_by_key(|(first, last)| (last - first, *first));
        ranges.dedup();

        let (mut listeners, own) = (Listeners::new(), self.gateway_own_ports());
        for port in web.chain(ranges.into_iter().flat_map(|(first, last)| first..=last)) {
            if listeners.len() == Self::MAX_GATEWAY_LISTENERS {
                break;
            }
            if !own.contains(&port) {
                listeners.entry(port).or_insert_with(|| self.listener(&rules, port));
            }
        }
        listeners
    }

    fn listener(&self, rules: &[&Rule], port: u16) -> Listener {
        let listing = rules.iter().filter(|rule| !rule.ports.is_all() && rule.ports.contains(Port::tcp(port)));
        // A name in the cluster resolves to itself, and so never leads here.
        let is_outside = |pattern: &&DomainPattern| !self.compiled.facts.is_cluster_name(&pattern.witness());
        let mut patterns = listing.filter_map(|rule| rule.pattern()).filter(is_outside);
        match patterns.next() {
            Some(first) if !WEB.contains(&port) && first.is_exact() && patterns.all(|other| other == first) => {
                first.base_name().cloned().map_or(Listener::ByName, Listener::To)
            }
            _ => Listener::ByName,
        }
    }
}
