//! The gateway's one decision: may this name be reached at this address and port? It does no I/O.

use std::net::SocketAddr;

use egress_policy::{Basis, Decision, DomainName, Port, RuleId, Verdict};

use crate::audit::{Event, Layer};
use crate::engine::Snapshot;

/// How the gateway came to know a connection's host and address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The client chose the address, and the host is what it says on the connection.
    Inspected,
    /// The client asked for the host, and the gateway chose the address.
    Requested,
    /// As `Requested`, for a tunnel that nothing has looked into.
    Tunnelled,
}

#[derive(Clone, Debug)]
pub struct Route {
    /// As the client gave it.
    pub host: Option<DomainName>,
    /// The name that the host stands for, which is what the policy judges.
    pub name: Option<String>,
    pub address: SocketAddr,
    /// The name resolves to the address.
    pub vouched: bool,
    pub origin: Origin,
}

impl Route {
    fn port(&self) -> Port {
        Port::tcp(self.address.port())
    }

    /// The name's allows that count at this address, or the decision that blocks the name.
    fn allows(&self, snapshot: &Snapshot) -> Result<Vec<RuleId>, Decision> {
        let is_open_anyway = self.origin == Origin::Inspected && snapshot.open.contains(self.address.ip(), self.port());
        let Some(name) = self.name.as_ref().filter(|_| !is_open_anyway) else { return Ok(Vec::new()) };
        let lookup = snapshot.evaluator.lookup(name);
        match lookup.decision.verdict.passes() {
            true if self.vouched => Ok(lookup.allows),
            true => Ok(Vec::new()),
            false => Err(lookup.decision),
        }
    }

    pub fn decide(&self, snapshot: &Snapshot) -> Decision {
        match self.allows(snapshot) {
            Ok(allows) => snapshot.evaluator.connect(self.address.ip(), self.port(), &allows),
            Err(blocked) => blocked,
        }
    }

    /// Whether a tunnel along this route must have the name inside it checked.
    pub fn must_inspect(&self, snapshot: &Snapshot) -> bool {
        snapshot.must_inspect(self.address.ip(), self.port(), &self.allows(snapshot).unwrap_or_default())
    }

    /// Whether a connection that was let through under an earlier policy may go on.
    pub fn may_stay(&self, snapshot: &Snapshot) -> bool {
        self.decide(snapshot).verdict.passes() && !(self.origin == Origin::Tunnelled && self.must_inspect(snapshot))
    }

    /// The decision, as a line of the audit log.
    pub fn event(&self, snapshot: &Snapshot) -> Event {
        let decision = self.decide(snapshot);
        let lacks_a_name = self.origin == Origin::Inspected && !self.vouched && decision.verdict != Verdict::Allowed;
        let rule = match &self.name {
            None if lacks_a_name => "the connection names no host".into(),
            Some(_) if lacks_a_name && self.allows(snapshot).is_ok() => {
                "the name does not resolve to this address".into()
            }
            Some(_) if !self.vouched && decision.basis == Basis::DefaultAction && self.allows(snapshot).is_ok() => {
                "the address is from a hosts file that the workload may have written".into()
            }
            _ => snapshot.reason_at(decision.basis, self.address.ip()),
        };
        let mut event = Event::new(Layer::Http, decision.verdict, rule).on(self.port());
        (event.host, event.address) = (self.name.clone(), Some(self.address.ip()));
        event
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::snapshot_of;

    fn route(name: &str, address: &str, vouched: bool, origin: Origin) -> Route {
        Route {
            host: name.parse().ok(),
            name: Some(name.to_owned()),
            address: address.parse().unwrap(),
            vouched,
            origin,
        }
    }

    #[test]
    fn name_opens_only_an_address_that_is_its_own() {
        let policy = snapshot_of("{tier: isolated, inspect: true, allowList: [a.test, 203.0.113.1]}");
        let passes = |name, address, vouched, origin| route(name, address, vouched, origin).may_stay(&policy);
        assert!(passes("a.test", "198.51.100.1:443", true, Origin::Inspected));
        assert!(!passes("a.test", "198.51.100.1:443", false, Origin::Inspected));
        assert!(!passes("a.test", "10.0.0.1:443", true, Origin::Requested));
        assert!(!passes("b.test", "198.51.100.1:443", true, Origin::Inspected));
        assert!(passes("b.test", "203.0.113.1:443", false, Origin::Inspected));
        assert!(!passes("b.test", "203.0.113.1:443", true, Origin::Requested));
    }

    #[test]
    fn unread_tunnel_stays_only_where_nothing_is_inspected() {
        let policy = "{inspect: true, egress: [{action: allow, target: a.test}, {action: allow, target: b.test, inspect: false}]}";
        let stays = |name, address| route(name, address, true, Origin::Tunnelled).may_stay(&snapshot_of(policy));
        assert!(!stays("a.test", "198.51.100.1:443"));
        assert!(stays("a.test", "198.51.100.1:22") && stays("b.test", "198.51.100.1:443"));
    }
}
