//! One policy as the sidecar enforces it. An update swaps in a whole new snapshot.

use std::net::IpAddr;

use egress_policy::{Basis, Decision, Evaluator, Lookup, Port, PortSet, Protocol, Region, RuleId, Verdict};

use crate::dns::Question;

const QUIC: Port = Port::new(Protocol::Udp, 443);

pub struct Snapshot {
    pub evaluator: Evaluator,
    /// What the firewall lets through with no lease.
    pub open: Region,
}

impl Snapshot {
    pub fn new(evaluator: Evaluator) -> Self {
        Self { open: evaluator.open().union(evaluator.delegated()), evaluator }
    }

    pub fn inspects(&self) -> bool {
        self.evaluator.compiled().policy.inspect
    }

    /// A name with a byte that no rule could spell is blocked, since some resolver might read it as one that is denied.
    pub fn lookup(&self, question: &Question) -> Lookup {
        if question.is_legal() {
            return self.evaluator.lookup(&question.name);
        }
        Lookup { decision: Decision { verdict: Verdict::Blocked, basis: Basis::DefaultAction }, allows: Vec::new() }
    }

    /// The ports that an answer must open on an address, unless they are open already.
    pub fn lease_ports(&self, lookup: &Lookup, address: IpAddr) -> Option<PortSet> {
        let mut ports = self.evaluator.leased_ports(lookup, address);
        if self.inspects() {
            // The gateway cannot read QUIC, and a client that is refused falls back to TCP.
            ports = ports.subtract(&PortSet::single(QUIC));
        }
        let open = self.open.ports_at(address).is_some_and(|open| open.covers(&ports));
        (!ports.is_empty() && !open).then_some(ports)
    }

    /// What the firewall does with a connection to an address that came in answers with these allows.
    pub fn filter(&self, address: IpAddr, port: Port, allows: &[RuleId]) -> Decision {
        self.evaluator.filter(address, port, if self.inspects() && port == QUIC { &[] } else { allows })
    }

    /// Whether a connection, if it is allowed, must go through the gateway.
    pub fn must_inspect(&self, address: IpAddr, port: Port) -> bool {
        self.inspects() && [80, 443].map(Port::tcp).contains(&port) && !self.open.contains(address, port)
    }
}
