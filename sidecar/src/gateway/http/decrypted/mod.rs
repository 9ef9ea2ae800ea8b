//! A connection whose TLS ends here. Each of its requests goes check → screen → inject → send → mask.

mod servers;
mod tasks;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use egress_policy::DomainName;
use http_body_util::{BodyExt, Either};
use hyper::body::{Body, Bytes, Incoming};
use hyper::header::{COOKIE, HOST, HeaderValue};
use hyper::rt::Executor;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, StatusCode, Version};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use super::body::{BoxError, Relayed, Reply};
use super::head::Head;
use super::stream::Stream;
use super::wire::{Side, Wire};
use super::{make_room, refusal, secrets, websocket};
use crate::dialer::tls::HTTP2;
use crate::gateway::admit::Refusal;
use crate::gateway::opening::MAX_BYTES;
use crate::gateway::screen::Passed;
use crate::gateway::{Connection, tunnel};
use crate::listener::Load;
use servers::{Failure, Link, Servers};
use tasks::Tasks;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const DISCARD_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_STREAMS: u32 = 128;
/// The most that waits to be encrypted or sent, on each side.
const SEND_BYTES: usize = 32 << 10;
/// HTTP/2's own first window, and the one for the few connections that have room for more.
const NARROW_WINDOW: u32 = 65_535;
const WIDE_WINDOW: u32 = 256 << 10;

struct Session {
    connection: Arc<Connection>,
    host: DomainName,
    servers: Servers,
    tasks: Tasks,
    upgrade: Mutex<Option<Upgrade>>,
}

/// A WebSocket that the server has accepted.
struct Upgrade {
    client: OnUpgrade,
    server: OnUpgrade,
    passed: Option<Arc<Passed>>,
}

/// Serves a connection that was admitted for `host`. `read` starts its hello, and `server` may be connected already.
pub async fn serve(
    connection: &Arc<Connection>,
    host: DomainName,
    read: Bytes,
    server: Option<TcpStream>,
) -> io::Result<()> {
    connection.slot.grow(Load::Tls)?;
    let client = Box::pin(accept(connection, &host, read)).await?;
    let is_http2 = client.get_ref().1.alpn_protocol() == Some(HTTP2);
    let (_while_served, tasks) = Tasks::new();
    let servers = Servers::new(Arc::clone(connection), host.clone(), server, tasks.clone(), is_http2);
    let session =
        Arc::new(Session { connection: Arc::clone(connection), host, servers, tasks, upgrade: Mutex::new(None) });
    let outcome = match is_http2 {
        true => Box::pin(session.over_http2(client)).await,
        false => Box::pin(session.over_http1(client)).await,
    };
    connection.slot.set_busy(false);
    match outcome {
        Ok(()) => tunnel::part(&connection.client).await,
        Err(_) => tunnel::deliver(&connection.client).await,
    }
    outcome
}

type Client = TlsStream<Stream<Wire>>;

async fn accept(connection: &Connection, host: &DomainName, read: Bytes) -> io::Result<Client> {
    let acceptor = connection.gateway.vault.acceptor().ok_or_else(|| connection.overrule("there is no authority"))?;
    let wire = Wire::new(Arc::clone(&connection.client), Arc::clone(&connection.slot), Side::Client);
    connection.slot.set_busy(false);
    let handshake = acceptor.accept(Stream::new(wire, read), SEND_BYTES);
    let is_for_host =
        |client: &Client| client.get_ref().1.server_name().is_some_and(|name| name.parse().as_ref() == Ok(host));
    let Some(client) = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await?.ok().filter(is_for_host) else {
        connection.overrule(
            "the handshake failed: the client must trust the authority, and speak HTTP over TLS 1.2 or later",
        );
        tunnel::deliver(&connection.client).await;
        return Err(Refusal::Blocked.into());
    };
    connection.slot.set_busy(true);
    Ok(client)
}

impl Session {
    async fn over_http1(self: Arc<Self>, client: Client) -> io::Result<()> {
        let service = service_fn(|request| Box::pin(Arc::clone(&self).respond(request)));
        let stream = TokioIo::new(Stream::of_requests(client, Bytes::new()));
        match super::server_builder().serve_connection(stream, service).with_upgrades().await {
            // hyper has answered a head that it could not read.
            Err(error) if !error.is_parse() => return Err(io::Error::other(error)),
            _ => {}
        }
        let Some(Upgrade { client, server, passed }) = self.upgrade.lock().take() else {
            self.servers.finish().await;
            return Ok(());
        };
        let (client, server) = tokio::try_join!(client, server).map_err(io::Error::other)?;
        websocket::carry(TokioIo::new(client), TokioIo::new(server), secrets::websocket_masker(passed.as_deref())).await
    }

    async fn over_http2(self: Arc<Self>, client: Client) -> io::Result<()> {
        let window = if self.connection.slot.is_wide() { WIDE_WINDOW } else { NARROW_WINDOW };
        let mut builder = http2::Builder::new(self.tasks.clone());
        builder.auto_date_header(false).max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_BYTES as u32);
        builder
            .initial_stream_window_size(window)
            .initial_connection_window_size(2 * window)
            .max_send_buf_size(SEND_BYTES);
        let service = service_fn(move |request| Arc::clone(&self).respond(request));
        builder
            .serve_connection(TokioIo::new(Stream::new(client, Bytes::new())), service)
            .await
            .map_err(io::Error::other)
    }

    /// An error ends an HTTP/1 connection with no response, and resets an HTTP/2 stream.
    async fn respond(self: Arc<Self>, request: Request<Incoming>) -> Result<Reply, BoxError> {
        let (version, is_idempotent) = (request.version(), request.method().is_idempotent());
        let refusal = match self.forward(request).await {
            Ok(response) => return Ok(response),
            Err(Failure::Refused(why)) => why,
            // The server closed an idle connection just as the request went out. Clients know to try again.
            Err(Failure::Stale(error)) if version != Version::HTTP_2 => return Err(error.into()),
            Err(Failure::Stale(error)) if is_idempotent || error.is_canceled() => {
                return Err(h2::Error::from(h2::Reason::REFUSED_STREAM).into());
            }
            Err(Failure::Reset(reason)) if version == Version::HTTP_2 => return Err(h2::Error::from(reason).into()),
            Err(_) => Refusal::Unreachable,
        };
        Ok(refusal::response(refusal).map(Either::Right))
    }

    async fn forward(&self, mut request: Request<Incoming>) -> Result<Reply, Failure> {
        let slot = &self.connection.slot;
        let (head, passed, link) = match self.prepare(&mut request).await {
            Ok(prepared) => prepared,
            Err(refusal) => {
                self.discard(request);
                return Err(refusal.into());
            }
        };
        let client_upgrade = head.is_websocket.then(|| hyper::upgrade::on(&mut request));
        let request = secrets::inject(request, passed.as_deref()).await?;
        let mut response = self.servers.send(link, request).await?;
        make_room(slot, "", response.headers())?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let (client, server) = (client_upgrade.ok_or(Refusal::Unreachable)?, hyper::upgrade::on(&mut response));
            *self.upgrade.lock() = Some(Upgrade { client, server, passed: passed.clone() });
        }
        let response = secrets::mask(response, passed.as_deref())?;
        Ok(response.map(|body| Either::Left(Relayed::new(body, Arc::clone(slot)).of(passed))))
    }

    /// All that can refuse a request before any of it is sent.
    async fn prepare(&self, request: &mut Request<Incoming>) -> Result<(Head, Option<Arc<Passed>>, Link), Refusal> {
        let head = self.check(request)?;
        let target = request.uri().path_and_query().map_or("", |target| target.as_str());
        make_room(&self.connection.slot, target, request.headers())?;
        let passed = self.connection.screen(request, false)?;
        let link = self.servers.link(head.is_websocket).await?;
        Ok((head, passed, link))
    }

    /// Dropping a body resets its HTTP/2 stream, and curl then shows that rather than the refusal.
    fn discard(&self, request: Request<Incoming>) {
        let mut body = request.into_body();
        if !body.is_end_stream() {
            let drain = async move { while let Some(Ok(_)) = body.frame().await {} };
            self.tasks.execute(tokio::time::timeout(DISCARD_TIMEOUT, drain));
        }
    }

    /// Leaves the request as HTTP/1.1 has it, with a path and one `Host`, which is the name in the hello.
    fn check(&self, request: &mut Request<Incoming>) -> Result<Head, Refusal> {
        if request.method() == Method::CONNECT {
            return Err(Refusal::Malformed);
        }
        // In one step, for `Host` and for what a credential adds.
        let _ = request.headers_mut().try_reserve(4);
        let mut is_contradicted = false;
        if let Some(authority) = request.uri().authority() {
            let mut hosts = request.headers().get_all(HOST).iter();
            is_contradicted = hosts.any(|host| !host.as_bytes().eq_ignore_ascii_case(authority.as_str().as_bytes()));
            Head::address_to_server(request)?;
        }
        let head = Head::read(request)?;
        if is_contradicted || head.name.as_ref() != Some(&self.host) {
            self.connection.overrule("the request is for another host than the TLS name");
            return Err(Refusal::Misdirected);
        }
        if request.version() == Version::HTTP_2 {
            *request.version_mut() = Version::HTTP_11;
            join_cookies(request.headers_mut());
        }
        Ok(head)
    }
}

/// HTTP/2 sends each cookie as a header of its own.
fn join_cookies(headers: &mut hyper::HeaderMap) {
    let cookies: Vec<&[u8]> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(b"; ".as_slice()))
    {
        headers.insert(COOKIE, joined);
    }
}
