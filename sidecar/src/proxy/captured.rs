//! Connections that no firewall has judged: decides each as the firewall would, by the names that its address has.

use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::sync::Arc;

use egress_policy::Verdict;
use hyper::body::Bytes;
use socket2::SockRef;

use super::admission::Refusal;
use super::route::{Origin, Place, Route};
use super::{Connection, HTTP_PORT};
use crate::decision::Snapshot;

/// What a route does for a connection, in the order in which one prevails over another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Passage {
    /// No other name or rule opens a way round its request rules.
    Decrypted,
    Open,
    Inspected,
    Audited,
    Closed,
}

fn passage(route: &Route, snapshot: &Snapshot) -> Passage {
    match route.decide(snapshot).verdict {
        Verdict::Allowed | Verdict::WouldBlock if route.is_decrypted(snapshot) => Passage::Decrypted,
        Verdict::Allowed if route.must_inspect(snapshot) => Passage::Inspected,
        Verdict::Allowed => Passage::Open,
        Verdict::WouldBlock => Passage::Audited,
        Verdict::Blocked => Passage::Closed,
    }
}

impl Connection {
    pub(super) async fn captured(self: &Arc<Self>) -> io::Result<()> {
        let (address, snapshot) = (self.original_destination()?, self.gateway.policy.get());
        let by_name = self.gateway.locator.virtual_name(address.ip());
        let place = Place { address: by_name.is_none().then_some(address.ip()), port: address.port() };
        let nameless = Route { host: None, name: None, place, vouched: false, origin: Origin::Captured };
        let named =
            |name: String| Route { host: name.parse().ok(), name: Some(name), vouched: true, ..nameless.clone() };
        let routes = self.gateway.locator.names_at(address.ip()).into_iter().map(named).chain([nameless.clone()]);
        let (route, forbidden) = match &by_name {
            Some(name) => (named(name.to_string()), self.gateway.dialer.forbids_name(name, place.port)),
            None => {
                let route = routes.min_by_key(|route| passage(route, &snapshot));
                (route.unwrap_or(nameless), self.gateway.dialer.forbids(address))
            }
        };

        if let Some(reason) = forbidden {
            let mut event = route.event(&snapshot);
            event.overrule(reason);
            self.gateway.audit.connection(&event);
            return Err(Refusal::Blocked.into());
        }
        let is_read = match passage(&route, &snapshot) {
            Passage::Decrypted | Passage::Inspected => true,
            // An upstream proxy takes plain HTTP only as requests.
            Passage::Open | Passage::Audited => place.port == HTTP_PORT && self.gateway.dialer.has_proxy(),
            Passage::Closed => false,
        };
        if is_read {
            if by_name.is_some() {
                // With no address to check it against, the name on the connection must be this one.
                self.admit(route, None)?;
            }
            return self.inspect(Bytes::new(), place, None).await;
        }
        let route = self.admit(route, None)?;
        self.pass_on(Bytes::new(), None).await.inspect_err(|error| self.warn_if_undelivered(&route, address, error))
    }

    /// The client's `connect()` succeeded, so one that only writes may never learn that the server was not reached.
    fn warn_if_undelivered(&self, route: &Route, address: SocketAddr, error: &io::Error) {
        let has_written =
            || SockRef::from(&*self.client).peek(&mut [MaybeUninit::uninit()]).is_ok_and(|bytes| bytes > 0);
        if error.kind() == io::Error::from(Refusal::Unreachable).kind() && has_written() {
            let server = route.host.as_ref().map_or(address.to_string(), |host| format!("{host}:{}", address.port()));
            tracing::warn!("{server} cannot be reached, so what the command wrote to it was not delivered");
        }
    }
}
