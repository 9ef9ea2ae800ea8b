//! Connections that no firewall has judged: decides each as the firewall would, by the names that its address has.

use std::io;
use std::sync::Arc;

use egress_policy::Verdict;
use hyper::body::Bytes;

use super::admit::Refusal;
use super::route::{Origin, Place, Route};
use super::{Connection, HTTP_PORT};
use crate::engine::Snapshot;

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
        let place = Place::from(address);
        let nameless = Route { host: None, name: None, place, vouched: false, origin: Origin::Captured };
        let named =
            |name: String| Route { host: name.parse().ok(), name: Some(name), vouched: true, ..nameless.clone() };
        let routes = self.gateway.locator.names_at(address.ip()).into_iter().map(named).chain([nameless.clone()]);
        let route = routes.min_by_key(|route| passage(route, &snapshot)).unwrap_or(nameless);

        if let Some(reason) = self.gateway.dialer.forbids(address) {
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
            return self.inspect(Bytes::new(), place, None).await;
        }
        self.admit(route, None)?;
        self.pass_on(Bytes::new(), None).await
    }
}
