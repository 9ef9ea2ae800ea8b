//! Handles the connections of `run`, which no firewall has filtered. Each is decided as the firewall would decide it,
//! by the domains that resolved to its IP address.

use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::sync::Arc;

use egress_policy::Verdict;
use hyper::body::Bytes;
use socket2::SockRef;

use super::admission::Refusal;
use super::route::{Endpoint, Origin, Route};
use super::{Connection, HTTP_PORT};
use crate::decision::PolicySnapshot;

/// How a route treats a connection. If several domains share the IP address, the earliest variant wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Treatment {
    /// This comes first, so that no other domain or rule can be used to bypass the request rules.
    Decrypted,
    /// The connection is allowed, and is passed through without inspection.
    Open,
    Inspected,
    /// The policy would block the connection, but `audit: true` lets it through.
    Audited,
    Closed,
}

fn treatment(route: &Route, snapshot: &PolicySnapshot) -> Treatment {
    match route.decide(snapshot).verdict {
        Verdict::Allowed | Verdict::WouldBlock if route.is_decrypted(snapshot) => Treatment::Decrypted,
        Verdict::Allowed if route.must_inspect(snapshot) => Treatment::Inspected,
        Verdict::Allowed => Treatment::Open,
        Verdict::WouldBlock => Treatment::Audited,
        Verdict::Blocked => Treatment::Closed,
    }
}

impl Connection {
    pub(super) async fn serve_captured(self: &Arc<Self>, address: SocketAddr) -> io::Result<()> {
        let snapshot = self.policy.get();
        let virtual_domain = self.proxy.host_resolver.virtual_name(address.ip());
        let endpoint = Endpoint { address: virtual_domain.is_none().then_some(address.ip()), port: address.port() };
        let without_domain =
            Route { host: None, name: None, endpoint, address_verified: false, origin: Origin::Captured };
        let named = |name: String| Route {
            host: name.parse().ok(),
            name: Some(name),
            address_verified: true,
            ..without_domain.clone()
        };
        let routes = self
            .proxy
            .host_resolver
            .live_domains_at(address.ip())
            .into_iter()
            .map(named)
            .chain([without_domain.clone()]);
        let (route, forbidden) = match &virtual_domain {
            Some(name) => (named(name.to_string()), self.proxy.dialer.reason_to_block_domain(name, endpoint.port)),
            None => {
                let route = routes.min_by_key(|route| treatment(route, &snapshot));
                (route.unwrap_or(without_domain), self.proxy.dialer.reason_to_block(address))
            }
        };

        if let Some(reason) = forbidden {
            let mut event = route.event(&snapshot);
            event.block_for(reason);
            self.proxy.audit.connection(&event);
            return Err(Refusal::Blocked.into());
        }
        let is_inspected = match treatment(&route, &snapshot) {
            Treatment::Decrypted | Treatment::Inspected => true,
            // An upstream proxy accepts plain HTTP only as requests, and not in a tunnel.
            Treatment::Open | Treatment::Audited => {
                endpoint.port == HTTP_PORT && self.proxy.dialer.has_upstream_proxy()
            }
            Treatment::Closed => false,
        };
        if is_inspected {
            if virtual_domain.is_some() {
                // There is no real IP address to check the SNI or `Host` against, so it must match the domain of the
                // virtual address.
                self.admit(route, None)?;
            }
            return self.inspect(Bytes::new(), endpoint, None).await;
        }
        let route = self.admit(route, None)?;
        self.forward_admitted(Bytes::new(), None)
            .await
            .inspect_err(|error| self.warn_if_undelivered(&route, address, error))
    }

    /// Warns if the client has already written data. Its `connect()` succeeded, so a client that only writes may never
    /// learn that the server was unreachable.
    fn warn_if_undelivered(&self, route: &Route, address: SocketAddr, error: &io::Error) {
        let has_written =
            || SockRef::from(&*self.client).peek(&mut [MaybeUninit::uninit()]).is_ok_and(|bytes| bytes > 0);
        if error.kind() == io::Error::from(Refusal::Unreachable).kind() && has_written() {
            let server = route.host.as_ref().map_or(address.to_string(), |host| format!("{host}:{}", address.port()));
            tracing::warn!("{server} cannot be reached, so the data that the command wrote to it was not delivered");
        }
    }
}
