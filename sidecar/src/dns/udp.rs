//! Serves DNS lookups over UDP, and receives many queries with each system call.

use std::cell::RefCell;
use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use nix::sys::socket::{self, MsgFlags, MultiHeaders, SockaddrStorage};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::Notify;

use super::reply_batch::ReplyBatch;
use super::{Progress, QueryOrigin, Server};
use crate::protocol::{Query, Transport};
use crate::system;

/// One system call receives at most this many packets.
const BATCH: usize = 32;
const MAX_QUERY: usize = 1232;
const TYPICAL_REPLY_BYTES: usize = 128;

struct QueryBatch {
    headers: MultiHeaders<SockaddrStorage>,
    packets: Vec<[u8; MAX_QUERY]>,
    /// The length and the sender of each received packet.
    received: Vec<(usize, Option<SockaddrStorage>)>,
}

impl QueryBatch {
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
            // A partial batch means that the socket is empty. Reporting `WouldBlock` now saves the system call that
            // would discover that.
            if self.received.len() < BATCH { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
    }

    fn packets(&self) -> impl Iterator<Item = (&[u8], SockaddrStorage)> {
        let pairs = self.packets.iter().zip(&self.received);
        pairs.filter_map(|(packet, (length, sender))| packet.get(..*length).zip(*sender))
    }
}

impl Server {
    pub async fn serve_udp(self: Arc<Self>, socket: std::net::UdpSocket) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        let (local, socket) = (socket.local_addr()?, Rc::new(UdpSocket::from_std(socket)?));
        // A large buffer absorbs bursts. The kernel may grant less.
        let _ = socket2::SockRef::from(&*socket).set_recv_buffer_size(1 << 20);
        // Most of a pod's addresses never receive a query, so the buffers are allocated only after the first one.
        socket.readable().await?;
        let (mut queries, mut query, mut out) = (QueryBatch::new(), Query::default(), Vec::new());
        let (batch, answered) =
            (Rc::new(RefCell::new(ReplyBatch::new(Rc::clone(&socket), local))), Rc::new(Notify::new()));
        loop {
            tokio::select! {
                biased;
                ready = socket.readable() => ready?,
                () = answered.notified() => {}
            }
            queries.receive(&socket);
            let now = Instant::now();
            for (packet, sender) in queries.packets() {
                let Some(client) = system::socket_address(&sender) else { continue };
                let origin = QueryOrigin { transport: Transport::Udp, client, local };
                match self.answer_now(packet, &mut query, origin, now, &mut out) {
                    Progress::Answered => batch.borrow_mut().push(client, &out),
                    Progress::Ignored => {}
                    Progress::Waits(wait) => {
                        let (server, query) = (Arc::clone(&self), query.clone());
                        let (batch, answered) = (Rc::clone(&batch), Rc::clone(&answered));
                        // The future is boxed, because tokio copies a task several times as it starts and ends.
                        tokio::task::spawn_local(Box::pin(async move {
                            let mut out = Vec::with_capacity(TYPICAL_REPLY_BYTES);
                            server.answer_later(&query, wait, origin, &mut out).await;
                            batch.borrow_mut().push(client, &out);
                            answered.notify_one();
                        }));
                    }
                }
            }
            batch.borrow_mut().send();
            if queries.received.len() == BATCH {
                tokio::task::yield_now().await;
            }
        }
    }
}
