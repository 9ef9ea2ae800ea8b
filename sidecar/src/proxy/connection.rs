//! Handles one client connection, from its first bytes until it ends or a new policy revokes it.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use egress_policy::{DomainName, Host, Listener, Port};
use hyper::body::Bytes;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::net::TcpStream;

use super::admission::Refusal;
use super::cached_decision::CachedDecision;
use super::first_bytes::{self, FirstBytes};
use super::http_message::refusal;
use super::http1::{self, Ending, Routing};
use super::request_filter::AllowedRequest;
use super::route::{Endpoint, Route};
use super::{ListenerKind, Proxy, decrypted, splice, tunnel};
use crate::audit::Event;
use crate::decision::denials::DENIAL_ADDRESS;
use crate::decision::{ActivePolicy, Client};
use crate::dialer::Traffic;
use crate::listener::Slot;
use crate::protocol::{announcement, canary_discovery};

pub(super) struct Connection {
    pub proxy: Arc<Proxy>,
    pub client: Arc<TcpStream>,
    pub slot: Arc<Slot>,
    /// The policy of the pod that opened the connection.
    pub policy: ActivePolicy,
    /// This is set only if the proxy serves several workloads.
    pub client_in_log: Option<Client>,
    /// The last route that was allowed for this connection. Each new policy must allow it too.
    pub route: Mutex<Option<Arc<Route>>>,
    pub cached_decision: Mutex<Option<CachedDecision>>,
    /// The HTTP/1 request that is in progress, if request rules or credentials apply to the domain.
    pub request: Mutex<Weak<AllowedRequest>>,
    /// Under `explainDenials`, the last event that was blocked, which the 403 describes.
    pub last_denial: Mutex<Option<Box<Event>>>,
    is_spliced: AtomicBool,
}

impl Drop for Connection {
    fn drop(&mut self) {
        // An idle connection is closed gracefully, as a server would close it, so that the kernel still delivers the
        // last response.
        if self.slot.is_closing() && self.route.get_mut().is_some() {
            let _ = SockRef::from(&*self.client).set_linger(None);
        }
    }
}

impl Connection {
    pub(super) fn new(proxy: Arc<Proxy>, client: TcpStream, slot: Arc<Slot>) -> Arc<Self> {
        let (route, cached_decision, request, last_denial, is_spliced) = Default::default();
        let (sender, policy) = proxy.clients.policy_for(slot.client);
        Arc::new(Self {
            policy,
            client_in_log: proxy.is_shared.then_some(sender),
            proxy,
            client: Arc::new(client),
            slot,
            route,
            cached_decision,
            request,
            last_denial,
            is_spliced,
        })
    }

    pub(super) async fn run(self: Arc<Self>, kind: ListenerKind) -> io::Result<()> {
        // Unless the connection ends normally, it is reset, so that the client cannot mistake a truncated stream for a
        // complete one.
        SockRef::from(&*self.client).set_linger(Some(Duration::ZERO))?;
        let work = async {
            match kind {
                ListenerKind::Transparent | ListenerKind::Captured => match self.original_destination()? {
                    address if address.ip() == DENIAL_ADDRESS => {
                        Box::pin(self.serve_by_name(address.port(), None)).await
                    }
                    address if kind == ListenerKind::Captured => Box::pin(self.serve_captured(address)).await,
                    address => self.inspect(Bytes::new(), address.into(), None).await,
                },
                ListenerKind::GatewayAddress => self.serve_gateway_address().await,
                ListenerKind::Explicit => Box::pin(self.serve_explicit_proxy()).await,
            }
        };
        tokio::select! {
            biased;
            () = self.revoked() => return Err(io::ErrorKind::PermissionDenied.into()),
            outcome = work => outcome?,
        }
        SockRef::from(&*self.client).set_linger(None)
    }

    /// Returns when a new policy no longer allows this connection.
    async fn revoked(&self) {
        let mut policy = self.policy.clone();
        loop {
            let snapshot = policy.next().await;
            let is_spliced = self.is_spliced.load(Ordering::Relaxed);
            let must_end =
                |route: &Route| !route.is_still_allowed(&snapshot) || (is_spliced && route.is_decrypted(&snapshot));
            let is_request_revoked =
                self.request.lock().upgrade().is_some_and(|request| !request.is_still_allowed(&snapshot));
            if is_request_revoked || self.route.lock().as_deref().is_some_and(must_end) {
                return;
            }
        }
    }

    /// Returns the destination from before NAT. It is an error if the client connected directly to the proxy's port.
    fn original_destination(&self) -> io::Result<SocketAddr> {
        let (socket, local) = (SockRef::from(&*self.client), self.client.local_addr()?);
        let original = if local.is_ipv4() { socket.original_dst_v4() } else { socket.original_dst_v6() }?;
        original
            .as_socket()
            .filter(|original| original.ip() != local.ip())
            .ok_or(io::ErrorKind::PermissionDenied.into())
    }

    /// Forwards a connection to `endpoint` if its SNI or `Host` is allowed there. `read` contains bytes that were
    /// already read from the client. `server` is the connection to the server, if one is open already.
    pub(super) async fn inspect(
        self: &Arc<Self>,
        read: Bytes,
        endpoint: Endpoint,
        server: Option<TcpStream>,
    ) -> io::Result<()> {
        let (first_bytes, read) = first_bytes::read(&self.client, read).await;
        let name = match first_bytes {
            // A client that closes without sending anything has made no request, so nothing is logged.
            FirstBytes::Nothing => return Ok(()),
            FirstBytes::Http => {
                return Box::pin(http1::serve(self, Routing::ToEndpoint(endpoint), read, server)).await.map(drop);
            }
            FirstBytes::ConflictingLengths => return refusal::send(&self.client, Refusal::Malformed).await,
            FirstBytes::Named(name) => Some(name),
            FirstBytes::Unrecognized => None,
        };
        let in_progress = self.slot.begin();
        let admitted = self.admit_to_endpoint(name.clone(), endpoint, None).await;
        drop(in_progress);
        match admitted {
            Ok(_) => self.forward_admitted(read, server).await,
            Err(refusal) => {
                drop(server);
                Box::pin(self.refuse_tls(refusal, name.ok_or(refusal)?, read)).await
            }
        }
    }

    /// Forwards an allowed connection that is not plain HTTP. It is decrypted if the policy requires that, and
    /// otherwise passed through.
    pub(super) async fn forward_admitted(self: &Arc<Self>, read: Bytes, server: Option<TcpStream>) -> io::Result<()> {
        let route = self.route.lock().clone().ok_or(io::ErrorKind::PermissionDenied)?;
        if let Some(host) = route.host.clone().filter(|_| route.is_decrypted(&self.policy.get())) {
            return Box::pin(decrypted::serve(self, host, read, Ok(server))).await;
        }
        // The proxy cannot see whether a request is in progress inside a tunnel, so a tunnel never counts as idle.
        let _in_progress = self.slot.begin();
        self.is_spliced.store(true, Ordering::Relaxed);
        let server = match server {
            Some(server) => server,
            None => Box::pin(self.dial_for(route, Traffic::Tunnel)).await?.0,
        };
        tunnel::relay(&self.client, read, &server, Bytes::new(), &self.slot).await
    }

    /// Forwards a connection that arrived at the gateway address to the same port of its domain. If only one allowed
    /// domain lists the port, that is the domain. Otherwise the SNI or `Host` names it.
    async fn serve_gateway_address(self: &Arc<Self>) -> io::Result<()> {
        let port = self.client.local_addr()?.port();
        let snapshot = self.policy.get();
        let is_inspected = |listener: &Listener| matches!(listener, Listener::To(name) if snapshot.decrypts(name.as_str(), Port::tcp(port)));
        // All of a pool's pods share the pool's listeners.
        let pool = self.proxy.clients.policy.get();
        let listener = pool.listeners().get(&port).filter(|listener| !is_inspected(listener)).cloned();
        drop((snapshot, pool));
        match listener {
            Some(Listener::To(name)) => self.serve_by_name(port, Some(name)).await,
            _ => self.serve_by_name(port, None).await,
        }
    }

    /// Resolves a connection's domain, and forwards it to that domain on this port. Unless the domain is given, the SNI
    /// or `Host` names it.
    async fn serve_by_name(self: &Arc<Self>, port: u16, domain: Option<DomainName>) -> io::Result<()> {
        let (first_bytes, read) = match domain {
            Some(name) => (FirstBytes::Named(name), Bytes::new()),
            None => first_bytes::read(&self.client, Bytes::new()).await,
        };
        let name = match first_bytes {
            FirstBytes::Nothing => return Ok(()),
            FirstBytes::Http => {
                return Box::pin(http1::serve(self, Routing::ByHostHeader(port), read, None)).await.map(drop);
            }
            FirstBytes::ConflictingLengths => return refusal::send(&self.client, Refusal::Malformed).await,
            FirstBytes::Unrecognized => return Err(self.refuse_without_host(port, None).into()),
            FirstBytes::Named(name) => name,
        };
        let in_progress = self.slot.begin();
        let dialled = Box::pin(self.admit_and_dial(&Host::Name(name.clone()), port, None, Traffic::Tunnel)).await;
        drop(in_progress);
        match dialled {
            Ok((server, _)) => self.forward_admitted(read, Some(server)).await,
            // Nothing has been read on a port that belongs to one domain, so its protocol may not be TLS.
            Err(refusal) if read.is_empty() => Err(refusal.into()),
            Err(refusal) => Box::pin(self.refuse_tls(refusal, name, read)).await,
        }
    }

    /// Tells a client's start gate the address of this replica's canary. The client cannot see the replica's IP address
    /// through the Service.
    async fn confirm_canary(&self, port: u16) -> io::Result<()> {
        let canary = SocketAddr::new(self.client.local_addr()?.ip().to_canonical(), port);
        self.answer_gate(canary_discovery::response(canary)).await
    }

    async fn answer_gate(&self, response: String) -> io::Result<()> {
        splice::write_all(&self.client, response.as_bytes()).await?;
        tunnel::close_gracefully(&self.client).await;
        Ok(())
    }

    async fn serve_explicit_proxy(self: &Arc<Self>) -> io::Result<()> {
        let read = match first_bytes::read(&self.client, Bytes::new()).await {
            (FirstBytes::Http, read) => read,
            (FirstBytes::Nothing, _) => return Ok(()),
            _ => return refusal::send(&self.client, Refusal::Malformed).await,
        };
        if let Some(port) = self.proxy.canary_port.filter(|_| canary_discovery::is_request(&read)) {
            return self.confirm_canary(port).await;
        }
        if let Some((pod_watch, uid)) = self.proxy.clients.pod_watch.as_ref().zip(announcement::read_request(&read)) {
            let response = announcement::response(&pod_watch.announce(self.slot.client, uid));
            return self.answer_gate(response).await;
        }
        let (server, endpoint, read) = match Box::pin(http1::serve(self, Routing::ExplicitProxy, read, None)).await? {
            Ending::Closed => return Ok(()),
            Ending::BlockedTunnel { host, read } => return self.refuse_tls(Refusal::Blocked, host, read).await,
            Ending::Tunnel { server, endpoint, read } => (server, endpoint, read),
        };
        match server {
            Some(server) if !self.enter_tunnel() => {
                let _in_progress = self.slot.begin();
                tunnel::relay(&self.client, read, &server, Bytes::new(), &self.slot).await
            }
            server => self.inspect(read, endpoint, server).await,
        }
    }
}
