//! Works out a connection's route, checks it against the policy, logs the decision, and connects to the server.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use egress_policy::{DomainName, Host, Verdict};
use tokio::net::TcpStream;

use super::Connection;
use super::request_line::RequestLine;
use super::route::{Endpoint, Origin, Route};
use crate::audit::Event;
use crate::decision::Reason;
use crate::dialer::Traffic;
use crate::resolver::ResolvedHost;

/// The reason why the proxy does not forward a connection or request. Each has its own HTTP response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Blocked,
    Malformed,
    Unreachable,
    Untrusted,
    Overloaded,
    /// The `Host` of a decrypted request differs from the SNI of its connection.
    Misdirected,
    NoCredential,
    HeadTooLarge,
    /// The response to a request with a credential uses an encoding in which secrets cannot be masked.
    Unmaskable,
}

impl From<Refusal> for io::Error {
    fn from(_: Refusal) -> Self {
        io::ErrorKind::ConnectionRefused.into()
    }
}

impl Connection {
    pub(super) fn record(&self, event: &mut Event, request: Option<RequestLine<'_>>) {
        let method = request.map(|request| request.method);
        if event.method.as_deref() != method {
            event.method = method.map(str::to_owned);
        }
        let needs_path = event.verdict != Verdict::Allowed || self.proxy.audit.logs_paths();
        event.path = request.and_then(|request| request.path).filter(|_| needs_path).map(str::to_owned);
        if event.client.is_none() {
            event.client.clone_from(&self.client_in_log);
        }
        self.proxy.audit.connection(event);
        if event.verdict == Verdict::Blocked && self.policy.get().explains_denials() {
            *self.last_denial.lock() = Some(Box::new(event.clone()));
        }
    }

    /// Checks a route against the active policy and logs the decision. An allowed route becomes the connection's route.
    pub(super) fn admit(
        &self,
        route: impl Into<Arc<Route>>,
        request: Option<RequestLine<'_>>,
    ) -> Result<Arc<Route>, Refusal> {
        let (route, snapshot) = (route.into(), self.policy.get());
        let mut cached_decision = self.cached_decision(&route, &snapshot);
        let passes = cached_decision.event.verdict.passes();
        // An allowed connection that is decrypted is not logged, because each of its requests will be.
        if !(passes && cached_decision.requests.is_some()) {
            self.record(&mut cached_decision.event, request);
        }
        if !passes {
            return Err(Refusal::Blocked);
        }
        let former = self.route.lock().replace(Arc::clone(&route));
        if !former.is_some_and(|former| (&former.name, former.endpoint) == (&route.name, route.endpoint)) {
            cached_decision.event.client.clone_from(&self.client_in_log);
            self.slot.count_bytes_in(self.proxy.audit.begin_transfer(&cached_decision.event));
        }
        drop(cached_decision);
        Ok(route)
    }

    /// Logs that the proxy itself blocked the connection's current route, whatever the policy allows.
    pub(super) fn block_for(&self, reason: Reason) -> Refusal {
        if let Some(route) = self.route.lock().as_ref() {
            self.record_blocked(route, reason, None);
        }
        Refusal::Blocked
    }

    fn record_blocked(&self, route: &Route, reason: Reason, request: Option<RequestLine<'_>>) {
        let mut event = route.event(&self.policy.get());
        event.block_for(reason);
        self.record(&mut event, request);
    }

    /// Checks the SNI or `Host` of a connection whose destination the client chose.
    pub(super) async fn admit_to_endpoint(
        &self,
        host: Option<DomainName>,
        endpoint: Endpoint,
        request: Option<RequestLine<'_>>,
    ) -> Result<Arc<Route>, Refusal> {
        let is_same = |route: &Arc<Route>| route.address_verified && route.endpoint == endpoint && route.host == host;
        let before = self.route.lock().clone().filter(is_same);
        if let Some(before) = before.as_ref().filter(|before| before.origin == Origin::Inspected) {
            return self.admit(Arc::clone(before), request);
        }
        let verified_name = match (before, &host, endpoint.address) {
            (Some(before), ..) => before.name.clone(),
            (None, Some(host), Some(address)) => {
                self.proxy.host_resolver.verify_address(&self.policy, host, address).await
            }
            (None, ..) => None,
        };
        let address_verified = verified_name.is_some();
        let name = verified_name.or_else(|| host.as_ref().map(ToString::to_string));
        self.admit(Route { host, name, endpoint, address_verified, origin: Origin::Inspected }, request)
    }

    /// Checks the connection's current route again for another request.
    pub(super) fn admit_again(&self, request: RequestLine<'_>) -> Result<Arc<Route>, Refusal> {
        let route = self.route.lock().clone();
        self.admit(route.ok_or(Refusal::Blocked)?, Some(request))
    }

    /// Connects to the server of an allowed route, and falls back to the domain's other IP addresses. The client cannot
    /// do that itself, because its own `connect` has already succeeded.
    pub(super) async fn dial_for(&self, route: Arc<Route>, traffic: Traffic) -> Result<(TcpStream, Endpoint), Refusal> {
        let (dialer, host) = (&self.proxy.dialer, route.host.as_ref().filter(|_| route.address_verified));
        if let Some(host) = host.filter(|_| dialer.proxy_resolves_names()) {
            let server = dialer.connect_via_proxy_by_name(host, route.endpoint.port, traffic).await;
            let server = server.map_err(|_| Refusal::Unreachable)?;
            return Ok((server, route.endpoint));
        }
        let others = async {
            let Some(host) = host else { return Vec::new() };
            let resolved = self.proxy.host_resolver.resolve(&self.policy, host).await;
            if !resolved.address_verified || Some(&resolved.effective_name) != route.name.as_ref() {
                return Vec::new();
            }
            self.reachable(&route, &resolved.addresses)
        };
        let preferred = SocketAddr::new(route.endpoint.address.ok_or(Refusal::Unreachable)?, route.endpoint.port);
        let dialled = dialer.connect_for_workload(preferred, Box::pin(others), traffic).await;
        let (server, address) = dialled.map_err(|_| Refusal::Unreachable)?;
        if address != preferred {
            self.admit(Route { endpoint: address.into(), ..Route::clone(&route) }, None)?;
        }
        Ok((server, address.into()))
    }

    /// Resolves the host that a client asked for, and connects to one of the IP addresses that the policy allows for
    /// it.
    pub(super) async fn admit_and_dial(
        &self,
        host: &Host,
        port: u16,
        request: Option<RequestLine<'_>>,
        traffic: Traffic,
    ) -> Result<(TcpStream, Endpoint), Refusal> {
        let endpoint = Endpoint { address: None, port };
        let mut route = Route { host: None, name: None, endpoint, address_verified: true, origin: Origin::Requested };
        let addresses = match host {
            Host::Address(address) => vec![*address],
            Host::Name(name)
                if self.proxy.dialer.proxy_resolves_names() && !self.proxy.host_resolver.is_in_hosts_file(name) =>
            {
                (route.host, route.name) = (Some(name.clone()), Some(name.to_string()));
                if let Some(reason) = self.proxy.dialer.reason_to_block_domain(name, port) {
                    self.record_blocked(&route, reason, request);
                    return Err(Refusal::Blocked);
                }
                return self.dial_for(self.admit(route, request)?, traffic).await;
            }
            Host::Name(name) => {
                let ResolvedHost { effective_name, addresses, address_verified } =
                    self.proxy.host_resolver.resolve(&self.policy, name).await;
                (route.host, route.name, route.address_verified) =
                    (Some(name.clone()), Some(effective_name), address_verified);
                addresses
            }
            Host::Pod { .. } => return Err(Refusal::Malformed),
        };
        let allowed = self.reachable(&route, &addresses);
        let Some((first, others)) = allowed.split_first() else {
            route.endpoint.address = addresses.first().copied();
            return Err(self.refuse(&route, request));
        };
        let dialled = self.proxy.dialer.connect_for_workload(*first, async { others.to_vec() }, traffic).await;
        route.endpoint = dialled.as_ref().map_or(*first, |(_, address)| *address).into();
        let endpoint = self.admit(route, request)?.endpoint;
        dialled.map(|(server, _)| (server, endpoint)).map_err(|_| Refusal::Unreachable)
    }

    pub(super) fn refuse_without_host(&self, port: u16, request: Option<RequestLine<'_>>) -> Refusal {
        let endpoint = Endpoint { address: None, port };
        self.refuse(
            &Route { host: None, name: None, endpoint, address_verified: false, origin: Origin::Inspected },
            request,
        )
    }

    /// Logs why a host has no IP address that may be connected to. `route` contains the host's first address, if it has
    /// any.
    fn refuse(&self, route: &Route, request: Option<RequestLine<'_>>) -> Refusal {
        let (snapshot, lookup_filter) = (self.policy.get(), self.proxy.host_resolver.lookup_filter());
        let (mut event, name) = (route.event(&snapshot), route.name.as_deref().unwrap_or_default());
        match route.endpoint.address {
            _ if !event.verdict.passes() => {}
            Some(address) => {
                let forbidden = self.proxy.dialer.reason_to_block(SocketAddr::new(address, route.endpoint.port));
                event.block_for(forbidden.unwrap_or(Reason::EarlierPolicy));
            }
            None if !lookup_filter.decide(&snapshot, name).passes() => {
                event.block_for(Reason::BlockedBeforeSearchDomain)
            }
            None => {
                self.record(&mut event, request);
                let blocked = lookup_filter.blocked_expansions(&snapshot, name);
                if !blocked.is_empty() {
                    self.proxy.audit.unresolved(name, &blocked, self.client_in_log.as_ref());
                }
                return Refusal::Unreachable;
            }
        }
        self.record(&mut event, request);
        Refusal::Blocked
    }

    /// Returns those of a host's IP addresses that the policy allows for this route.
    fn reachable(&self, route: &Route, addresses: &[IpAddr]) -> Vec<SocketAddr> {
        let (snapshot, mut candidate, mut allowed) = (self.policy.get(), route.clone(), Vec::new());
        for address in addresses.iter().map(|address| SocketAddr::new(*address, route.endpoint.port)) {
            candidate.endpoint = address.into();
            if candidate.is_still_allowed(&snapshot) && self.proxy.dialer.reason_to_block(address).is_none() {
                allowed.push(address);
            }
        }
        allowed
    }

    /// Records that the client has opened a `CONNECT` tunnel on the current route. Returns whether the SNI or `Host`
    /// inside it must be checked.
    pub(super) fn enter_tunnel(&self) -> bool {
        let mut route = self.route.lock();
        match route.as_mut() {
            Some(route) if !route.must_inspect(&self.policy.get()) => {
                Arc::make_mut(route).origin = Origin::Tunnelled;
                false
            }
            _ => true,
        }
    }
}
