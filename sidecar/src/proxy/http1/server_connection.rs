//! Manages one HTTP/1 connection to a server, which serves a single client connection.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use egress_policy::{DomainName, Host};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

use super::body::Relayed;
use super::upstream_proxy::ViaUpstreamProxy;
use crate::dialer::tls::Roots;
use crate::listener::Slot;
use crate::proxy::admission::Refusal;
use crate::proxy::http_message::head::Target;
use crate::proxy::route::Endpoint;
use crate::proxy::socket_io::{Sending, Side, SocketIo};
use crate::proxy::stream::{AnyStream, Duplex, Stream};
use crate::proxy::tunnel;

/// This limits the size of a response head, and roughly how much of a body is buffered.
const BUFFER_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 512;
/// A server that has already responded gets this long to receive the rest of the request.
const FINISH_TIMEOUT: Duration = Duration::from_secs(30);

/// What a server connection was opened for, which decides the later requests that may reuse it.
#[derive(PartialEq, Eq)]
pub enum Purpose {
    At(Endpoint, Option<DomainName>),
    Proxied(Target),
    /// The connection is for the SNI of a decrypted client connection.
    Decrypted,
}

/// The TCP socket of a server connection.
#[derive(Clone)]
pub struct Socket {
    pub stream: Arc<TcpStream>,
    sending: Arc<Mutex<Sending>>,
}

impl Socket {
    pub fn new(stream: TcpStream) -> Self {
        Self { stream: Arc::new(stream), sending: Arc::new(Mutex::new(Sending::Active)) }
    }

    pub fn socket_io(&self, slot: &Arc<Slot>) -> SocketIo {
        SocketIo::new(
            Arc::clone(&self.stream),
            Arc::clone(slot),
            Side::Server(Arc::clone(&self.sending), slot.byte_counts()),
        )
    }

    /// Shuts down the write side, unless data has been written since the last call or is waiting to be written.
    pub fn close_write_if_quiet(&self) {
        let mut sending = self.sending.lock();
        match *sending {
            Sending::Active => *sending = Sending::Quiet,
            Sending::Quiet => {
                tunnel::close_write(&self.stream);
                *sending = Sending::Closed;
            }
            Sending::Blocked | Sending::Closed | Sending::Failed(_) => {}
        }
    }

    pub fn is_half_closed(&self) -> bool {
        *self.sending.lock() == Sending::Closed
    }
}

pub struct ServerConnection {
    pub purpose: Purpose,
    pub socket: Socket,
    /// This is set if the socket is connected to an upstream proxy, which is sent plain HTTP requests.
    pub via_upstream_proxy: Option<ViaUpstreamProxy>,
    sender: SendRequest<Relayed>,
    /// The task that drives hyper. It returns the stream, with any bytes that were read after the last response.
    driver: Driver,
}

struct Driver(JoinHandle<Stream<AnyStream>>);

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl ServerConnection {
    /// Starts HTTP on a socket, with TLS if `purpose` requires it. `ended` is notified when the server closes or
    /// switches protocols.
    pub async fn over(
        stream: TcpStream,
        purpose: Purpose,
        slot: &Arc<Slot>,
        ended: Arc<Notify>,
        roots: &Roots,
    ) -> Result<Self, Refusal> {
        let socket = Socket::new(stream);
        let socket_io = socket.socket_io(slot);
        let Purpose::Proxied(Target { host, is_secure: true, .. }) = &purpose else {
            return Self::handshake(socket_io, socket, purpose, ended).await;
        };
        let host = match host {
            Host::Name(name) => name.to_string(),
            Host::Address(address) => address.to_string(),
            Host::Pod { .. } => return Err(Refusal::Malformed),
        };
        let secured = Box::pin(roots.secure(socket_io, &host, &[])).await.map_err(|error| {
            tracing::debug!("the TLS handshake with {host} failed: {error}");
            Refusal::Untrusted
        })?;
        let stream: AnyStream = Box::new(Stream::new(secured, Bytes::new()));
        Self::handshake(stream, socket, purpose, ended).await
    }

    /// Starts HTTP on `stream`, which runs over `socket`.
    pub async fn handshake(
        stream: impl Duplex + 'static,
        socket: Socket,
        purpose: Purpose,
        ended: Arc<Notify>,
    ) -> Result<Self, Refusal> {
        let (sender, mut connection) =
            client_builder().handshake(TokioIo::new(stream)).await.map_err(|_| Refusal::Unreachable)?;
        let sending = Arc::clone(&socket.sending);
        let driver = tokio::spawn(async move {
            // hyper reports that it is done once the last response has been read, even if request bytes remain to be
            // written.
            let done = poll_fn(|context| match ready!(connection.poll_without_shutdown(context)) {
                Ok(()) if *sending.lock() == Sending::Blocked => Poll::Pending,
                _ => Poll::Ready(()),
            });
            done.await;
            let parts = connection.into_parts();
            ended.notify_one();
            Stream::<AnyStream>::new(Box::new(parts.io.into_inner()), parts.read_buf)
        });
        Ok(Self { purpose, socket, via_upstream_proxy: None, sender, driver: Driver(driver) })
    }

    /// Waits until the connection can take a request. Returns false if it never will.
    pub async fn is_usable(&mut self) -> bool {
        if self.sender.ready().await.is_err() {
            return false;
        }
        let mut sending = self.socket.sending.lock();
        if matches!(*sending, Sending::Closed | Sending::Failed(_)) {
            return false;
        }
        *sending = Sending::Active;
        true
    }

    pub async fn send(&mut self, request: Request<Relayed>) -> hyper::Result<Response<Incoming>> {
        self.sender.send_request(request).await
    }

    /// Closes the connection after the last request has been sent completely. A server may respond before that.
    pub async fn finish(self) {
        let Self { sender, mut driver, .. } = self;
        drop(sender);
        let _ = tokio::time::timeout(FINISH_TIMEOUT, &mut driver.0).await;
    }

    /// Returns the stream after `101 Switching Protocols`, with the bytes of the new protocol that have already been
    /// read.
    pub async fn upgraded(&mut self) -> Result<Stream<AnyStream>, Refusal> {
        (&mut self.driver.0).await.map_err(|_| Refusal::Unreachable)
    }
}

fn client_builder() -> Builder {
    let mut builder = Builder::new();
    builder.preserve_header_case(true).title_case_headers(true).max_buf_size(BUFFER_BYTES).max_headers(MAX_HEADERS);
    // Old servers send such headers, and clients accept them.
    builder.allow_spaces_after_header_name_in_responses(true).allow_obsolete_multiline_headers_in_responses(true);
    builder.ignore_invalid_headers_in_responses(true);
    builder
}
