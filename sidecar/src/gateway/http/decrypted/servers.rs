//! The connections to the server on behalf of one decrypted client: one over HTTP/2, or one for each request under way.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use egress_policy::DomainName;
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::{http1, http2};
use hyper::header::{EXPECT, HOST};
use hyper::http::uri::{Authority, Scheme};
use hyper::rt::Executor;
use hyper::{Request, Response, Uri, Version};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use super::tasks::Tasks;
use super::{HANDSHAKE_TIMEOUT, NARROW_WINDOW, SEND_BYTES};
use crate::dialer::tls::{HTTP1, HTTP2};
use crate::gateway::Connection;
use crate::gateway::admit::Refusal;
use crate::gateway::http::body::{Relayed, Source};
use crate::gateway::http::link::{self, BUFFER_BYTES, LAST_BYTES};
use crate::gateway::http::stream::Stream;
use crate::gateway::http::wire::{Sending, Side, Wire};
use crate::listener::{Place, Slot};

/// A server is far away, and a window bounds what comes in each round trip.
const WIDE_WINDOW: u32 = 1 << 20;

pub enum Failure {
    Refused(Refusal),
    /// A connection that had served before was closed with no response.
    Stale(hyper::Error),
    /// An HTTP/2 server reset the stream.
    Reset(h2::Reason),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

enum Sender {
    Single(http1::SendRequest<Relayed>),
    Shared(http2::SendRequest<Relayed>),
}

/// A connection that can take a request now.
pub struct Link {
    sender: Sender,
    is_new: bool,
}

pub struct Servers {
    connection: Arc<Connection>,
    host: DomainName,
    tasks: Tasks,
    /// The client speaks HTTP/2, so it may have several requests under way, and its headers have no letter case.
    is_multiplexed: bool,
    /// Connected, with no TLS yet.
    spare: Mutex<Option<TcpStream>>,
    shared: Mutex<Option<http2::SendRequest<Relayed>>>,
    singles: Mutex<Vec<http1::SendRequest<Relayed>>>,
    /// Until the server is known to lack HTTP/2, requests take turns to connect, since one connection may do for all.
    turn: tokio::sync::Mutex<()>,
    lacks_http2: AtomicBool,
    /// Held by the one connection that the client's own place covers.
    covered: Arc<tokio::sync::Mutex<()>>,
}

impl Servers {
    pub fn new(
        connection: Arc<Connection>,
        host: DomainName,
        spare: Option<TcpStream>,
        tasks: Tasks,
        is_multiplexed: bool,
    ) -> Self {
        let (shared, singles, turn, covered) = Default::default();
        Self {
            connection,
            host,
            tasks,
            is_multiplexed,
            spare: Mutex::new(spare),
            shared,
            singles,
            turn,
            lacks_http2: false.into(),
            covered,
        }
    }

    pub async fn link(&self, is_websocket: bool) -> Result<Link, Refusal> {
        match self.at_hand(is_websocket, !self.is_multiplexed).await {
            Some(sender) => Ok(Link { sender, is_new: false }),
            None => Box::pin(self.new_link(is_websocket)).await,
        }
    }

    /// `is_sequential` says that the client has no other request under way.
    async fn at_hand(&self, is_websocket: bool, is_sequential: bool) -> Option<Sender> {
        if let Some(sender) = self.shared.lock().clone().filter(|sender| !is_websocket && !sender.is_closed()) {
            return Some(Sender::Shared(sender));
        }
        let mut sender = {
            let mut singles = self.singles.lock();
            singles.retain(|sender| !sender.is_closed());
            let at = singles.iter().position(|sender| is_sequential || sender.is_ready())?;
            singles.swap_remove(at)
        };
        sender.ready().await.ok().map(|()| Sender::Single(sender))
    }

    async fn new_link(&self, is_websocket: bool) -> Result<Link, Refusal> {
        let turn = self.turn.lock().await;
        let _turn = (!self.lacks_http2.load(Ordering::Relaxed)).then_some(turn);
        if let Some(sender) = self.at_hand(is_websocket, false).await {
            return Ok(Link { sender, is_new: false });
        }
        let covered = Arc::clone(&self.covered).try_lock_owned().ok();
        let place = match covered {
            Some(_) => None,
            None => Some(self.connection.slot.sibling().ok_or(Refusal::Overloaded)?),
        };
        let stream = self
            .connect(
                place.as_ref().map_or(&self.connection.slot, Place::slot),
                if is_websocket { &[HTTP1] } else { &[HTTP2, HTTP1] },
            )
            .await?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(HTTP2);
        let stream = TokioIo::new(Stream::new(stream, Bytes::new()));
        if is_http2 {
            let window = if self.connection.slot.is_wide() { WIDE_WINDOW } else { NARROW_WINDOW };
            let mut builder = http2::Builder::new(self.tasks.clone());
            builder.initial_stream_window_size(window).initial_connection_window_size(2 * window);
            builder.max_header_list_size(BUFFER_BYTES as u32).max_send_buf_size(SEND_BYTES);
            let (sender, driver) = builder.handshake(stream).await.map_err(|_| Refusal::Unreachable)?;
            self.tasks.execute(driver);
            *self.shared.lock() = Some(sender.clone());
            return Ok(Link { sender: Sender::Shared(sender), is_new: true });
        }
        self.lacks_http2.fetch_or(!is_websocket, Ordering::Relaxed);
        let handshake = link::client_builder().preserve_header_case(!self.is_multiplexed).handshake(stream);
        let (sender, driver) = handshake.await.map_err(|_| Refusal::Unreachable)?;
        self.tasks.execute(async move {
            let _covered = covered;
            match place {
                Some(place) => place.hold(driver.with_upgrades()).await,
                None => drop(driver.with_upgrades().await),
            }
        });
        Ok(Link { sender: Sender::Single(sender), is_new: true })
    }

    /// Nothing is sent before the server has proved to be the host.
    async fn connect(&self, slot: &Arc<Slot>, protocols: &[&[u8]]) -> Result<TlsStream<Wire>, Refusal> {
        let spare = self.spare.lock().take();
        // The server may have tired of waiting on it.
        if let Some(spare) = spare
            && let Ok(stream) = self.secure(spare, slot, protocols).await
        {
            return Ok(stream);
        }
        let route = self.connection.route.lock().clone().ok_or(Refusal::Blocked)?;
        let (server, _) = self.connection.dial_for(route).await?;
        self.secure(server, slot, protocols).await.map_err(|error| {
            tracing::debug!("no TLS with {}: {error}", self.host);
            self.connection.overrule("the server speaks no TLS, or its certificate is not trusted");
            Refusal::Untrusted
        })
    }

    async fn secure(
        &self,
        server: TcpStream,
        slot: &Arc<Slot>,
        protocols: &[&[u8]],
    ) -> std::io::Result<TlsStream<Wire>> {
        let side = Side::Server(Arc::new(Mutex::new(Sending::Active)));
        let wire = Wire::new(Arc::new(server), Arc::clone(slot), side);
        let handshake = self.connection.gateway.vault.roots.secure(wire, self.host.as_str(), protocols);
        let mut stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await??;
        stream.get_mut().1.set_buffer_limit(Some(SEND_BYTES));
        Ok(stream)
    }

    /// For a request as HTTP/1.1 has it.
    pub async fn send(&self, link: Link, mut request: Request<Source>) -> Result<Response<Incoming>, Failure> {
        let slot = Arc::clone(&self.connection.slot);
        let outcome = match link.sender {
            Sender::Shared(mut sender) => {
                to_http2(&mut request).ok_or(Refusal::Malformed)?;
                sender.send_request(Relayed::request(request, slot)).await
            }
            Sender::Single(mut sender) => {
                let response = sender.send_request(Relayed::request(request, slot));
                self.singles.lock().push(sender);
                response.await
            }
        };
        outcome.map_err(|error| {
            let reset = error.source().and_then(|source| source.downcast_ref::<h2::Error>());
            match reset.filter(|reset| reset.is_remote()).and_then(|reset| Some((reset.is_go_away(), reset.reason()?)))
            {
                // The server has left out this stream, and says so.
                Some((true, h2::Reason::NO_ERROR)) if link.is_new => Failure::Reset(h2::Reason::REFUSED_STREAM),
                Some((false, reason)) => Failure::Reset(reason),
                _ if link.is_new || error.is_parse() => Failure::Refused(Refusal::Unreachable),
                _ => Failure::Stale(error),
            }
        })
    }

    /// Waits until the last request has gone out whole. A server may answer before it has.
    pub async fn finish(&self) {
        self.singles.lock().clear();
        let _ = tokio::time::timeout(LAST_BYTES, self.covered.lock()).await;
    }
}

fn to_http2<B>(request: &mut Request<B>) -> Option<()> {
    let mut parts = request.uri().clone().into_parts();
    parts.authority = Some(Authority::try_from(request.headers_mut().remove(HOST)?.as_bytes()).ok()?);
    parts.scheme = Some(Scheme::HTTPS);
    *request.uri_mut() = Uri::from_parts(parts).ok()?;
    *request.version_mut() = Version::HTTP_2;
    // hyper does not show an HTTP/2 server's `100 Continue`.
    request.headers_mut().remove(EXPECT);
    Some(())
}
