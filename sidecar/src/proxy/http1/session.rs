//! Handles the requests of one HTTP/1 client connection in order. Each is parsed, checked, given a server connection,
//! filtered by the request rules, and sent.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use egress_policy::{DomainName, Host};
use http_body_util::Either;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONNECTION, HeaderValue};
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::sync::Notify;

use super::body::{BoxError, Relayed, Reply, Source};
use super::server_connection::{Purpose, ServerConnection, Socket};
use super::upstream_proxy::ViaUpstreamProxy;
use super::{Routing, edited_body};
use crate::dialer::Traffic;
use crate::listener::{Charge, Work};
use crate::proxy::admission::Refusal;
use crate::proxy::http_message::head::{Head, Target, memory_of};
use crate::proxy::http_message::refusal;
use crate::proxy::request_filter::AllowedRequest;
use crate::proxy::request_line::RequestLine;
use crate::proxy::route::Endpoint;
use crate::proxy::socket_io::ORDINARY_BYTES;
use crate::proxy::stream::{AnyStream, Stream};
use crate::proxy::{Connection, HTTP_PORT, HTTPS_PORT};

/// hyper allocates this much for a large head, and keeps it until the connection ends.
const LARGE_HEAD_BYTES: usize = 128 << 10;
/// A client's half-close is forwarded once nothing has been sent to the server for this long.
const QUIET_TIME: Duration = Duration::from_millis(500);

/// Says what happens to the client connection after hyper is done with it.
#[derive(Default)]
pub enum Next {
    #[default]
    Undecided,
    /// The server closed without responding, so the client's connection is closed without a response too.
    Close,
    /// The connection becomes a tunnel. There is no server socket yet if the upstream proxy accepts only plain requests
    /// for this port.
    Tunnel(Option<TcpStream>, Endpoint),
    /// The connection becomes a tunnel that leads nowhere, because this host is blocked.
    BlockedTunnel(DomainName),
    /// The connection becomes a WebSocket. The fields are the server's socket, the stream over it, and the upgrade
    /// request.
    WebSocket(Arc<TcpStream>, Stream<AnyStream>, Option<Arc<AllowedRequest>>),
    /// The server switched to a protocol that was not offered. The client receives these bytes, and then the connection
    /// is closed.
    SendAndClose(Bytes),
}

enum Failure {
    Refused(Refusal),
    /// The server closed the connection, or sent an invalid response.
    Server(hyper::Error),
    /// The server of a decrypted connection closed just before this request arrived.
    Closed,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

#[derive(Default)]
struct State {
    /// A socket that is connected to the server, and that no request has used yet.
    spare: Option<TcpStream>,
    /// This is `None` while a request is waiting for its response on the connection.
    server_connection: Option<ServerConnection>,
    socket: Option<Socket>,
    is_upgrading: bool,
    large_head: Option<Charge>,
    next: Next,
}

pub struct Session {
    connection: Arc<Connection>,
    routing: Routing,
    state: Mutex<State>,
    server_ended: Arc<Notify>,
}

impl Session {
    pub fn new(connection: Arc<Connection>, routing: Routing, spare: Option<TcpStream>) -> Self {
        let state = Mutex::new(State { spare, ..State::default() });
        Self { connection, routing, state, server_ended: Arc::default() }
    }

    /// Sets the server connection of a decrypted session.
    pub async fn connect(&self, socket: Socket, server: AnyStream) -> Result<(), Refusal> {
        let server_connection =
            ServerConnection::handshake(server, socket, Purpose::Decrypted, Arc::clone(&self.server_ended)).await?;
        self.state.lock().server_connection = Some(server_connection);
        Ok(())
    }

    pub fn take_next(&self) -> Next {
        std::mem::take(&mut self.state.lock().next)
    }

    /// Handles one request. An error closes the client's connection without a response.
    pub async fn respond(&self, request: Request<Incoming>) -> Result<Reply, BoxError> {
        let _in_progress = self.connection.slot.begin();
        let (error, is_closed): (BoxError, _) = match self.forward(request).await {
            Ok(response) => return Ok(response),
            Err(Failure::Refused(why)) => {
                return Ok(refusal::http1_response(why, self.connection.explain(why).as_ref()).map(Either::Right));
            }
            Err(Failure::Closed) => ("the server closed the connection".into(), true),
            Err(Failure::Server(error)) => {
                let is_closed = error.is_incomplete_message() || error.is_canceled();
                (error.into(), is_closed)
            }
        };
        if is_closed {
            self.state.lock().next = Next::Close;
        }
        Err(error)
    }

    async fn forward(&self, mut request: Request<Incoming>) -> Result<Reply, Failure> {
        self.make_room_for(&request)?;
        if let Routing::Decrypted(host, failure) = &self.routing {
            let head = self.connection.read_decrypted(&mut request, host)?;
            let allowed_request = self.filter_request(&request, false)?;
            let server_connection =
                self.reusable_connection(|_| true).await.ok_or(failure.map_or(Failure::Closed, Failure::Refused))?;
            return self.exchange(request, server_connection, head.is_websocket, allowed_request).await;
        }
        let (head, method, uri) = (Head::read(&mut request)?, request.method().clone(), request.uri().clone());
        let line = RequestLine::new(&method, &uri);
        // A WebSocket needs a tunnel, because few upstream proxies forward an upgrade.
        let traffic = if head.is_websocket { Traffic::Tunnel } else { Traffic::PlainRequests };
        let server_connection = match (&self.routing, head.target) {
            (Routing::ToEndpoint(endpoint), _) => {
                self.connection_to_endpoint(*endpoint, head.name, line, traffic).await?
            }
            (&Routing::ByHostHeader(port), _) => {
                let name = head.name.ok_or_else(|| self.connection.refuse_without_host(port, Some(line)))?;
                self.connection_to_target(Target { host: Host::Name(name), port, is_secure: false }, line, traffic)
                    .await?
            }
            (_, None) => return Err(Refusal::Malformed.into()),
            (_, Some(target)) if method == Method::CONNECT => {
                return Ok(Box::pin(self.open_tunnel(target, line)).await?);
            }
            (_, Some(target)) => {
                Head::to_origin_form(&mut request)?;
                let traffic = if target.is_secure { Traffic::Tunnel } else { traffic };
                self.connection_to_target(target, line, traffic).await?
            }
        };
        // If this were forwarded, the server could open a tunnel to anywhere.
        if method == Method::CONNECT {
            return Err(Refusal::Malformed.into());
        }
        let is_plain = !matches!(server_connection.purpose, Purpose::Proxied(Target { is_secure: true, .. }));
        let allowed_request = self.filter_request(&request, is_plain)?;
        self.exchange(request, server_connection, head.is_websocket, allowed_request).await
    }

    async fn open_tunnel(&self, Target { host, port, .. }: Target, line: RequestLine<'_>) -> Result<Reply, Refusal> {
        let connection = &self.connection;
        let next = match connection.admit_and_dial(&host, port, Some(line), Traffic::Tunnel).await {
            Ok((server, endpoint)) => Next::Tunnel(Some(server), endpoint),
            // Some clients send plain HTTP through a tunnel. An upstream proxy that refuses the tunnel may still accept
            // those requests.
            Err(Refusal::Unreachable) if port == HTTP_PORT && connection.proxy.dialer.has_upstream_proxy() => {
                Next::Tunnel(None, connection.admit_and_dial(&host, port, Some(line), Traffic::PlainRequests).await?.1)
            }
            Err(refusal) => match host {
                // Browsers, curl and git never show the body of a refused `CONNECT`.
                Host::Name(host) if port == HTTPS_PORT && connection.explains_inside_tls(refusal) => {
                    Next::BlockedTunnel(host)
                }
                _ => return Err(refusal),
            },
        };
        self.state.lock().next = next;
        Ok(refusal::established().map(Either::Right))
    }

    /// Applies the request rules, and registers the request so that a new policy can revoke it.
    fn filter_request(
        &self,
        request: &Request<Incoming>,
        is_plain: bool,
    ) -> Result<Option<Arc<AllowedRequest>>, Refusal> {
        let allowed_request = self.connection.filter_request(request, is_plain)?.map(Arc::new);
        if let Some(allowed_request) = &allowed_request {
            *self.connection.request.lock() = Arc::downgrade(allowed_request);
        }
        Ok(allowed_request)
    }

    /// Sends an allowed request, and returns the response with its secrets masked.
    async fn exchange(
        &self,
        request: Request<Incoming>,
        mut server_connection: ServerConnection,
        is_websocket: bool,
        allowed_request: Option<Arc<AllowedRequest>>,
    ) -> Result<Reply, Failure> {
        self.begin(&server_connection, is_websocket);
        let slot = &self.connection.slot;
        let mut request = edited_body::inject(request, allowed_request.as_deref()).await?;
        if let Some(via_upstream_proxy) = &server_connection.via_upstream_proxy {
            via_upstream_proxy.rewrite_request(&mut request)?;
        }
        let response =
            server_connection.send(Relayed::request(request, Arc::clone(slot))).await.map_err(Failure::Server)?;
        if is_large("", response.headers()) {
            self.state.lock().large_head.get_or_insert_with(|| slot.memory().charge(LARGE_HEAD_BYTES));
        }
        let mut response: Response<Source> = response.map(Either::Left);
        if let Some(via_upstream_proxy) = &server_connection.via_upstream_proxy {
            response = via_upstream_proxy.mask_response(response)?;
        }
        let mut response = edited_body::mask(response, allowed_request.as_deref(), slot)?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            self.state.lock().is_upgrading = true;
            let server = server_connection.upgraded().await?;
            self.state.lock().next = match is_websocket {
                true => Next::WebSocket(Arc::clone(&server_connection.socket.stream), server, allowed_request.clone()),
                false if allowed_request.is_some() || server_connection.via_upstream_proxy.is_some() => {
                    Next::SendAndClose(Bytes::new())
                }
                false => Next::SendAndClose(server.unread),
            };
        } else {
            let mut state = self.state.lock();
            (state.server_connection, state.is_upgrading) = (Some(server_connection), false);
            if slot.is_draining() {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
        }
        Ok(response.map(|body| Either::Left(Relayed::new(body, Arc::clone(slot)).of(allowed_request))))
    }

    fn make_room_for(&self, request: &Request<Incoming>) -> Result<(), Refusal> {
        let target = request.uri().path_and_query().map_or("", |target| target.as_str());
        if is_large(target, request.headers()) && self.state.lock().large_head.is_none() {
            let charge = self.connection.slot.admit(Work::Request, LARGE_HEAD_BYTES).ok_or(Refusal::Overloaded)?;
            self.state.lock().large_head = Some(charge);
        }
        Ok(())
    }

    pub async fn finish(&self) {
        let server_connection = self.state.lock().server_connection.take();
        if let Some(server_connection) = server_connection {
            server_connection.finish().await;
        }
    }

    fn begin(&self, server_connection: &ServerConnection, is_upgrading: bool) {
        let mut state = self.state.lock();
        (state.socket, state.is_upgrading) = (Some(server_connection.socket.clone()), is_upgrading);
    }

    async fn reusable_connection(&self, fits: impl FnOnce(&ServerConnection) -> bool) -> Option<ServerConnection> {
        let mut server_connection = self.state.lock().server_connection.take()?;
        if fits(&server_connection) && server_connection.is_usable().await {
            return Some(server_connection);
        }
        Box::pin(server_connection.finish()).await;
        None
    }

    /// Returns the server connection for a request whose destination IP address the client chose.
    async fn connection_to_endpoint(
        &self,
        chosen: Endpoint,
        name: Option<DomainName>,
        line: RequestLine<'_>,
        traffic: Traffic,
    ) -> Result<ServerConnection, Refusal> {
        // A connection that fell back to another IP address of a domain, or that goes through an upstream proxy, may be
        // reused only for that domain.
        let fits = |server_connection: &ServerConnection| match (
            &server_connection.purpose,
            &server_connection.via_upstream_proxy,
        ) {
            (Purpose::At(endpoint, known), None) => *endpoint == chosen || *known == name,
            (Purpose::At(_, known), Some(_)) => *known == name && traffic == Traffic::PlainRequests,
            _ => false,
        };
        let server_connection = self.reusable_connection(fits).await;
        let endpoint = match &server_connection {
            Some(ServerConnection { purpose: Purpose::At(endpoint, _), .. }) => *endpoint,
            _ => chosen,
        };
        let route = self.connection.admit_to_endpoint(name.clone(), endpoint, Some(line)).await?;
        if let Some(server_connection) = server_connection {
            return Ok(server_connection);
        }
        let spare = self.state.lock().spare.take();
        if let Some(server) = spare {
            return self.connection_over(server, Purpose::At(chosen, name), Traffic::Tunnel).await;
        }
        let (server, endpoint) = Box::pin(self.connection.dial_for(route, traffic)).await?;
        self.connection_over(server, Purpose::At(endpoint, name), traffic).await
    }

    /// Returns the server connection for a request that names its own destination.
    async fn connection_to_target(
        &self,
        target: Target,
        line: RequestLine<'_>,
        traffic: Traffic,
    ) -> Result<ServerConnection, Refusal> {
        let fits = |server_connection: &ServerConnection| {
            matches!(&server_connection.purpose, Purpose::Proxied(known) if *known == target)
                && (server_connection.via_upstream_proxy.is_none() || traffic == Traffic::PlainRequests)
        };
        if let Some(server_connection) = self.reusable_connection(fits).await {
            self.connection.admit_again(line)?;
            return Ok(server_connection);
        }
        let dialled = self.connection.admit_and_dial(&target.host, target.port, Some(line), traffic);
        let (server, _) = Box::pin(dialled).await?;
        self.connection_over(server, Purpose::Proxied(target), traffic).await
    }

    /// Starts HTTP on a socket that was opened for the connection's current route and this kind of traffic.
    async fn connection_over(
        &self,
        server: TcpStream,
        purpose: Purpose,
        traffic: Traffic,
    ) -> Result<ServerConnection, Refusal> {
        let Connection { proxy, slot, route, .. } = &*self.connection;
        // A client of the explicit proxy knows that it is not connected to the server, so its connection outlives the
        // server's.
        let ended =
            if self.routing == Routing::ExplicitProxy { Arc::default() } else { Arc::clone(&self.server_ended) };
        let mut server_connection =
            Box::pin(ServerConnection::over(server, purpose, slot, ended, &proxy.interceptor.roots)).await?;
        if let Some(upstream_proxy) = proxy.dialer.upstream_proxy().filter(|_| traffic == Traffic::PlainRequests) {
            server_connection.via_upstream_proxy =
                Some(ViaUpstreamProxy::new(upstream_proxy, route.lock().as_ref().ok_or(Refusal::Blocked)?)?);
        }
        Ok(server_connection)
    }

    /// Returns when the server closes, if the client believes that it is connected to that server directly.
    pub async fn server_closed(&self) {
        loop {
            self.server_ended.notified().await;
            let state = self.state.lock();
            if !state.is_upgrading && !state.socket.as_ref().is_some_and(Socket::is_half_closed) {
                return;
            }
        }
    }

    /// Forwards the client's half-close, so that a slow server learns of it as it would without a proxy.
    pub async fn pass_on_half_close(&self) -> Infallible {
        // Priority readiness is signalled by the end of the stream, and not by ordinary data.
        let _ = self.connection.client.ready(Interest::PRIORITY).await;
        loop {
            tokio::time::sleep(QUIET_TIME).await;
            if let Some(socket) = &self.state.lock().socket {
                socket.close_write_if_quiet();
            }
        }
    }
}

/// Returns whether a head is so large that hyper had to grow its buffers for it.
fn is_large(target: &str, headers: &HeaderMap) -> bool {
    target.len() + memory_of(headers) > ORDINARY_BYTES
}
