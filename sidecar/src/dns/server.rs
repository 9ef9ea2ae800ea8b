//! Serves the redirected lookups, over UDP and TCP.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::time::{Duration, Instant};

use egress_policy::Lookup;
use hickory_proto::op::ResponseCode;
use nix::sys::socket::{self, MsgFlags, MultiHeaders, SockaddrStorage};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::time::timeout;

use super::resolver::{Refusal, Ticket};
use super::{Query, Question, Resolver};
use crate::Sidecar;
use crate::listener::{self, Slot};

/// How many packets one system call carries.
const BATCH: usize = 32;
/// Waking up costs more than answering. So in a run of this many queries, each within `GATHER` of the last and all
/// answered at once, the server sleeps for `GATHER` between batches. Ordinary traffic never meets it.
const RUN: usize = 256;
const GATHER: Duration = Duration::from_micros(100);
const MAX_QUERY: usize = 1232;
pub const MAX_CLIENTS: usize = 128;
const IDLE: Duration = Duration::from_secs(10);

/// What is left to do for a query that cannot be answered at once.
enum Wait {
    Resolve(Ticket),
    /// Docker's resolver forwards from inside this namespace, so the sidecar's own query comes back to it.
    Relay,
}

/// Where a query came from, and where it arrived.
#[derive(Clone, Copy)]
struct Path {
    tcp: bool,
    client: SocketAddr,
    local: SocketAddr,
}

pub fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    address.as_sockaddr_in().map(|v4| (*v4).into()).or_else(|| address.as_sockaddr_in6().map(|v6| (*v6).into()))
}

/// Decides a question, and records it in the audit log.
fn decide(sidecar: &Sidecar, question: &Question) -> Lookup {
    let snapshot = sidecar.snapshot();
    let lookup = snapshot.lookup(question);
    sidecar.metrics.lookups.count(lookup.decision.verdict);
    sidecar.audit.lookup(&snapshot, &question.name, lookup.decision);
    lookup
}

/// Answers into `out`, which stays empty for a packet that deserves no reply, or says what must be waited for.
fn answer_now(
    sidecar: &Rc<Sidecar>,
    packet: &[u8],
    query: &mut Query,
    tcp: bool,
    now: Instant,
    out: &mut Vec<u8>,
) -> Option<Wait> {
    out.clear();
    let code = match query.read(packet) {
        Err(code) => code?,
        Ok(()) if query.token.is_some_and(|token| sidecar.upstream.is_own(&query.question, token)) => {
            return Some(Wait::Relay);
        }
        Ok(()) => match decide(sidecar, &query.question) {
            // Not REFUSED, at which musl would give up on the rest of its search list.
            lookup if !lookup.decision.verdict.passes() => ResponseCode::NXDomain,
            _ if !query.is_ordinary() => ResponseCode::NotImp,
            lookup => {
                if let Some(answer) = sidecar.resolver.ready(sidecar, &query.question, now) {
                    query.reply(&answer, tcp, now, out);
                    return None;
                }
                match Resolver::ticket(sidecar, lookup.allows.first().copied()) {
                    Some(ticket) => return Some(Wait::Resolve(ticket)),
                    None => sidecar.metrics.shed_lookups.add(1),
                }
                ResponseCode::ServFail
            }
        },
    };
    query.reply_with_code(code, out);
    None
}

async fn answer_later(sidecar: &Sidecar, query: &Query, wait: Wait, path: Path, out: &mut Vec<u8>) {
    let outcome = match wait {
        Wait::Resolve(_ticket) => sidecar.resolver.resolve(sidecar, &query.question).await,
        Wait::Relay => match sidecar.original_destination(path.tcp, path.local, path.client) {
            Some(server) => {
                sidecar.upstream.ask(sidecar, &query.question, Some(server)).await.map(Rc::new).ok_or(Refusal::Failed)
            }
            None => Err(Refusal::Failed),
        },
    };
    match outcome {
        Ok(answer) => query.reply(&answer, path.tcp, Instant::now(), out),
        Err(Refusal::Failed) => query.reply_with_code(ResponseCode::ServFail, out),
        Err(Refusal::Blocked) => {
            decide(sidecar, &query.question);
            query.reply_with_code(ResponseCode::NXDomain, out);
        }
    }
}

pub async fn serve_udp(sidecar: Rc<Sidecar>, socket: UdpSocket) -> io::Result<()> {
    let (local, socket) = (socket.local_addr()?, Rc::new(socket));
    // Room for a burst. The kernel may grant less.
    let _ = socket2::SockRef::from(&*socket).set_recv_buffer_size(1 << 20);
    let (mut packets, mut replies) = (vec![[0; MAX_QUERY]; BATCH], vec![Vec::new(); BATCH]);
    let [mut incoming, mut outgoing] = [(); 2].map(|()| MultiHeaders::<SockaddrStorage>::preallocate(BATCH, None));
    let (mut query, mut received, mut clients) = (Query::default(), Vec::new(), Vec::new());
    let (mut run, mut finished) = (0_usize, Instant::now());
    loop {
        socket.readable().await?;
        run = if finished.elapsed() < GATHER && clients.len() == received.len() {
            run.saturating_add(received.len())
        } else {
            0
        };
        // A client that waits for each answer would only be slowed down.
        if run > RUN && (3..BATCH).contains(&received.len()) {
            std::thread::sleep(GATHER);
        }
        received.clear();
        let _ = socket.try_io(Interest::READABLE, || {
            let mut slices: Vec<_> = packets.iter_mut().map(|packet| [IoSliceMut::new(packet)]).collect();
            let messages = socket::recvmmsg(socket.as_raw_fd(), &mut incoming, &mut slices, MsgFlags::empty(), None)?;
            received.extend(messages.map(|message| (message.bytes, message.address)));
            // A batch that is not full has emptied the socket, and saying so saves the call that would find out.
            if received.len() < BATCH { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });

        clients.clear();
        let now = Instant::now();
        for (packet, &(length, client)) in packets.iter().zip(&received) {
            let Some((packet, out)) = packet.get(..length).zip(replies.get_mut(clients.len())) else { continue };
            let wait = answer_now(&sidecar, packet, &mut query, false, now, out);
            clients.extend((!out.is_empty()).then_some(client));
            if let Some((wait, client)) = wait.zip(client.as_ref().and_then(socket_address)) {
                let (sidecar, socket, query) = (Rc::clone(&sidecar), Rc::clone(&socket), query.clone());
                tokio::task::spawn_local(async move {
                    let mut out = Vec::new();
                    answer_later(&sidecar, &query, wait, Path { tcp: false, client, local }, &mut out).await;
                    let _ = socket.send_to(&out, client).await;
                });
            }
        }

        let slices: Vec<_> = replies.iter().take(clients.len()).map(|reply| [IoSlice::new(reply)]).collect();
        let mut sent = 0;
        while let Some((slices @ [_, ..], clients)) = slices.get(sent..).zip(clients.get(sent..)) {
            // A reply that cannot be sent is skipped, and must not take the others with it.
            sent += socket::sendmmsg(socket.as_raw_fd(), &mut outgoing, slices, clients, [], MsgFlags::empty())
                .map_or(1, |done| done.count().max(1));
        }
        finished = Instant::now();
        if received.len() == BATCH {
            tokio::task::yield_now().await;
        }
    }
}

pub async fn serve_tcp(sidecar: Rc<Sidecar>, listener: TcpListener) {
    listener::serve(listener, MAX_CLIENTS, &sidecar.metrics.shed_connections, |stream, slot| {
        session(Rc::clone(&sidecar), stream, slot)
    })
    .await;
}

async fn session(sidecar: Rc<Sidecar>, mut stream: TcpStream, slot: Rc<Slot>) -> io::Result<()> {
    let path = Path { tcp: true, client: stream.peer_addr()?, local: stream.local_addr()? };
    let (mut query, mut out) = (Query::default(), Vec::new());
    loop {
        let mut packet = vec![0; timeout(IDLE, stream.read_u16()).await??.into()];
        timeout(IDLE, stream.read_exact(&mut packet)).await??;
        slot.set_busy(true);
        if let Some(wait) = answer_now(&sidecar, &packet, &mut query, true, Instant::now(), &mut out) {
            answer_later(&sidecar, &query, wait, path, &mut out).await;
        }
        slot.set_busy(false);
        let length = u16::try_from(out.len()).ok().filter(|length| *length > 0).ok_or(io::ErrorKind::InvalidData)?;
        timeout(IDLE, stream.write_all(&[&length.to_be_bytes(), &out[..]].concat())).await??;
    }
}
