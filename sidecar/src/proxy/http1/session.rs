//! The requests of one client connection, each in turn: read → admit → link → screen → send.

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
use super::server_connection::{Link, Purpose, Socket};
use super::upstream_proxy::ViaProxy;
use super::{Way, edited_body};
use crate::dialer::Traffic;
use crate::listener::{Charge, Work};
use crate::proxy::admission::Refusal;
use crate::proxy::http_message::head::{Head, Target, memory_of};
use crate::proxy::http_message::refusal;
use crate::proxy::request_filter::Passed;
use crate::proxy::route::Place;
use crate::proxy::socket_io::ORDINARY_BYTES;
use crate::proxy::stream::{AnyStream, Stream};
use crate::proxy::{Connection, HTTP_PORT};

/// What hyper takes for a large head, and keeps for as long as the connection lasts.
const LARGE_HEAD_BYTES: usize = 128 << 10;
/// How long nothing must have been sent, after the client's half-close, before that is passed on.
const QUIET: Duration = Duration::from_millis(500);

/// What becomes of the connection when hyper is done with it.
#[derive(Default)]
pub enum Next {
    #[default]
    Undecided,
    /// The server closed without a response, so the client gets none either.
    Close,
    /// It has no server yet if an upstream proxy would take only plain requests for it.
    Tunnel(Option<TcpStream>, Place),
    /// With the server's socket, and the stream over it.
    WebSocket(Arc<TcpStream>, Stream<AnyStream>, Option<Arc<Passed>>),
    /// The server switched to a protocol that was not offered. The client gets these bytes, and no tunnel.
    LastWords(Bytes),
}

enum Failure {
    Refused(Refusal),
    /// The server ended the connection, or sent what is no response.
    Server(hyper::Error),
    /// The server of a decrypted connection closed just before this request came.
    Closed,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

#[derive(Default)]
struct State {
    /// A connection to the server that no request has used yet.
    spare: Option<TcpStream>,
    /// Taken out while a request waits for its response.
    link: Option<Link>,
    socket: Option<Socket>,
    is_upgrading: bool,
    large_head: Option<Charge>,
    next: Next,
}

pub struct Session {
    connection: Arc<Connection>,
    way: Way,
    state: Mutex<State>,
    link_ended: Arc<Notify>,
}

impl Session {
    pub fn new(connection: Arc<Connection>, way: Way, spare: Option<TcpStream>) -> Self {
        let state = Mutex::new(State { spare, ..State::default() });
        Self { connection, way, state, link_ended: Arc::default() }
    }

    /// Gives a decrypted connection its server.
    pub async fn connect(&self, socket: Socket, server: AnyStream) -> Result<(), Refusal> {
        let link = Link::handshake(server, socket, Purpose::Decrypted, Arc::clone(&self.link_ended)).await?;
        self.state.lock().link = Some(link);
        Ok(())
    }

    pub fn take_next(&self) -> Next {
        std::mem::take(&mut self.state.lock().next)
    }

    /// An error ends the client's connection with no response.
    pub async fn respond(&self, request: Request<Incoming>) -> Result<Reply, BoxError> {
        let _call = self.connection.slot.begin();
        let (error, is_closed): (BoxError, _) = match self.forward(request).await {
            Ok(response) => return Ok(response),
            Err(Failure::Refused(why)) => return Ok(refusal::response(why).map(Either::Right)),
            Err(Failure::Closed) => ("the server has closed".into(), true),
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
        if let Way::Decrypted(host, failure) = &self.way {
            let head = self.connection.read_decrypted(&mut request, host)?;
            let passed = self.screen(&request, false)?;
            let link = self.usable_link(|_| true).await.ok_or(failure.map_or(Failure::Closed, Failure::Refused))?;
            return self.exchange(request, link, head.is_websocket, passed).await;
        }
        let (head, method) = (Head::read(&mut request)?, request.method().clone());
        // Few proxies pass an upgrade on.
        let traffic = if head.is_websocket { Traffic::Tunnel } else { Traffic::PlainRequests };
        let link = match (&self.way, head.target) {
            (Way::To(place), _) => self.link_at(*place, head.name, &method, traffic).await?,
            (&Way::Named(port), _) => {
                let name = head.name.ok_or_else(|| self.connection.refuse_nameless(port, Some(method.as_str())))?;
                self.link_to(Target { host: Host::Name(name), port, is_secure: false }, &method, traffic).await?
            }
            (_, None) => return Err(Refusal::Malformed.into()),
            (_, Some(target)) if method == Method::CONNECT => return Ok(Box::pin(self.open_tunnel(target)).await?),
            (_, Some(target)) => {
                Head::address_to_server(&mut request)?;
                let traffic = if target.is_secure { Traffic::Tunnel } else { traffic };
                self.link_to(target, &method, traffic).await?
            }
        };
        // A server would take this for a tunnel of its own.
        if method == Method::CONNECT {
            return Err(Refusal::Malformed.into());
        }
        let is_plain = !matches!(link.purpose, Purpose::Proxied(Target { is_secure: true, .. }));
        let passed = self.screen(&request, is_plain)?;
        self.exchange(request, link, head.is_websocket, passed).await
    }

    async fn open_tunnel(&self, Target { host, port, .. }: Target) -> Result<Reply, Refusal> {
        let (connection, method) = (&self.connection, Some(Method::CONNECT.as_str()));
        let (server, place) = match connection.admit_and_dial(&host, port, method, Traffic::Tunnel).await {
            Ok((server, place)) => (Some(server), place),
            // Some clients send plain HTTP in a tunnel. An upstream proxy that refuses the tunnel may take its requests.
            Err(Refusal::Unreachable) if port == HTTP_PORT && connection.gateway.dialer.has_proxy() => {
                (None, connection.admit_and_dial(&host, port, method, Traffic::PlainRequests).await?.1)
            }
            Err(refusal) => return Err(refusal),
        };
        self.state.lock().next = Next::Tunnel(server, place);
        Ok(refusal::established().map(Either::Right))
    }

    /// Decides the request, and notes it so that a new policy can end it.
    fn screen(&self, request: &Request<Incoming>, is_plain: bool) -> Result<Option<Arc<Passed>>, Refusal> {
        let passed = self.connection.screen(request, is_plain)?.map(Arc::new);
        if let Some(passed) = &passed {
            *self.connection.request.lock() = Arc::downgrade(passed);
        }
        Ok(passed)
    }

    /// Sends an allowed request, and returns the response as the client may have it.
    async fn exchange(
        &self,
        request: Request<Incoming>,
        mut link: Link,
        is_websocket: bool,
        passed: Option<Arc<Passed>>,
    ) -> Result<Reply, Failure> {
        self.begin(&link, is_websocket);
        let slot = &self.connection.slot;
        let mut request = edited_body::inject(request, passed.as_deref()).await?;
        if let Some(via) = &link.via {
            via.address(&mut request)?;
        }
        let response = link.send(Relayed::request(request, Arc::clone(slot))).await.map_err(Failure::Server)?;
        if is_large("", response.headers()) {
            self.state.lock().large_head.get_or_insert_with(|| slot.memory().charge(LARGE_HEAD_BYTES));
        }
        let mut response: Response<Source> = response.map(Either::Left);
        if let Some(via) = &link.via {
            response = via.screen(response)?;
        }
        let mut response = edited_body::mask(response, passed.as_deref(), slot)?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            self.state.lock().is_upgrading = true;
            let server = link.upgraded().await?;
            self.state.lock().next = match is_websocket {
                true => Next::WebSocket(Arc::clone(&link.socket.stream), server, passed.clone()),
                false if passed.is_some() || link.via.is_some() => Next::LastWords(Bytes::new()),
                false => Next::LastWords(server.unread),
            };
        } else {
            let mut state = self.state.lock();
            (state.link, state.is_upgrading) = (Some(link), false);
            if slot.is_draining() {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
        }
        Ok(response.map(|body| Either::Left(Relayed::new(body, Arc::clone(slot)).of(passed))))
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
        let link = self.state.lock().link.take();
        if let Some(link) = link {
            link.finish().await;
        }
    }

    fn begin(&self, link: &Link, is_upgrading: bool) {
        let mut state = self.state.lock();
        (state.socket, state.is_upgrading) = (Some(link.socket.clone()), is_upgrading);
    }

    async fn usable_link(&self, fits: impl FnOnce(&Link) -> bool) -> Option<Link> {
        let mut link = self.state.lock().link.take()?;
        if fits(&link) && link.is_usable().await {
            return Some(link);
        }
        Box::pin(link.finish()).await;
        None
    }

    /// The link for a request on a connection to an address of the client's choosing.
    async fn link_at(
        &self,
        chosen: Place,
        name: Option<DomainName>,
        method: &Method,
        traffic: Traffic,
    ) -> Result<Link, Refusal> {
        // A link that fell back to another address of a name, or that names it to a proxy, is good for that name alone.
        let fits = |link: &Link| match (&link.purpose, &link.via) {
            (Purpose::At(at, known), None) => *at == chosen || *known == name,
            (Purpose::At(_, known), Some(_)) => *known == name && traffic == Traffic::PlainRequests,
            _ => false,
        };
        let link = self.usable_link(fits).await;
        let place = match &link {
            Some(Link { purpose: Purpose::At(place, _), .. }) => *place,
            _ => chosen,
        };
        let route = self.connection.admit_at(name.clone(), place, Some(method.as_str())).await?;
        if let Some(link) = link {
            return Ok(link);
        }
        let spare = self.state.lock().spare.take();
        if let Some(server) = spare {
            return self.link_over(server, Purpose::At(chosen, name), Traffic::Tunnel).await;
        }
        let (server, place) = Box::pin(self.connection.dial_for(route, traffic)).await?;
        self.link_over(server, Purpose::At(place, name), traffic).await
    }

    /// The link for a request that says itself where it is going.
    async fn link_to(&self, target: Target, method: &Method, traffic: Traffic) -> Result<Link, Refusal> {
        let fits = |link: &Link| {
            matches!(&link.purpose, Purpose::Proxied(known) if *known == target)
                && (link.via.is_none() || traffic == Traffic::PlainRequests)
        };
        if let Some(link) = self.usable_link(fits).await {
            self.connection.admit_again(method.as_str())?;
            return Ok(link);
        }
        let dialled = self.connection.admit_and_dial(&target.host, target.port, Some(method.as_str()), traffic);
        let (server, _) = Box::pin(dialled).await?;
        self.link_over(server, Purpose::Proxied(target), traffic).await
    }

    /// For a socket that was dialled, for this kind of traffic, along the connection's route.
    async fn link_over(&self, server: TcpStream, purpose: Purpose, traffic: Traffic) -> Result<Link, Refusal> {
        let Connection { gateway, slot, route, .. } = &*self.connection;
        // The client of a proxy knows that its connection is not the server's.
        let ended = if self.way == Way::Proxy { Arc::default() } else { Arc::clone(&self.link_ended) };
        let mut link = Box::pin(Link::over(server, purpose, slot, ended, &gateway.vault.roots)).await?;
        if let Some(proxy) = gateway.dialer.proxy().filter(|_| traffic == Traffic::PlainRequests) {
            link.via = Some(ViaProxy::new(proxy, route.lock().as_ref().ok_or(Refusal::Blocked)?)?);
        }
        Ok(link)
    }

    /// Returns when the server that the client takes itself to be connected to has closed.
    pub async fn server_closed(&self) {
        loop {
            self.link_ended.notified().await;
            let state = self.state.lock();
            if !state.is_upgrading && !state.socket.as_ref().is_some_and(Socket::is_half_closed) {
                return;
            }
        }
    }

    /// A server that is slow to respond must learn that the client has closed, as it would with no gateway.
    pub async fn pass_on_half_close(&self) -> Infallible {
        // The end of the stream counts as priority, and ordinary bytes do not.
        let _ = self.connection.client.ready(Interest::PRIORITY).await;
        loop {
            tokio::time::sleep(QUIET).await;
            if let Some(socket) = &self.state.lock().socket {
                socket.close_write_if_quiet();
            }
        }
    }
}

/// Whether hyper has had to grow its buffers for a head.
fn is_large(target: &str, headers: &HeaderMap) -> bool {
    target.len() + memory_of(headers) > ORDINARY_BYTES
}
