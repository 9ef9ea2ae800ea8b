//! Decrypts a TLS connection. The handshake with the server comes first, so that the client can be given the HTTP
//! version that the server chose.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use egress_policy::DomainName;
use hyper::Request;
use hyper::body::Bytes;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::admission::Refusal;
use super::http_message::head::Head;
use super::http1::{self, Socket};
use super::socket_io::{Side, SocketIo};
use super::stream::{AnyStream, Stream};
use super::{Connection, http2, tunnel};
use crate::decision::Reason;
use crate::dialer::Traffic;
use crate::dialer::tls::{HTTP1, HTTP2};
use crate::listener::Work;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The estimated memory of the TLS and HTTP state of both sides, while there is little traffic.
const DECRYPTED_BYTES: usize = 64 << 10;
/// At most this many bytes wait to be encrypted or sent on each side.
const SEND_BYTES: usize = 32 << 10;
const HTTP1_0: &[u8] = b"http/1.0";
/// The proxy can check requests only in these protocols.
const PROTOCOLS: [&[u8]; 3] = [HTTP2, HTTP1, HTTP1_0];

/// A connection to a server whose certificate has been verified for the host.
struct Server {
    socket: Socket,
    stream: AnyStream,
    protocol: Option<&'static [u8]>,
}

/// Serves a connection for `host`. `read` is the start of its ClientHello. `socket` is the connection to the server, if
/// one is open already. If `socket` is a refusal, no server is contacted, and each request gets that refusal.
pub async fn serve(
    connection: &Arc<Connection>,
    host: DomainName,
    read: Bytes,
    socket: Result<Option<TcpStream>, Refusal>,
) -> io::Result<()> {
    let _memory = connection.slot.admit(Work::Connection, DECRYPTED_BYTES).ok_or(Refusal::Overloaded)?;
    let in_progress = connection.slot.begin();
    let Some((client, protocol, server)) = Box::pin(connection.handshakes(&host, read, socket)).await? else {
        connection.block_for(Reason::ClientHandshakeFailed);
        tunnel::wait_until_delivered(&connection.client).await;
        return Err(Refusal::Blocked.into());
    };
    drop(in_progress);
    if protocol != Some(HTTP2) {
        let server = server.map(|Server { socket, stream, .. }| (socket, stream));
        return http1::serve_decrypted(connection, host, client, server).await;
    }
    let outcome = Box::pin(http2::relay(connection, host, client, server.map(|server| server.stream))).await;
    let _in_progress = connection.slot.begin();
    match outcome {
        Ok(()) => tunnel::close_gracefully(&connection.client).await,
        Err(_) => tunnel::wait_until_delivered(&connection.client).await,
    }
    outcome
}

/// The client's decrypted stream, the protocol that was negotiated with it, and the connection to the server.
type Handshakes = (AnyStream, Option<&'static [u8]>, Result<Server, Refusal>);

impl Connection {
    /// Performs both handshakes. Returns `None` if the client's fails. If the server's fails, the client gets that
    /// error in response to each request.
    async fn handshakes(
        &self,
        host: &DomainName,
        read: Bytes,
        socket: Result<Option<TcpStream>, Refusal>,
    ) -> io::Result<Option<Handshakes>> {
        let acceptor = self.proxy.interceptor.acceptor().ok_or_else(|| self.block_for(Reason::NoCa))?;
        let socket_io = SocketIo::new(Arc::clone(&self.client), Arc::clone(&self.slot), Side::Client);
        let Ok(hello) = timeout(HANDSHAKE_TIMEOUT, acceptor.read_hello(Stream::new(socket_io, read))).await? else {
            return Ok(None);
        };
        let offered = hello.offered(&PROTOCOLS);
        let server = match socket {
            Ok(socket) => self.connect_securely(host, socket, &offered).await,
            Err(refusal) => Err(refusal),
        };
        let protocol = match &server {
            Ok(server) => server.protocol,
            // Only HTTP/1 has a reason phrase, in which the explanation reaches clients that hide the body.
            Err(Refusal::Blocked) if offered.contains(&HTTP1) => Some(HTTP1),
            Err(_) => offered.first().copied(),
        };
        // If the client offered no supported protocol, insisting on HTTP/1.1 makes the handshake report that to the
        // client.
        let allowed = if offered.is_empty() { vec![HTTP1] } else { Vec::from_iter(protocol) };
        let Ok(client) = timeout(HANDSHAKE_TIMEOUT, hello.accept(&allowed, SEND_BYTES)).await? else { return Ok(None) };
        let is_for_host = client.get_ref().1.server_name().is_some_and(|name| name.parse().as_ref() == Ok(host));
        Ok(is_for_host.then(|| (Box::new(Stream::new(client, Bytes::new())) as AnyStream, protocol, server)))
    }

    async fn connect_securely(
        &self,
        host: &DomainName,
        socket: Option<TcpStream>,
        offered: &[&'static [u8]],
    ) -> Result<Server, Refusal> {
        // A client of the explicit proxy may send its ClientHello late, and the server may have closed by then. A
        // failure is therefore retried on a new connection.
        if let Some(socket) = socket
            && let Ok(server) = self.secure(host, socket, offered).await
        {
            return Ok(server);
        }
        let route = self.route.lock().clone().ok_or(Refusal::Blocked)?;
        let (socket, _) = self.dial_for(route, Traffic::Tunnel).await?;
        self.secure(host, socket, offered).await.map_err(|error| {
            tracing::debug!("the TLS handshake with {host} failed: {error}");
            self.block_for(Reason::UntrustedServer);
            Refusal::Untrusted
        })
    }

    async fn secure(&self, host: &DomainName, socket: TcpStream, offered: &[&'static [u8]]) -> io::Result<Server> {
        let socket = Socket::new(socket);
        let handshake = self.proxy.interceptor.roots.secure(socket.socket_io(&self.slot), host.as_str(), offered);
        let mut stream = timeout(HANDSHAKE_TIMEOUT, handshake).await??;
        let tls = stream.get_mut().1;
        tls.set_buffer_limit(Some(SEND_BYTES));
        let protocol = offered.iter().copied().find(|protocol| Some(*protocol) == tls.alpn_protocol());
        Ok(Server { socket, stream: Box::new(Stream::new(stream, Bytes::new())), protocol })
    }

    /// Checks that a request's `Host` matches the SNI of its connection, and logs a mismatch.
    pub(super) fn read_decrypted<B>(&self, request: &mut Request<B>, host: &DomainName) -> Result<Head, Refusal> {
        Head::read_for(request, host).map_err(|refusal| self.record_if_misdirected(refusal))
    }

    /// Logs the refusal if its cause is a `Host` that does not match the SNI.
    pub(super) fn record_if_misdirected(&self, refusal: Refusal) -> Refusal {
        if refusal == Refusal::Misdirected {
            self.block_for(Reason::HostMismatch);
        }
        refusal
    }
}
