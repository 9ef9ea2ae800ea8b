//! Proxies HTTP/1 with hyper. Every request on a connection is checked and then encoded again, so a body cannot smuggle
//! a second request.

mod body;
mod edited_body;
mod server_connection;
mod session;
mod target_escaping;
mod upstream_proxy;
mod websocket;

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;

use egress_policy::DomainName;
use hyper::body::Bytes;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::admission::Refusal;
use super::first_bytes::{MAX_BYTES, MAX_HEADERS};
use super::http_message::{refusal, secrets};
use super::route::Endpoint;
use super::socket_io::{Side, SocketIo};
use super::stream::{AnyStream, Duplex, Stream};
use super::{Connection, tunnel};
use crate::listener::Work;
use crate::secret::WebSocketMasker;
use session::{Next, Session};
use target_escaping::EscapingStream;

pub use server_connection::Socket;

/// The estimated memory that hyper uses for both sides of a plain HTTP connection.
const PLAIN_BYTES: usize = 32 << 10;

/// Says how the destination of each request on a connection is determined.
#[derive(PartialEq, Eq)]
pub enum Routing {
    /// Every request goes to the IP address and port that the client connected to.
    ToEndpoint(Endpoint),
    /// Each request goes to the domain in its `Host` header, on this port.
    ByHostHeader(u16),
    /// Each request goes to the host in its absolute URL or `CONNECT` target.
    ExplicitProxy,
    /// Every request goes to the domain in the SNI. The refusal is set if that server could not be reached.
    Decrypted(DomainName, Option<Refusal>),
}

pub enum Ending {
    Closed,
    /// The client's `CONNECT` has succeeded. `read` contains the bytes that it has sent since.
    Tunnel {
        server: Option<TcpStream>,
        endpoint: Endpoint,
        read: Bytes,
    },
    /// The client's `CONNECT` to a blocked host was accepted, so that the denial can be explained inside TLS.
    BlockedTunnel {
        host: DomainName,
        read: Bytes,
    },
}

/// Serves plain HTTP requests, whose first bytes are in `read`. `server` is the connection to the server, if one is
/// open already.
pub async fn serve(
    connection: &Arc<Connection>,
    routing: Routing,
    read: Bytes,
    server: Option<TcpStream>,
) -> io::Result<Ending> {
    let Some(_memory) = connection.slot.admit(Work::Request, PLAIN_BYTES) else {
        return refusal::send(&connection.client, Refusal::Overloaded).await.map(|()| Ending::Closed);
    };
    let session = Session::new(Arc::clone(connection), routing, server);
    let socket_io = SocketIo::new(Arc::clone(&connection.client), Arc::clone(&connection.slot), Side::Client);
    Box::pin(serve_session(connection, session, EscapingStream::new(socket_io, read), false)).await
}

/// Serves the requests on a decrypted connection. `server` is the socket to the server and the TLS stream over it.
pub async fn serve_decrypted(
    connection: &Arc<Connection>,
    host: DomainName,
    client: AnyStream,
    server: Result<(Socket, AnyStream), Refusal>,
) -> io::Result<()> {
    let routing = Routing::Decrypted(host, server.as_ref().err().copied());
    let session = Session::new(Arc::clone(connection), routing, None);
    if let Ok((socket, server)) = server {
        session.connect(socket, server).await?;
    }
    Box::pin(serve_session(connection, session, EscapingStream::new(client, Bytes::new()), true)).await.map(drop)
}

async fn serve_session<S: Duplex>(
    connection: &Connection,
    session: Session,
    client: EscapingStream<S>,
    is_decrypted: bool,
) -> io::Result<Ending> {
    let (outcome, mut client) = Box::pin(run_http_server(&session, client, is_decrypted)).await;
    let (socket, in_progress) = (&connection.client, connection.slot.begin());
    match (outcome, session.take_next()) {
        (Ok(()), Next::Tunnel(server, endpoint)) => {
            return Ok(Ending::Tunnel { server, endpoint, read: client.unread });
        }
        (Ok(()), Next::BlockedTunnel(host)) => return Ok(Ending::BlockedTunnel { host, read: client.unread }),
        (Ok(()), Next::WebSocket(server_socket, server, allowed_request)) => {
            let masker = secrets::patterns(allowed_request.as_deref()).cloned().map(WebSocketMasker::new);
            if masker.is_none() && !is_decrypted {
                tunnel::relay(socket, client.unread, &server_socket, server.unread, &connection.slot).await?;
                return Ok(Ending::Closed);
            }
            if let Err(error) = Box::pin(websocket::relay(&mut client, server, masker)).await {
                tunnel::wait_until_delivered(socket).await;
                return Err(error);
            }
        }
        (Ok(()), Next::SendAndClose(bytes)) => client.write_all(&bytes).await?,
        // Other errors reset the connection. hyper has already answered a parse error, and `Next::Close` is an orderly
        // close.
        (Err(error), next) if !error.is_parse() && !matches!(next, Next::Close) => {
            let _ = client.flush().await;
            tunnel::wait_until_delivered(socket).await;
            return Err(io::Error::other(error));
        }
        _ => {}
    }
    // The error is ignored. A client that has left cannot receive the TLS close, and its request must still reach the
    // server.
    let _ = client.shutdown().await;
    tunnel::close_write(socket);
    session.finish().await;
    drop((session, client, in_progress));
    tunnel::discard_until_closed(socket).await;
    Ok(Ending::Closed)
}

/// Runs hyper until it is done with the client. It also returns the client's stream, with any bytes that were read
/// after the last request.
async fn run_http_server<S: Duplex>(
    session: &Session,
    client: EscapingStream<S>,
    is_decrypted: bool,
) -> (hyper::Result<()>, Stream<S>) {
    let mut builder = Builder::new();
    builder.preserve_header_case(true).title_case_headers(true).auto_date_header(false);
    builder.max_buf_size(MAX_BYTES).max_headers(MAX_HEADERS).header_read_timeout(None);
    // When a TLS client closes, it has left for good, and the server should learn that at once.
    builder.half_close(!is_decrypted);
    let service = service_fn(|request| Box::pin(session.respond(request)));
    let mut requests = builder.serve_connection(TokioIo::new(client), service);

    let mut half_close = pin!(session.pass_on_half_close());
    let outcome = loop {
        tokio::select! {
            biased;
            outcome = poll_fn(|context| requests.poll_without_shutdown(context)) => break outcome,
            () = session.server_closed() => std::pin::Pin::new(&mut requests).graceful_shutdown(),
            never = &mut half_close, if !is_decrypted => match never {},
        }
    };
    let parts = requests.into_parts();
    let mut client = parts.io.into_inner().stream;
    client.unread = [parts.read_buf, client.unread].concat().into();
    (outcome, client)
}
