//! The gateway's one decision: may this name be reached at this address and port?

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use egress_policy::{DomainName, Host, Port, Verdict};
use tokio::net::TcpStream;

use super::Connection;
use super::head::Head;
use crate::audit::{Event, Layer, rule_text};
use crate::engine::Snapshot;
use crate::host;

pub enum Refusal {
    Blocked,
    Malformed,
    Unreachable,
}

#[derive(Clone)]
pub struct Route {
    name: Option<DomainName>,
    address: SocketAddr,
    /// The name resolves to the address.
    vouched: bool,
    /// The client chose the address, and the name is what it says on the connection.
    inspected: bool,
}

type Ruling = (Verdict, Cow<'static, str>);

impl Route {
    pub fn decide(&self, snapshot: &Snapshot) -> Ruling {
        let (evaluator, address, port) = (&snapshot.evaluator, self.address.ip(), Port::tcp(self.address.port()));
        let open_anyway = self.inspected && snapshot.open.contains(address, port);
        let lookup = self.name.as_ref().filter(|_| !open_anyway).map(|name| evaluator.lookup(name.as_str()));
        let decision = match &lookup {
            Some(lookup) if !lookup.decision.verdict.passes() => {
                return (Verdict::Blocked, rule_text(evaluator, lookup.decision.basis));
            }
            Some(lookup) if self.vouched => evaluator.connect(address, port, &lookup.allows),
            _ => evaluator.connect(address, port, &[]),
        };
        let rule = match &self.name {
            _ if !self.inspected || self.vouched || decision.verdict == Verdict::Allowed => {
                rule_text(evaluator, decision.basis)
            }
            Some(_) => "the name does not resolve to this address".into(),
            None => "the connection names no host".into(),
        };
        (decision.verdict, rule)
    }
}

impl Connection {
    fn record(
        &self,
        (verdict, rule): Ruling,
        name: Option<&DomainName>,
        address: Option<IpAddr>,
        port: u16,
        method: Option<&str>,
    ) {
        let mut event = Event::new(Layer::Http, verdict, rule).on(Port::tcp(port));
        (event.host, event.address, event.method) = (name.map(ToString::to_string), address, method.map(str::to_owned));
        self.sidecar.metrics.requests.count(verdict);
        self.sidecar.audit.connection(&event);
    }

    /// Decides under the policy of this moment, records it, and makes an allowed route the connection's own.
    fn admit(&self, route: Route, method: Option<&str>) -> Result<(), Refusal> {
        let ruling = route.decide(&self.sidecar.snapshot());
        let passes = ruling.0.passes();
        self.record(ruling, route.name.as_ref(), Some(route.address.ip()), route.address.port(), method);
        if !passes {
            return Err(Refusal::Blocked);
        }
        self.route.replace(Some(route));
        self.slot.set_busy(true);
        Ok(())
    }

    /// Checks the name that a client gave on a connection to an address of its own choosing.
    pub(super) async fn admit_at(
        &self,
        name: Option<DomainName>,
        address: SocketAddr,
        method: Option<&str>,
    ) -> Result<(), Refusal> {
        let mut vouched = false;
        // A blocked name never goes upstream.
        if let Some(name) = name
            .as_ref()
            .filter(|name| self.sidecar.snapshot().evaluator.lookup(name.as_str()).decision.verdict.passes())
        {
            let as_before =
                |route: &Route| route.vouched && route.address == address && route.name.as_ref() == Some(name);
            let known = self.route.borrow().as_ref().is_some_and(as_before)
                || self.sidecar.leases.borrow().is_live(name.as_str(), address.ip(), Instant::now());
            vouched = known || self.sidecar.addresses_of(name).await.contains(&address.ip());
        }
        self.admit(Route { name, address, vouched, inspected: true }, method)
    }

    /// Checks another proxy request to the host that the connection already goes to.
    pub(super) fn admit_again(&self, method: &str) -> Result<(), Refusal> {
        let route = self.route.borrow().clone();
        self.admit(route.ok_or(Refusal::Blocked)?, Some(method))
    }

    /// Resolves a proxy request's host, and connects to one of the addresses that the policy allows for it.
    pub(super) async fn admit_and_dial(&self, head: &Head) -> Result<(TcpStream, SocketAddr), Refusal> {
        let (host, port) = head.proxy_target.as_ref().ok_or(Refusal::Malformed)?;
        let (sidecar, port, method) = (&self.sidecar, *port, Some(head.method.as_str()));
        let (name, addresses) = match host {
            Host::Address(address) => (None, vec![*address]),
            Host::Name(name) if name.as_str().rsplit('.').next() == Some("localhost") => {
                (Some(name), vec![std::net::Ipv4Addr::LOCALHOST.into()])
            }
            Host::Name(name) => {
                let snapshot = sidecar.snapshot();
                let decision = snapshot.evaluator.lookup(name.as_str()).decision;
                if !decision.verdict.passes() {
                    self.record(
                        (Verdict::Blocked, rule_text(&snapshot.evaluator, decision.basis)),
                        Some(name),
                        None,
                        port,
                        method,
                    );
                    return Err(Refusal::Blocked);
                }
                (Some(name), sidecar.addresses_of(name).await)
            }
            Host::Pod { .. } => return Err(Refusal::Malformed),
        };

        let route = |address: SocketAddr| Route { name: name.cloned(), address, vouched: true, inspected: false };
        let ruling = |address: SocketAddr| match route(address).decide(&sidecar.snapshot()) {
            (verdict, rule) if !verdict.passes() => (verdict, rule),
            _ if host::is_local(address.ip()) => (Verdict::Blocked, "the sidecar's own address".into()),
            _ if sidecar.is_resolver(address.ip(), Port::tcp(port)) => {
                (Verdict::Blocked, "way round the DNS filter".into())
            }
            allowed => allowed,
        };
        let addresses: Vec<SocketAddr> = addresses.into_iter().map(|address| SocketAddr::new(address, port)).collect();
        let first = *addresses.first().ok_or(Refusal::Unreachable)?;
        let mut allowed = addresses.into_iter().filter(|address| ruling(*address).0.passes()).peekable();
        let Some(&tried) = allowed.peek() else {
            self.record(ruling(first), name, Some(first.ip()), port, method);
            return Err(Refusal::Blocked);
        };
        self.slot.set_busy(true);
        let server = sidecar.dial_any(allowed).await.and_then(|server| Ok((server.peer_addr()?, server)));
        self.admit(route(server.as_ref().map_or(tried, |(address, _)| *address)), method)?;
        server.map(|(address, server)| (server, address)).map_err(|_| Refusal::Unreachable)
    }
}
