//! Asks the upstream resolvers, with queries built here that carry nothing of a client's but its question.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::time::{Duration, Instant};

use hickory_proto::op::{self, Edns, Message, MessageType, OpCode, ResponseCode};
use hickory_proto::rr::Name;
use hickory_proto::rr::rdata::opt::EdnsOption;
use nix::sys::socket::{self, MsgFlags, SockaddrStorage, sockopt};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::UdpSocket;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout_at;

use super::query::{EDNS_SIZE, TOKEN_OPTION};
use super::{Answer, Question};
use crate::{DOCKER_RESOLVER, Sidecar};

/// For each address family. A query leaves from any of them, which a forger must guess along with its ID.
const SOCKETS: usize = 8;
/// Above Linux's ephemeral range, where a connection of the workload's may still be redirected.
const PORTS: std::ops::RangeInclusive<u16> = 61_000..=65_535;
/// How long a silent server is waited for before the next one is asked as well.
const STAGGER: Duration = Duration::from_secs(1);
const MAX_TCP: usize = 64;

/// A server's response, or `None` when its port is closed.
type Reply = (SocketAddr, Option<Vec<u8>>);

struct Pending {
    question: Question,
    token: Option<u128>,
    /// The servers that were asked, each with the socket that asked it.
    asked: Vec<(SocketAddr, usize)>,
    replies: mpsc::Sender<Reply>,
}

pub struct Upstream {
    pub servers: Vec<SocketAddr>,
    timeout: Duration,
    sockets: Vec<(UdpSocket, SocketAddr)>,
    /// The server that answered last is asked first.
    preferred: Cell<Option<SocketAddr>>,
    pending: RefCell<HashMap<u16, Pending>>,
    tcp_slots: Semaphore,
}

/// Frees a query's ID, however its task ends.
struct Registration<'a>(&'a Upstream, u16);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.0.pending.borrow_mut().remove(&self.1);
    }
}

fn bind(wildcard: IpAddr) -> io::Result<(UdpSocket, SocketAddr)> {
    let socket = socket2::Socket::new(
        socket2::Domain::for_address((wildcard, 0).into()),
        socket2::Type::DGRAM.nonblocking(),
        None,
    )?;
    if wildcard.is_ipv4() {
        socket::setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
    } else {
        socket::setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?;
    }
    let mut ports = (0..100).map(|_| rand::random_range(PORTS)).chain([0]);
    ports.find(|port| socket.bind(&SocketAddr::new(wildcard, *port).into()).is_ok()).ok_or(io::ErrorKind::AddrInUse)?;
    let socket = UdpSocket::from_std(socket.into())?;
    socket.local_addr().map(|local| (socket, local))
}

impl Upstream {
    pub fn new(servers: Vec<SocketAddr>, timeout: Duration) -> io::Result<Self> {
        let mut sockets = (0..SOCKETS).map(|_| bind(Ipv4Addr::UNSPECIFIED.into())).collect::<io::Result<Vec<_>>>()?;
        // Docker may pass a query on to an IPv6 server. A kernel without IPv6 has no such socket to give.
        if servers.iter().any(|server| server.is_ipv6() || server.ip() == DOCKER_RESOLVER) {
            sockets.extend((0..SOCKETS).filter_map(|_| bind(Ipv6Addr::UNSPECIFIED.into()).ok()));
        }
        Ok(Self {
            servers,
            timeout,
            sockets,
            preferred: Cell::new(None),
            pending: RefCell::default(),
            tcp_slots: Semaphore::new(MAX_TCP),
        })
    }

    pub fn ports(&self) -> Vec<u16> {
        self.sockets.iter().map(|(_, local)| local.port()).collect()
    }

    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        self.sockets.iter().try_for_each(|(socket, _)| SockRef::from(socket).set_mark(mark))
    }

    /// Whether a query that came to the proxy is one of the sidecar's own, which Docker's resolver is forwarding.
    pub fn is_own(&self, question: &Question, token: u128) -> bool {
        self.pending
            .borrow()
            .get(&(token as u16))
            .is_some_and(|pending| pending.token == Some(token) && pending.question == *question)
    }

    /// Starts the tasks that receive responses.
    pub fn listen(sidecar: &Rc<Sidecar>) {
        for index in 0..sidecar.upstream.sockets.len() {
            let sidecar = Rc::clone(sidecar);
            tokio::task::spawn_local(async move { sidecar.upstream.receive(index).await });
        }
    }

    async fn receive(&self, index: usize) -> Option<()> {
        let (socket, _) = self.sockets.get(index)?;
        let mut buffer = vec![0; 4096];
        loop {
            let ready = socket.ready(Interest::READABLE | Interest::ERROR).await.ok()?;
            let (interest, flags) = if ready.is_error() {
                (Interest::ERROR, MsgFlags::MSG_ERRQUEUE)
            } else {
                (Interest::READABLE, MsgFlags::empty())
            };
            // The error queue gives back the query itself, and the address that it could not reach.
            let received = socket.try_io(interest, || {
                let slices = &mut [IoSliceMut::new(&mut buffer)];
                let message = socket::recvmsg::<SockaddrStorage>(socket.as_raw_fd(), slices, None, flags)?;
                Ok((message.bytes, message.address.as_ref().and_then(super::server::socket_address)))
            });
            if let Ok((length, Some(from))) = received
                && let Some(packet @ [high, low, ..]) = buffer.get(..length)
                && let Some(pending) = self.pending.borrow().get(&u16::from_be_bytes([*high, *low]))
                && let Some((server, _)) = pending
                    .asked
                    .iter()
                    .find(|(server, by)| (server.ip(), server.port(), *by) == (from.ip(), from.port(), index))
            {
                let _ = pending.replies.try_send((*server, (!ready.is_error()).then(|| packet.to_vec())));
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Asks the configured servers, or with `only` that one. `None` when none of them gave an answer in time.
    pub async fn ask(&self, sidecar: &Sidecar, question: &Question, only: Option<SocketAddr>) -> Option<Answer> {
        let mut servers = only.map_or_else(|| self.servers.clone(), |server| vec![server]);
        servers.sort_by_key(|server| Some(*server) != self.preferred.get());
        let id =
            std::iter::repeat_with(rand::random::<u16>).take(100).find(|id| !self.pending.borrow().contains_key(id))?;
        let token = servers
            .iter()
            .any(|server| server.ip() == DOCKER_RESOLVER)
            .then(|| rand::random::<u128>() << 16 | u128::from(id));
        let mut query = query(id, question, token)?;
        let (sender, mut replies) = mpsc::channel(4);
        self.pending
            .borrow_mut()
            .insert(id, Pending { question: question.clone(), token, asked: Vec::new(), replies: sender });
        let _registration = Registration(self, id);

        let deadline = tokio::time::Instant::now() + self.timeout;
        let stagger = STAGGER.min(self.timeout / u32::try_from(servers.len() + 1).ok()?);
        // Each server in turn. Then, once half the time that is left has passed, one more try for a lost packet.
        let (mut unasked, mut silent, mut repeated) = (servers.into_iter(), Vec::new(), false);
        loop {
            let server = match unasked.next() {
                Some(server) => *silent.push_mut(server),
                None => *silent.first().filter(|_| !std::mem::replace(&mut repeated, true))?,
            };
            if self.send(id, &query.to_vec().ok()?, server).is_none() {
                silent.retain(|other| *other != server);
            }
            let now = tokio::time::Instant::now();
            let patience = match (unasked.len(), repeated) {
                (1.., _) => now + stagger,
                (0, false) => now + deadline.saturating_duration_since(now) / 2,
                (0, true) => deadline,
            };
            while silent.contains(&server) || (unasked.len() == 0 && !silent.is_empty()) {
                let Ok(Some((from, packet))) = timeout_at(patience, replies.recv()).await else { break };
                let mut response = packet.as_deref().and_then(|packet| response_to(&query, packet));
                // The flag is read from the bytes, since a response may be cut in the middle of a record.
                if packet.as_ref().and_then(|packet| packet.get(2)).is_some_and(|flags| flags & 0x82 == 0x82) {
                    response = timeout_at(deadline, self.over_tcp(sidecar, &query, from)).await.ok().flatten();
                }
                if response.as_ref().is_some_and(|response| response.metadata.response_code == ResponseCode::FormErr)
                    && query.edns.take().is_some()
                {
                    self.send(id, &query.to_vec().ok()?, from);
                } else if let Some(answer) = response.and_then(|response| Answer::new(response, Instant::now())) {
                    self.preferred.set(only.map_or(Some(from), |_| self.preferred.get()));
                    return Some(answer);
                } else {
                    silent.retain(|other| *other != from);
                }
            }
        }
    }

    fn send(&self, id: u16, packet: &[u8], server: SocketAddr) -> Option<()> {
        let fitting = || self.sockets.iter().enumerate().filter(|(_, (_, local))| local.is_ipv4() == server.is_ipv4());
        let (index, (socket, _)) = fitting().nth(rand::random_range(0..SOCKETS)).or_else(|| fitting().next())?;
        self.pending.borrow_mut().get_mut(&id)?.asked.push((server, index));
        // The first attempt may only report an error that an earlier query met.
        (0..2).find_map(|_| SockRef::from(socket).send_to(packet, &server.into()).ok()).map(drop)
    }

    async fn over_tcp(&self, sidecar: &Sidecar, query: &Message, server: SocketAddr) -> Option<Message> {
        let _slot = self.tcp_slots.acquire().await.ok()?;
        let (packet, mut stream) = (query.to_vec().ok()?, sidecar.dial(server).await.ok()?);
        stream.write_all(&[&u16::try_from(packet.len()).ok()?.to_be_bytes(), &packet[..]].concat()).await.ok()?;
        let mut response = vec![0; stream.read_u16().await.ok()?.into()];
        stream.read_exact(&mut response).await.ok()?;
        response_to(query, &response)
    }
}

fn query(id: u16, question: &Question, token: Option<u128>) -> Option<Message> {
    let name = Name::from_labels(question.name.split_terminator('.').map(str::as_bytes)).ok()?;
    let (mut message, mut edns) = (Message::new(id, MessageType::Query, OpCode::Query), Edns::new());
    edns.set_max_payload(EDNS_SIZE);
    if let Some(token) = token {
        edns.options_mut().insert(EdnsOption::Unknown(TOKEN_OPTION, token.to_be_bytes().into()));
    }
    message.metadata.recursion_desired = true;
    message.add_query(op::Query::query(name, question.kind.into())).set_edns(edns);
    Some(message)
}

/// A server that knows no EDNS may leave the question out of its complaint.
fn response_to(query: &Message, packet: &[u8]) -> Option<Message> {
    Message::from_vec(packet).ok().filter(|response| {
        let header = &response.metadata;
        let same_question = response.queries == query.queries || header.response_code == ResponseCode::FormErr;
        header.id == query.metadata.id && header.message_type == MessageType::Response && same_question
    })
}
