//! Counts how one domain or IP address was used.

use std::collections::BTreeSet;

use egress_policy::{Port, PortSet};

use crate::review::text::counted;

#[derive(Clone, Default)]
pub(super) struct Usage {
    /// The ports that were connected to.
    pub ports: BTreeSet<Port>,
    /// The ports that SRV and similar lookups suggest. They are used only if there was no connection.
    pub likely_ports: BTreeSet<Port>,
    pub connections: u64,
    pub lookups: u64,
    /// Whether a connection to the domain was left out, or is counted elsewhere for request rules. Its lookups alone
    /// then do not justify a rule.
    pub has_other_connection: bool,
}

impl Usage {
    /// Records `count` connections. Returns 1 if the port is new, and 0 otherwise.
    pub fn connect(&mut self, port: Port, count: u64) -> usize {
        self.connections = self.connections.saturating_add(count);
        usize::from(self.ports.insert(port))
    }

    /// Returns the ports for a rule: those that were used, or else those that the lookups suggest, or else 443.
    pub fn port_set(&self) -> PortSet {
        let ports = if self.ports.is_empty() { &self.likely_ports } else { &self.ports };
        let assumed = ports.is_empty().then_some(Port::tcp(443));
        PortSet::from_ranges(ports.iter().copied().chain(assumed).map(|port| (port, port)))
    }

    pub fn total<'a>(usages: impl Iterator<Item = &'a Self>) -> Self {
        usages.fold(Self::default(), |mut total, usage| {
            total.ports.extend(&usage.ports);
            total.likely_ports.extend(&usage.likely_ports);
            total.connections = total.connections.saturating_add(usage.connections);
            total.lookups = total.lookups.saturating_add(usage.lookups);
            total
        })
    }

    /// Returns the comment that is printed after the rule.
    pub fn note(&self) -> String {
        match self.ports.is_empty() {
            true => format!("{}, no connection: the port is a guess", counted(self.lookups, "lookup", "lookups")),
            false => counted(self.connections, "connection", "connections"),
        }
    }
}
