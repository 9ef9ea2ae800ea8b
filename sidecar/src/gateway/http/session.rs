//! The requests of one client connection, each in turn: read → admit → link → screen → send.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use egress_policy::{DomainName, Host};
use http_body_util::Either;
use hyper::body::{Bytes, Incoming};
use hyper::{Method, Request, StatusCode};
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::sync::Notify;

use super::body::{Relayed, Reply};
use super::head::{Head, Target};
use super::last_write::{self, Closing};
use super::link::{Link, Purpose, Socket};
use super::{Way, make_room, refusal, secrets};
use crate::gateway::Connection;
use crate::gateway::admit::Refusal;
use crate::gateway::route::Place;
use crate::gateway::screen::Passed;

/// How long nothing must have been sent, after the client's half-close, before that is passed on.
const QUIET: Duration = Duration::from_millis(500);

/// What becomes of the connection when hyper is done with it.
#[derive(Default)]
pub enum Next {
    #[default]
    Undecided,
    /// The server closed without a response, so the client gets none either.
    Close,
    Tunnel(TcpStream, Place),
    /// With the bytes that have been read from the server already.
    WebSocket(Arc<TcpStream>, Bytes, Option<Arc<Passed>>),
    /// The server switched to a protocol that was not offered. The client gets these bytes, and no tunnel.
    LastWords(Bytes),
}

enum Failure {
    Refused(Refusal),
    /// The server ended the connection, or sent what is no response.
    Server(hyper::Error),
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
    next: Next,
}

pub struct Session {
    connection: Arc<Connection>,
    way: Way,
    state: Mutex<State>,
    link_ended: Arc<Notify>,
    pub closing: Closing,
}

impl Session {
    pub fn new(connection: Arc<Connection>, way: Way, spare: Option<TcpStream>) -> Self {
        let state = Mutex::new(State { spare, ..State::default() });
        Self { connection, way, state, link_ended: Arc::default(), closing: Closing::default() }
    }

    pub fn take_next(&self) -> Next {
        std::mem::take(&mut self.state.lock().next)
    }

    /// An error ends the client's connection with no response.
    pub async fn respond(&self, request: Request<Incoming>) -> hyper::Result<Reply> {
        match self.forward(request).await {
            Ok(response) => Ok(response),
            Err(Failure::Refused(why)) => Ok(refusal::response(why).map(Either::Right)),
            Err(Failure::Server(error)) => {
                if error.is_incomplete_message() || error.is_canceled() {
                    self.state.lock().next = Next::Close;
                }
                Err(error)
            }
        }
    }

    async fn forward(&self, mut request: Request<Incoming>) -> Result<Reply, Failure> {
        let (head, method) = (Head::read(&mut request)?, request.method().clone());
        let mut link = match (self.way, head.target) {
            (Way::To(place), _) => self.link_at(place, head.name, &method).await?,
            (Way::Named(port), _) => {
                let name = head.name.ok_or_else(|| self.connection.refuse_nameless(port, Some(method.as_str())))?;
                self.link_to(Target { host: Host::Name(name), port, is_secure: false }, &method).await?
            }
            (Way::Proxy, None) => return Err(Refusal::Malformed.into()),
            (Way::Proxy, Some(target)) if method == Method::CONNECT => {
                let dialled =
                    Box::pin(self.connection.admit_and_dial(&target.host, target.port, Some(method.as_str())));
                let (server, place) = dialled.await?;
                self.state.lock().next = Next::Tunnel(server, place);
                return Ok(refusal::established().map(Either::Right));
            }
            (Way::Proxy, Some(target)) => {
                Head::address_to_server(&mut request)?;
                self.link_to(target, &method).await?
            }
        };
        // A server would take this for a tunnel of its own.
        if method == Method::CONNECT {
            return Err(Refusal::Malformed.into());
        }

        self.begin(&link, head.is_websocket);
        let slot = &self.connection.slot;
        make_room(slot, request.uri().path_and_query().map_or("", |target| target.as_str()), request.headers())?;
        let is_plain = !matches!(link.purpose, Purpose::Proxied(Target { is_secure: true, .. }));
        let passed = self.connection.screen(&request, is_plain)?;
        let closes_when_told = last_write::closes_when_told(&request);
        let request = secrets::inject(request, passed.as_deref()).await?;
        let response = link.send(Relayed::request(request, Arc::clone(slot))).await.map_err(Failure::Server)?;
        make_room(slot, "", response.headers())?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            self.state.lock().is_upgrading = true;
            let rest = link.rest().await;
            self.state.lock().next = match head.is_websocket {
                true => Next::WebSocket(Arc::clone(&link.socket.stream), rest, passed.clone()),
                false if passed.is_some() => Next::LastWords(Bytes::new()),
                false => Next::LastWords(rest),
            };
        } else {
            let mut state = self.state.lock();
            (state.link, state.is_upgrading) = (Some(link), false);
        }
        let response = secrets::mask(response, passed.as_deref())?;
        let last_write = if closes_when_told { self.closing.after(&response) } else { None };
        Ok(response.map(|body| Either::Left(Relayed::new(body, Arc::clone(slot)).of(passed).ending_with(last_write))))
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

    async fn usable_link(&self, fits: impl FnOnce(&Purpose) -> bool) -> Option<Link> {
        let mut link = self.state.lock().link.take()?;
        if fits(&link.purpose) && link.is_usable().await {
            return Some(link);
        }
        Box::pin(link.finish()).await;
        None
    }

    /// The link for a request on a connection to an address of the client's choosing.
    async fn link_at(&self, chosen: Place, name: Option<DomainName>, method: &Method) -> Result<Link, Refusal> {
        // A link that fell back to another address of a name is good for that name alone.
        let fits = |purpose: &Purpose| matches!(purpose, Purpose::At(at, known) if *at == chosen || *known == name);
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
        let (server, place) = match spare {
            Some(server) => (server, chosen),
            None => Box::pin(self.connection.dial_for(route)).await?,
        };
        self.link_over(server, Purpose::At(place, name)).await
    }

    /// The link for a request that says itself where it is going.
    async fn link_to(&self, target: Target, method: &Method) -> Result<Link, Refusal> {
        if let Some(link) =
            self.usable_link(|purpose| matches!(purpose, Purpose::Proxied(known) if *known == target)).await
        {
            self.connection.admit_again(method.as_str())?;
            return Ok(link);
        }
        let (server, _) =
            Box::pin(self.connection.admit_and_dial(&target.host, target.port, Some(method.as_str()))).await?;
        self.link_over(server, Purpose::Proxied(target)).await
    }

    async fn link_over(&self, server: TcpStream, purpose: Purpose) -> Result<Link, Refusal> {
        // The client of a proxy knows that its connection is not the server's.
        let ended = if self.way == Way::Proxy { Arc::default() } else { Arc::clone(&self.link_ended) };
        Box::pin(Link::over(
            server,
            purpose,
            Arc::clone(&self.connection.slot),
            ended,
            &self.connection.gateway.vault.roots,
        ))
        .await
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
