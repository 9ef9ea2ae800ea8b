//! Decides whether a domain may be reached at an IP address and port. This module does no I/O.

use std::net::{IpAddr, SocketAddr};

use egress_policy::{Basis, Decision, DomainName, Port, RuleId, Verdict};

use crate::audit::{Event, Layer};
use crate::decision::{PolicySnapshot, Reason};

/// Says how the proxy learned a connection's host and IP address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The client chose the IP address, and the host comes from its SNI or `Host` header.
    Inspected,
    /// The client asked for the host, and the proxy resolved it to the IP address.
    Requested,
    /// The client asked for the host with `CONNECT`, and the contents of the tunnel have not been inspected.
    Tunnelled,
    /// The client chose the IP address, and the host is a domain that resolved to it. The connection has not been
    /// inspected.
    Captured,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// This is `None` if the domain did not resolve, or if the upstream proxy resolves it.
    pub address: Option<IpAddr>,
    pub port: u16,
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { address: Some(address.ip()), port: address.port() }
    }
}

/// Where a connection goes, and what is known about that destination. The policy allows or blocks a route.
#[derive(Clone, Debug)]
pub struct Route {
    /// The host as the client sent it.
    pub host: Option<DomainName>,
    /// The domain that the policy is applied to. It differs from `host` if a search domain or an alias in the cluster
    /// applies.
    pub name: Option<String>,
    pub endpoint: Endpoint,
    /// Whether the domain is known to resolve to the endpoint's IP address.
    pub address_verified: bool,
    pub origin: Origin,
}

impl Route {
    fn port(&self) -> Port {
        Port::tcp(self.endpoint.port)
    }

    /// Returns the domain's allow rules that apply at this IP address, or the decision that blocks the domain.
    fn allows(&self, snapshot: &PolicySnapshot) -> Result<Vec<RuleId>, Decision> {
        let is_open_anyway = self.origin == Origin::Inspected
            && self.endpoint.address.is_some_and(|address| snapshot.open.contains(address, self.port()));
        let Some(name) = self.name.as_ref().filter(|_| !is_open_anyway) else { return Ok(Vec::new()) };
        let lookup = snapshot.evaluator.lookup(name);
        match lookup.decision.verdict.passes() {
            true if self.address_verified => Ok(lookup.allows),
            true => Ok(Vec::new()),
            false => Err(lookup.decision),
        }
    }

    pub fn decide(&self, snapshot: &PolicySnapshot) -> Decision {
        match (self.allows(snapshot), self.endpoint.address) {
            (Err(blocked), _) => blocked,
            (Ok(allows), Some(address)) => snapshot.evaluator.connect(address, self.port(), &allows),
            (Ok(allows), None) if self.address_verified => snapshot.evaluator.connect_by_name(self.port(), &allows),
            (Ok(_), None) => Decision { verdict: Verdict::Blocked, basis: Basis::DefaultAction },
        }
    }

    /// Returns whether each request on this route is checked individually.
    pub fn is_decrypted(&self, snapshot: &PolicySnapshot) -> bool {
        self.name.as_ref().is_some_and(|name| snapshot.decrypts(name, self.port()))
    }

    /// Returns whether a tunnel on this route must have its SNI or `Host` checked.
    pub fn must_inspect(&self, snapshot: &PolicySnapshot) -> bool {
        let allows = self.allows(snapshot).unwrap_or_default();
        match self.endpoint.address {
            _ if self.is_decrypted(snapshot) => true,
            Some(address) => snapshot.must_inspect(address, self.port(), &allows),
            None => snapshot.must_inspect_by_name(self.port(), &allows),
        }
    }

    /// Returns whether this policy allows the route, including for a connection that an earlier policy admitted without
    /// inspection.
    pub fn is_still_allowed(&self, snapshot: &PolicySnapshot) -> bool {
        let verdict = self.decide(snapshot).verdict;
        let is_unread =
            self.origin == Origin::Tunnelled || (self.origin == Origin::Captured && verdict == Verdict::Allowed);
        verdict.passes() && !(is_unread && self.must_inspect(snapshot))
    }

    /// Returns the decision as an event for the audit log.
    pub fn event(&self, snapshot: &PolicySnapshot) -> Event {
        let decision = self.decide(snapshot);
        let lacks_a_name =
            self.origin == Origin::Inspected && !self.address_verified && decision.verdict != Verdict::Allowed;
        let cause = match &self.name {
            None if lacks_a_name => Reason::NoHostName.into(),
            Some(_) if lacks_a_name && self.allows(snapshot).is_ok() => Reason::AddressMismatch.into(),
            Some(_)
                if !self.address_verified
                    && decision.basis == Basis::DefaultAction
                    && self.allows(snapshot).is_ok() =>
            {
                Reason::UntrustedHostsFile.into()
            }
            _ => self
                .endpoint
                .address
                .map_or_else(|| snapshot.cause(decision.basis), |address| snapshot.cause_at(decision.basis, address)),
        };
        let layer = if self.origin == Origin::Captured { Layer::Net } else { Layer::Http };
        let mut event = Event::new(layer, decision.verdict, cause).on(self.port());
        (event.host, event.address) = (self.name.clone(), self.endpoint.address);
        event
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decision::snapshot_of;

    fn route(name: &str, address: &str, address_verified: bool, origin: Origin) -> Route {
        Route {
            host: name.parse().ok(),
            name: Some(name.to_owned()),
            endpoint: Endpoint {
                address: address.parse::<SocketAddr>().ok().map(|address| address.ip()),
                port: address.rsplit(':').next().unwrap().parse().unwrap(),
            },
            address_verified,
            origin,
        }
    }

    #[test]
    fn domain_rule_allows_only_an_address_that_the_domain_resolves_to() {
        let policy = snapshot_of("{tier: isolated, inspect: true, allowList: [a.test, 203.0.113.1]}");
        let passes = |name, address, address_verified, origin| {
            route(name, address, address_verified, origin).is_still_allowed(&policy)
        };
        assert!(passes("a.test", "198.51.100.1:443", true, Origin::Inspected));
        assert!(!passes("a.test", "198.51.100.1:443", false, Origin::Inspected));
        assert!(!passes("a.test", "10.0.0.1:443", true, Origin::Requested));
        assert!(!passes("b.test", "198.51.100.1:443", true, Origin::Inspected));
        assert!(passes("b.test", "203.0.113.1:443", false, Origin::Inspected));
        assert!(!passes("b.test", "203.0.113.1:443", true, Origin::Requested));
    }

    #[test]
    fn domain_with_no_known_address_is_decided_by_its_ports() {
        let rules = "egress: [{action: deny, target: b.test}, {action: allow, target: a.test, ports: [443, 25]}, {action: deny, ports: [25]}]";
        let passes = |default: &str, name, port: &str| {
            route(name, port, true, Origin::Requested)
                .is_still_allowed(&snapshot_of(&format!("{{defaultAction: {default}, {rules}}}")))
        };
        let cases = [
            ("a.test", ":443"),
            ("a.test", ":22"),
            ("a.test", ":25"),
            ("b.test", ":443"),
            ("c.test", ":443"),
            ("c.test", ":853"),
        ];
        assert_eq!(cases.map(|(name, port)| passes("deny", name, port)), [true, false, false, false, false, false]);
        assert_eq!(cases.map(|(name, port)| passes("allow", name, port)), [true, true, false, false, true, false]);
        assert!(
            !route("a.test", ":443", false, Origin::Inspected).is_still_allowed(&snapshot_of("defaultAction: allow"))
        );
    }

    #[test]
    fn uninspected_tunnel_stays_open_only_where_no_inspection_is_required() {
        let policy = "{inspect: true, egress: [{action: allow, target: a.test}, {action: allow, target: b.test, inspect: false}]}";
        let stays =
            |name, address| route(name, address, true, Origin::Tunnelled).is_still_allowed(&snapshot_of(policy));
        assert!(!stays("a.test", "198.51.100.1:443"));
        assert!(stays("a.test", "198.51.100.1:22") && stays("b.test", "198.51.100.1:443"));
    }
}
