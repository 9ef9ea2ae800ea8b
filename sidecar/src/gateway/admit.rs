//! Finds a connection's route, has it decided and recorded, and connects along it.

use std::io;
use std::net::SocketAddr;

use egress_policy::{DomainName, Host, Port};
use tokio::net::TcpStream;

use super::Connection;
use super::route::{Origin, Route};
use crate::audit::{Event, Layer};
use crate::resolver::Located;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Blocked,
    Malformed,
    Unreachable,
    Untrusted,
}

impl From<Refusal> for io::Error {
    fn from(_: Refusal) -> Self {
        io::ErrorKind::ConnectionRefused.into()
    }
}

impl Connection {
    fn record(&self, mut event: Event, method: Option<&str>) {
        event.method = method.map(str::to_owned);
        self.gateway.audit.connection(&event);
    }

    /// Decides under the policy of this moment, records it, and makes an allowed route the connection's own.
    fn admit(&self, route: Route, method: Option<&str>) -> Result<Route, Refusal> {
        let event = route.event(&self.gateway.policy.get());
        let passes = event.verdict.passes();
        self.record(event, method);
        if !passes {
            return Err(Refusal::Blocked);
        }
        *self.route.lock() = Some(route.clone());
        self.slot.set_busy(true);
        Ok(route)
    }

    /// Checks the host that a client gave on a connection to an address of its own choosing.
    pub(super) async fn admit_at(
        &self,
        host: Option<DomainName>,
        address: SocketAddr,
        method: Option<&str>,
    ) -> Result<Route, Refusal> {
        let is_same = |route: &Route| route.vouched && route.address == address && route.host == host;
        let before = self.route.lock().clone().filter(is_same);
        let vouched_name = match (before, &host) {
            (Some(before), _) => before.name,
            (None, Some(host)) => self.gateway.locator.vouch(host, address.ip()).await,
            (None, None) => None,
        };
        let vouched = vouched_name.is_some();
        let name = vouched_name.or_else(|| host.as_ref().map(ToString::to_string));
        self.admit(Route { host, name, address, vouched, origin: Origin::Inspected }, method)
    }

    /// Checks another request along the route that the connection has.
    pub(super) fn admit_again(&self, method: &str) -> Result<Route, Refusal> {
        let route = self.route.lock().clone();
        self.admit(route.ok_or(Refusal::Blocked)?, Some(method))
    }

    /// Connects along an admitted route.
    ///
    /// The client takes itself for connected, so it will not fall back to the name's other addresses. This does.
    pub(super) async fn dial_for(&self, route: Route) -> Result<(TcpStream, SocketAddr), Refusal> {
        let others = async {
            let Some(host) = route.host.as_ref().filter(|_| route.vouched) else { return Vec::new() };
            let located = self.gateway.locator.locate(host).await;
            if !located.vouched || Some(&located.meant) != route.name.as_ref() {
                return Vec::new();
            }
            self.reachable(&route, &located)
        };
        let dialled = self.gateway.dialer.dial_preferring(route.address, Box::pin(others)).await;
        let (server, address) = dialled.map_err(|_| Refusal::Unreachable)?;
        if address != route.address {
            self.admit(Route { address, ..route }, None)?;
        }
        Ok((server, address))
    }

    /// Resolves the host that a client asks for, and connects to one of the addresses that the policy allows for it.
    pub(super) async fn admit_and_dial(
        &self,
        host: &Host,
        port: u16,
        method: &str,
    ) -> Result<(TcpStream, SocketAddr), Refusal> {
        let (host, located) = match host {
            Host::Name(name) => (Some(name.clone()), self.gateway.locator.locate(name).await),
            Host::Address(address) => {
                (None, Located { meant: String::new(), addresses: vec![*address], vouched: true })
            }
            Host::Pod { .. } => return Err(Refusal::Malformed),
        };
        let (name, snapshot) = (host.as_ref().map(|_| located.meant.clone()), self.gateway.policy.get());
        let Some(first) = located.addresses.first() else {
            let decision = snapshot.evaluator.lookup(&located.meant).decision;
            if decision.verdict.passes() {
                return Err(Refusal::Unreachable);
            }
            let mut event =
                Event::new(Layer::Http, decision.verdict, snapshot.reason(decision.basis)).on(Port::tcp(port));
            event.host = name;
            self.record(event, Some(method));
            return Err(Refusal::Blocked);
        };
        let address = SocketAddr::new(*first, port);
        let route = Route { host, name, address, vouched: located.vouched, origin: Origin::Requested };

        let allowed = self.reachable(&route, &located);
        let Some(&tried) = allowed.first() else {
            let mut event = route.event(&snapshot);
            if event.verdict.passes() {
                event.overrule(self.gateway.dialer.forbids(address).unwrap_or("an earlier policy"));
            }
            self.record(event, Some(method));
            return Err(Refusal::Blocked);
        };
        self.slot.set_busy(true);
        let dialled = self.gateway.dialer.dial_any(&allowed).await;
        self.admit(Route { address: dialled.as_ref().map_or(tried, |(_, address)| *address), ..route }, Some(method))?;
        dialled.map_err(|_| Refusal::Unreachable)
    }

    /// Those of a host's addresses that a route like this one may lead to.
    fn reachable(&self, route: &Route, located: &Located) -> Vec<SocketAddr> {
        let (snapshot, mut candidate, mut allowed) = (self.gateway.policy.get(), route.clone(), Vec::new());
        for address in &located.addresses {
            candidate.address = SocketAddr::new(*address, route.address.port());
            if candidate.decide(&snapshot).verdict.passes() && self.gateway.dialer.forbids(candidate.address).is_none()
            {
                allowed.push(candidate.address);
            }
        }
        allowed
    }

    /// The client has asked for a tunnel along the connection's route. Returns whether the name in it must be checked.
    pub(super) fn enter_tunnel(&self) -> bool {
        let mut route = self.route.lock();
        match route.as_mut() {
            Some(route) if !route.must_inspect(&self.gateway.policy.get()) => {
                route.origin = Origin::Tunnelled;
                false
            }
            _ => true,
        }
    }
}
