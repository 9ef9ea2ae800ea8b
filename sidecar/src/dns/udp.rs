//! Lookups over UDP, many to a system call.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use nix::sys::socket::{self, MsgFlags, MultiHeaders, SockaddrStorage};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::{Path, Progress, Server};
use crate::host;
use crate::message::{Query, Transport};

/// How many packets one system call carries.
const BATCH: usize = 32;
const MAX_QUERY: usize = 1232;

struct Inbox {
    headers: MultiHeaders<SockaddrStorage>,
    packets: Vec<[u8; MAX_QUERY]>,
    /// The length and the sender of each packet that is in.
    received: Vec<(usize, Option<SockaddrStorage>)>,
}

impl Inbox {
    fn new() -> Self {
        let (headers, packets) = (MultiHeaders::preallocate(BATCH, None), vec![[0; MAX_QUERY]; BATCH]);
        Self { headers, packets, received: Vec::new() }
    }

    fn receive(&mut self, socket: &UdpSocket) {
        self.received.clear();
        let _ = socket.try_io(Interest::READABLE, || {
            let mut slices: Vec<_> = self.packets.iter_mut().map(|packet| [IoSliceMut::new(packet)]).collect();
            let messages =
                socket::recvmmsg(socket.as_raw_fd(), &mut self.headers, &mut slices, MsgFlags::empty(), None)?;
            self.received.extend(messages.map(|message| (message.bytes, message.address)));
            // A batch that is not full has emptied the socket, and saying so saves the call that would find out.
            if self.received.len() < BATCH { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
    }

    fn packets(&self) -> impl Iterator<Item = (&[u8], SockaddrStorage)> {
        let pairs = self.packets.iter().zip(&self.received);
        pairs.filter_map(|(packet, (length, sender))| packet.get(..*length).zip(*sender))
    }
}

struct Outbox {
    headers: MultiHeaders<SockaddrStorage>,
    replies: Vec<Vec<u8>>,
    /// Who gets each of the replies that are ready.
    clients: Vec<Option<SockaddrStorage>>,
}

impl Outbox {
    fn new() -> Self {
        Self { headers: MultiHeaders::preallocate(BATCH, None), replies: vec![Vec::new(); BATCH], clients: Vec::new() }
    }

    fn send(&mut self, socket: &UdpSocket) {
        let slices: Vec<_> = self.replies.iter().take(self.clients.len()).map(|reply| [IoSlice::new(reply)]).collect();
        let mut sent = 0;
        while let Some((slices @ [_, ..], clients)) = slices.get(sent..).zip(self.clients.get(sent..)) {
            let outcome =
                socket::sendmmsg(socket.as_raw_fd(), &mut self.headers, slices, clients, [], MsgFlags::empty());
            // A reply that cannot be sent is skipped, and must not take the others with it.
            sent += outcome.map_or(1, |done| done.count().max(1));
        }
        self.clients.clear();
    }
}

impl Server {
    pub async fn serve_udp(self: Arc<Self>, socket: std::net::UdpSocket) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        let (local, socket) = (socket.local_addr()?, Rc::new(UdpSocket::from_std(socket)?));
        // Room for a burst. The kernel may grant less.
        let _ = socket2::SockRef::from(&*socket).set_recv_buffer_size(1 << 20);
        // Most of a pod's addresses never get a query, and need no buffers.
        socket.readable().await?;
        let (mut inbox, mut outbox, mut query) = (Inbox::new(), Outbox::new(), Query::default());
        loop {
            socket.readable().await?;
            inbox.receive(&socket);
            let now = Instant::now();
            for (packet, sender) in inbox.packets() {
                let Some(client) = host::socket_address(&sender) else { continue };
                let Some(out) = outbox.replies.get_mut(outbox.clients.len()) else { continue };
                let path = Path { transport: Transport::Udp, client, local };
                match self.answer_now(packet, &mut query, path, now, out) {
                    Progress::Answered => outbox.clients.push(Some(sender)),
                    Progress::Ignored => {}
                    Progress::Waits(wait) => {
                        let (server, socket, query) = (Arc::clone(&self), Rc::clone(&socket), query.clone());
                        tokio::task::spawn_local(async move {
                            let mut out = Vec::new();
                            server.answer_later(&query, wait, path, &mut out).await;
                            let _ = socket.send_to(&out, client).await;
                        });
                    }
                }
            }
            outbox.send(&socket);
            if inbox.received.len() == BATCH {
                tokio::task::yield_now().await;
            }
        }
    }
}
