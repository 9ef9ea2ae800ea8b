//! Finds a connection's route, has it decided and recorded, and connects along it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use egress_policy::{DomainName, Host};
use tokio::net::TcpStream;

use super::Connection;
use super::route::{Origin, Place, Route};
use crate::audit::Event;
use crate::decision::Reason;
use crate::dialer::Traffic;
use crate::resolver::Located;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Blocked,
    Malformed,
    Unreachable,
    Untrusted,
    Overloaded,
    /// A decrypted request is for another host than its connection.
    Misdirected,
    NoCredential,
    HeadTooLarge,
    /// The response to a request with a credential is in an encoding that hides what it holds.
    Unmaskable,
}

impl From<Refusal> for io::Error {
    fn from(_: Refusal) -> Self {
        io::ErrorKind::ConnectionRefused.into()
    }
}

impl Connection {
    fn client_in_log(&self) -> Option<IpAddr> {
        self.gateway.is_shared.then_some(self.slot.client)
    }

    pub(super) fn record(&self, event: &mut Event, method: Option<&str>) {
        if event.method.as_deref() != method {
            event.method = method.map(str::to_owned);
        }
        event.client = self.client_in_log();
        self.gateway.audit.connection(event);
    }

    /// Decides under the policy of this moment, records it, and makes an allowed route the connection's own.
    pub(super) fn admit(&self, route: impl Into<Arc<Route>>, method: Option<&str>) -> Result<Arc<Route>, Refusal> {
        let (route, snapshot) = (route.into(), self.gateway.policy.get());
        let mut standing = self.standing(&route, &snapshot);
        let passes = standing.event.verdict.passes();
        // Its requests will each be recorded.
        if !(passes && standing.requests.is_some()) {
            self.record(&mut standing.event, method);
        }
        drop(standing);
        if !passes {
            return Err(Refusal::Blocked);
        }
        *self.route.lock() = Some(Arc::clone(&route));
        Ok(route)
    }

    /// Records a refusal of the gateway's own along the connection's route.
    pub(super) fn overrule(&self, reason: Reason) -> Refusal {
        if let Some(route) = self.route.lock().as_ref() {
            self.record_overruled(route, reason, None);
        }
        Refusal::Blocked
    }

    fn record_overruled(&self, route: &Route, reason: Reason, method: Option<&str>) {
        let mut event = route.event(&self.gateway.policy.get());
        event.overrule(reason);
        self.record(&mut event, method);
    }

    /// Checks the host that a client gave on a connection to a place of its own choosing.
    pub(super) async fn admit_at(
        &self,
        host: Option<DomainName>,
        place: Place,
        method: Option<&str>,
    ) -> Result<Arc<Route>, Refusal> {
        let is_same = |route: &Arc<Route>| route.vouched && route.place == place && route.host == host;
        let before = self.route.lock().clone().filter(is_same);
        if let Some(before) = before.as_ref().filter(|before| before.origin == Origin::Inspected) {
            return self.admit(Arc::clone(before), method);
        }
        let vouched_name = match (before, &host, place.address) {
            (Some(before), ..) => before.name.clone(),
            (None, Some(host), Some(address)) => self.gateway.locator.vouch(host, address).await,
            (None, ..) => None,
        };
        let vouched = vouched_name.is_some();
        let name = vouched_name.or_else(|| host.as_ref().map(ToString::to_string));
        self.admit(Route { host, name, place, vouched, origin: Origin::Inspected }, method)
    }

    /// Checks another request along the route that the connection has.
    pub(super) fn admit_again(&self, method: &str) -> Result<Arc<Route>, Refusal> {
        let route = self.route.lock().clone();
        self.admit(route.ok_or(Refusal::Blocked)?, Some(method))
    }

    /// Connects along an admitted route.
    ///
    /// The client takes itself for connected, so it will not fall back to the name's other addresses. This does.
    pub(super) async fn dial_for(&self, route: Arc<Route>, traffic: Traffic) -> Result<(TcpStream, Place), Refusal> {
        let (dialer, host) = (&self.gateway.dialer, route.host.as_ref().filter(|_| route.vouched));
        if let Some(host) = host.filter(|_| dialer.goes_by_name()) {
            let server = dialer.carry_by_name(host, route.place.port, traffic).await;
            let server = server.map_err(|_| Refusal::Unreachable)?;
            return Ok((server, route.place));
        }
        let others = async {
            let Some(host) = host else { return Vec::new() };
            let located = self.gateway.locator.locate(host).await;
            if !located.vouched || Some(&located.meant) != route.name.as_ref() {
                return Vec::new();
            }
            self.reachable(&route, &located.addresses)
        };
        let preferred = SocketAddr::new(route.place.address.ok_or(Refusal::Unreachable)?, route.place.port);
        let dialled = dialer.carry(preferred, Box::pin(others), traffic).await;
        let (server, address) = dialled.map_err(|_| Refusal::Unreachable)?;
        if address != preferred {
            self.admit(Route { place: address.into(), ..Route::clone(&route) }, None)?;
        }
        Ok((server, address.into()))
    }

    /// Resolves the host that a client asks for, and connects to one of the addresses that the policy allows for it.
    pub(super) async fn admit_and_dial(
        &self,
        host: &Host,
        port: u16,
        method: Option<&str>,
        traffic: Traffic,
    ) -> Result<(TcpStream, Place), Refusal> {
        let place = Place { address: None, port };
        let mut route = Route { host: None, name: None, place, vouched: true, origin: Origin::Requested };
        let addresses = match host {
            Host::Address(address) => vec![*address],
            Host::Name(name) if self.gateway.dialer.goes_by_name() && !self.gateway.locator.is_listed(name) => {
                (route.host, route.name) = (Some(name.clone()), Some(name.to_string()));
                if let Some(reason) = self.gateway.dialer.forbids_name(name, port) {
                    self.record_overruled(&route, reason, method);
                    return Err(Refusal::Blocked);
                }
                return self.dial_for(self.admit(route, method)?, traffic).await;
            }
            Host::Name(name) => {
                let Located { meant, addresses, vouched } = self.gateway.locator.locate(name).await;
                (route.host, route.name, route.vouched) = (Some(name.clone()), Some(meant), vouched);
                addresses
            }
            Host::Pod { .. } => return Err(Refusal::Malformed),
        };
        let allowed = self.reachable(&route, &addresses);
        let Some((first, others)) = allowed.split_first() else {
            route.place.address = addresses.first().copied();
            return Err(self.refuse(&route, method));
        };
        let dialled = self.gateway.dialer.carry(*first, async { others.to_vec() }, traffic).await;
        route.place = dialled.as_ref().map_or(*first, |(_, address)| *address).into();
        let place = self.admit(route, method)?.place;
        dialled.map(|(server, _)| (server, place)).map_err(|_| Refusal::Unreachable)
    }

    pub(super) fn refuse_nameless(&self, port: u16, method: Option<&str>) -> Refusal {
        let place = Place { address: None, port };
        self.refuse(&Route { host: None, name: None, place, vouched: false, origin: Origin::Inspected }, method)
    }

    /// Records why a host has no address to connect to. The route holds its first one, if it has any.
    fn refuse(&self, route: &Route, method: Option<&str>) -> Refusal {
        let (snapshot, names) = (self.gateway.policy.get(), self.gateway.locator.names());
        let (mut event, name) = (route.event(&snapshot), route.name.as_deref().unwrap_or_default());
        match route.place.address {
            _ if !event.verdict.passes() => {}
            Some(address) => {
                let forbidden = self.gateway.dialer.forbids(SocketAddr::new(address, route.place.port));
                event.overrule(forbidden.unwrap_or(Reason::EarlierPolicy));
            }
            None if !names.judge(&snapshot, name).passes() => event.overrule(Reason::BlockedBeforeSearchDomain),
            None => {
                self.record(&mut event, method);
                let blocked = names.blocked_expansions(&snapshot, name);
                if !blocked.is_empty() {
                    self.gateway.audit.unresolved(name, &blocked, self.client_in_log());
                }
                return Refusal::Unreachable;
            }
        }
        self.record(&mut event, method);
        Refusal::Blocked
    }

    /// Those of a host's addresses that a route like this one may lead to.
    fn reachable(&self, route: &Route, addresses: &[IpAddr]) -> Vec<SocketAddr> {
        let (snapshot, mut candidate, mut allowed) = (self.gateway.policy.get(), route.clone(), Vec::new());
        for address in addresses.iter().map(|address| SocketAddr::new(*address, route.place.port)) {
            candidate.place = address.into();
            if candidate.may_stay(&snapshot) && self.gateway.dialer.forbids(address).is_none() {
                allowed.push(address);
            }
        }
        allowed
    }

    /// The client has asked for a tunnel along the connection's route. Returns whether the name in it must be checked.
    pub(super) fn enter_tunnel(&self) -> bool {
        let mut route = self.route.lock();
        match route.as_mut() {
            Some(route) if !route.must_inspect(&self.gateway.policy.get()) => {
                Arc::make_mut(route).origin = Origin::Tunnelled;
                false
            }
            _ => true,
        }
    }
}
