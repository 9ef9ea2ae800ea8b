//! Owns the UDP sockets for queries to upstream resolvers, and delivers each reply to the lookup that it belongs to.

use std::collections::BTreeMap;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use nix::sys::socket::{self, MsgFlags, SockaddrStorage, sockopt};
use parking_lot::Mutex;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use crate::protocol::Question;
use crate::system::{self, DOCKER_RESOLVER};

/// Each address family has this many sockets. A query uses a random one, so a forged reply must guess the port as well
/// as the ID.
const SOCKETS: usize = 8;
/// These ports are above Linux's ephemeral range, in which conntrack may still be redirecting a connection of the
/// workload.
const PORTS: std::ops::RangeInclusive<u16> = 61_000..=65_535;
/// At most this many unread replies are queued for one lookup.
const MAX_UNREAD: usize = 4;

pub enum Received {
    Packet(Vec<u8>),
    PortClosed,
}

struct Pending {
    question: Question,
    token: Option<u128>,
    /// The resolvers that were queried, each with the index of the socket that was used.
    asked: Vec<(SocketAddr, usize)>,
    replies: mpsc::Sender<(SocketAddr, Received)>,
}

pub struct UpstreamSockets {
    sockets: Vec<(UdpSocket, SocketAddr)>,
    pending: Mutex<BTreeMap<u16, Pending>>,
}

/// Reserves a query ID for one lookup, and receives the replies to it.
pub struct Exchange<'a> {
    sockets: &'a UpstreamSockets,
    pub id: u16,
    pub token: Option<u128>,
    replies: mpsc::Receiver<(SocketAddr, Received)>,
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        self.sockets.pending.lock().remove(&self.id);
    }
}

impl Exchange<'_> {
    pub fn send(&self, packet: &[u8], server: SocketAddr) -> io::Result<()> {
        let same_family =
            || self.sockets.sockets.iter().enumerate().filter(|(_, (_, local))| local.is_ipv4() == server.is_ipv4());
        let chosen = same_family().nth(rand::random_range(0..SOCKETS)).or_else(|| same_family().next());
        let (index, (socket, _)) = chosen.ok_or(io::ErrorKind::AddrNotAvailable)?;
        if let Some(pending) = self.sockets.pending.lock().get_mut(&self.id) {
            pending.asked.push((server, index));
        }
        // The send is retried once, because the first call may only report a pending ICMP error from an earlier query.
        let send = || SockRef::from(socket).send_to(packet, &server.into());
        send().or_else(|_| send()).map(drop)
    }

    /// Waits for a reply or an ICMP error from any resolver that was queried.
    pub async fn next_reply(&mut self) -> Option<(SocketAddr, Received)> {
        self.replies.recv().await
    }
}

fn bind(wildcard: IpAddr) -> io::Result<(UdpSocket, SocketAddr)> {
    let socket = Socket::new(Domain::for_address((wildcard, 0).into()), Type::DGRAM.nonblocking(), None)?;
    // gVisor may lack these options. A closed port then looks like a resolver that does not reply.
    let _ = match wildcard {
        IpAddr::V4(_) => socket::setsockopt(&socket, sockopt::Ipv4RecvErr, &true),
        IpAddr::V6(_) => socket::setsockopt(&socket, sockopt::Ipv6RecvErr, &true),
    };
    let mut ports = (0..100).map(|_| rand::random_range(PORTS)).chain([0]);
    ports.find(|port| socket.bind(&SocketAddr::new(wildcard, *port).into()).is_ok()).ok_or(io::ErrorKind::AddrInUse)?;
    let socket = UdpSocket::from_std(socket.into())?;
    socket.local_addr().map(|local| (socket, local))
}

impl UpstreamSockets {
    /// Opens the sockets that these resolvers need, and starts a task that receives on each.
    pub fn open(servers: &[SocketAddr]) -> io::Result<Arc<Self>> {
        let mut sockets = (0..SOCKETS).map(|_| bind(Ipv4Addr::UNSPECIFIED.into())).collect::<io::Result<Vec<_>>>()?;
        // Docker's resolver may forward a query to an IPv6 server. Errors are ignored, because the kernel may lack
        // IPv6.
        if servers.iter().any(|server| server.is_ipv6() || server.ip() == DOCKER_RESOLVER) {
            sockets.extend((0..SOCKETS).filter_map(|_| bind(Ipv6Addr::UNSPECIFIED.into()).ok()));
        }
        let this = Arc::new(Self { sockets, pending: Mutex::default() });
        for index in 0..this.sockets.len() {
            tokio::task::spawn_local(Arc::clone(&this).receive(index));
        }
        Ok(this)
    }

    pub fn ports(&self) -> Vec<u16> {
        self.sockets.iter().map(|(_, local)| local.port()).collect()
    }

    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        self.sockets.iter().try_for_each(|(socket, _)| SockRef::from(socket).set_mark(mark))
    }

    /// Reserves a free query ID. A query that may go to Docker's resolver also gets a token, whose low 16 bits are that
    /// ID.
    pub(super) fn exchange(&self, question: &Question, servers: &[SocketAddr]) -> Option<Exchange<'_>> {
        let mut pending = self.pending.lock();
        let id = std::iter::repeat_with(rand::random::<u16>).take(100).find(|id| !pending.contains_key(id))?;
        let may_return = servers.iter().any(|server| server.ip() == DOCKER_RESOLVER);
        let token = may_return.then(|| rand::random::<u128>() << 16 | u128::from(id));
        let (sender, replies) = mpsc::channel(MAX_UNREAD);
        pending.insert(id, Pending { question: question.clone(), token, asked: Vec::new(), replies: sender });
        Some(Exchange { sockets: self, id, token, replies })
    }

    pub(super) fn has_issued(&self, question: &Question, token: u128) -> bool {
        let pending = self.pending.lock();
        pending
            .get(&(token as u16))
            .is_some_and(|pending| pending.token == Some(token) && pending.question == *question)
    }

    async fn receive(self: Arc<Self>, index: usize) -> Option<()> {
        let (socket, _) = self.sockets.get(index)?;
        let mut buffer = vec![0; 4096];
        loop {
            let is_error = socket.ready(Interest::READABLE | Interest::ERROR).await.ok()?.is_error();
            let (interest, flags) = match is_error {
                true => (Interest::ERROR, MsgFlags::MSG_ERRQUEUE),
                false => (Interest::READABLE, MsgFlags::empty()),
            };
            // For an ICMP error, the error queue returns the original query and the address that was unreachable.
            let received = socket.try_io(interest, || {
                let slices = &mut [IoSliceMut::new(&mut buffer)];
                let message = socket::recvmsg::<SockaddrStorage>(socket.as_raw_fd(), slices, None, flags)?;
                Ok((message.bytes, message.address.as_ref().and_then(system::socket_address)))
            });
            if let Ok((length, Some(from))) = received
                && let Some(packet @ [high, low, ..]) = buffer.get(..length)
            {
                let event = if is_error { Received::PortClosed } else { Received::Packet(packet.to_vec()) };
                self.deliver(u16::from_be_bytes([*high, *low]), from, index, event);
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn deliver(&self, id: u16, from: SocketAddr, index: usize, event: Received) {
        let pending = self.pending.lock();
        let Some(pending) = pending.get(&id) else { return };
        let is_source =
            |(server, by): &&(SocketAddr, usize)| (server.ip(), server.port(), *by) == (from.ip(), from.port(), index);
        if let Some((server, _)) = pending.asked.iter().find(is_source) {
            // A reply that finds the queue full is dropped, as the network could have dropped it.
            let _ = pending.replies.try_send((*server, event));
        }
    }
}
