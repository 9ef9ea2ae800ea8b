//! The gateway: checks the name on a connection, whether it was redirected here or sent to the HTTP proxy.

pub(crate) mod head;
mod http;
mod inbox;
mod route;
mod splice;
mod tls;

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::listener::{self, Slot};
use crate::{Sidecar, api, dns};
use inbox::Inbox;
use route::{Refusal, Route};

/// How long a client has to say where it is going.
const HANDSHAKE: Duration = Duration::from_secs(10);
/// For each listener.
const MAX_CONNECTIONS: usize = 1024;
/// Two sockets, and a pipe each way.
const DESCRIPTORS_EACH: u64 = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Door {
    Redirect,
    Proxy,
}

/// How many connections each listener may hold, and still leave descriptors for DNS and the API.
pub fn connection_limit(descriptors: u64, listeners: usize) -> usize {
    let reserved = (2 * dns::server::MAX_CLIENTS + api::MAX_CLIENTS + 192) as u64;
    let each = descriptors.saturating_sub(reserved) / DESCRIPTORS_EACH / listeners.max(1) as u64;
    usize::try_from(each).unwrap_or(usize::MAX).clamp(8, MAX_CONNECTIONS)
}

struct Connection {
    sidecar: Rc<Sidecar>,
    client: TcpStream,
    slot: Rc<Slot>,
    /// Where it was last allowed to go, which each new policy must allow too.
    route: RefCell<Option<Route>>,
    /// Where it is a tunnel to, if nothing has looked inside.
    unseen: Cell<Option<SocketAddr>>,
}

pub async fn serve(sidecar: Rc<Sidecar>, listener: TcpListener, door: Door, limit: usize) {
    let handle = |client, slot| {
        Connection { sidecar: Rc::clone(&sidecar), client, slot, route: RefCell::new(None), unseen: Cell::new(None) }
            .run(door)
    };
    listener::serve(listener, limit, &sidecar.metrics.shed_connections, handle).await;
}

impl Connection {
    async fn run(self, door: Door) -> io::Result<()> {
        // Any end but an orderly one is a reset, so that the client cannot take a cut stream for a whole one.
        SockRef::from(&self.client).set_linger(Some(Duration::ZERO))?;
        let mut inbox = Inbox::new(&self.client);
        let work = async {
            match door {
                Door::Redirect => self.inspect(&mut inbox, self.original_destination()?, None).await,
                Door::Proxy => self.proxy(&mut inbox).await,
            }
        };
        let outcome = tokio::select! {
            biased;
            () = self.revoked() => Err(io::ErrorKind::PermissionDenied.into()),
            outcome = work => outcome,
        };
        outcome.and_then(|()| SockRef::from(&self.client).set_linger(None))
    }

    /// Returns when a new policy no longer allows this connection.
    async fn revoked(&self) {
        let mut policies = self.sidecar.policy.subscribe();
        while policies.changed().await.is_ok() {
            let blocked =
                self.route.borrow().as_ref().is_some_and(|route| !route.decide(&self.sidecar.snapshot()).0.passes());
            if blocked || self.unseen.get().is_some_and(|address| self.must_inspect(address)) {
                return;
            }
        }
    }

    fn must_inspect(&self, address: SocketAddr) -> bool {
        self.sidecar.snapshot().must_inspect(address.ip(), egress_policy::Port::tcp(address.port()))
    }

    /// An error for a client that came straight to the gateway's port.
    fn original_destination(&self) -> io::Result<SocketAddr> {
        let (socket, local) = (SockRef::from(&self.client), self.client.local_addr()?);
        let original = if local.is_ipv4() { socket.original_dst_v4() } else { socket.original_dst_v6() }?;
        original
            .as_socket()
            .filter(|original| !original.ip().is_loopback())
            .ok_or(io::ErrorKind::PermissionDenied.into())
    }

    /// Carries a connection to `address` if the names in it are allowed there. `server` may be connected already.
    async fn inspect(&self, inbox: &mut Inbox<'_>, address: SocketAddr, server: Option<TcpStream>) -> io::Result<()> {
        self.slot.set_busy(false);
        let opening = async {
            match inbox.first_byte().await? {
                tls::HANDSHAKE_RECORD => tls::server_name(inbox).await.map(Err),
                _ => inbox.head().await.map(Ok),
            }
        };
        let name = match timeout(HANDSHAKE, opening).await {
            Ok(Ok(Ok(head))) => return self.requests(inbox, head, Some(address), server).await,
            Ok(Ok(Err(name))) => name,
            // A client that only tried the port has asked for nothing.
            Ok(Err(_)) if inbox.bytes().is_empty() => return Ok(()),
            Ok(Err(_)) | Err(_) => None,
        };
        self.admit_at(name, address, None).await.map_err(|_| io::ErrorKind::PermissionDenied)?;
        let server = match server {
            Some(server) => server,
            None => self.sidecar.dial(address).await?,
        };
        self.tunnel(inbox, &server).await
    }

    async fn proxy(&self, inbox: &mut Inbox<'_>) -> io::Result<()> {
        let Ok(head) = timeout(HANDSHAKE, inbox.head()).await? else { return self.refuse(Refusal::Malformed).await };
        if head.method != "CONNECT" {
            return self.requests(inbox, head, None, None).await;
        }
        inbox.consume(head.length);
        let (server, address) = match self.admit_and_dial(&head).await {
            Ok(opened) => opened,
            Err(refusal) => return self.refuse(refusal).await,
        };
        splice::write_all(&self.client, b"HTTP/1.1 200 Connection established\r\n\r\n").await?;
        if self.must_inspect(address) {
            return self.inspect(inbox, address, Some(server)).await;
        }
        self.unseen.set(Some(address));
        self.tunnel(inbox, &server).await
    }

    /// Passes bytes both ways unchanged, until both sides have closed.
    async fn tunnel(&self, inbox: &mut Inbox<'_>, server: &TcpStream) -> io::Result<()> {
        let up = async {
            inbox.forward(server, None, &self.slot).await?;
            splice::close_write(server);
            Ok(())
        };
        let down = async {
            splice::pump(server, &self.client, None, &self.slot).await?;
            splice::close_write(&self.client);
            Ok::<(), io::Error>(())
        };
        tokio::try_join!(up, down).map(drop)
    }
}
