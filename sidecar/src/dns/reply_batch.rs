//! Sends DNS replies over UDP in batches, so that many replies need only one system call.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::{self, ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, sockopt};

/// The maximum number of replies in a batch. Older kernels split one GSO packet into at most 64 datagrams.
const CAPACITY: usize = 32;

struct Reply {
    client: SocketAddr,
    bytes: Vec<u8>,
}

pub struct ReplyBatch<S> {
    socket: S,
    local: SocketAddr,
    /// Whether the kernel supports UDP segmentation offload (GSO). gVisor does not, and would send the replies as one
    /// datagram.
    supports_gso: bool,
    headers: MultiHeaders<SockaddrStorage>,
    replies: Vec<Reply>,
    /// The buffers of replies that have been sent, kept for reuse.
    spare: Vec<Vec<u8>>,
}

impl<S: AsFd> ReplyBatch<S> {
    pub fn new(socket: S, local: SocketAddr) -> Self {
        let supports_gso = socket::getsockopt(&socket, sockopt::UdpGsoSegment).is_ok();
        let headers = MultiHeaders::preallocate(CAPACITY, None);
        Self { socket, local, supports_gso, headers, replies: Vec::new(), spare: Vec::new() }
    }

    /// Adds a reply to the batch. It is sent by the next [`Self::send`], or earlier if the batch is full.
    pub fn push(&mut self, client: SocketAddr, reply: &[u8]) {
        let mut bytes = self.spare.pop().unwrap_or_default();
        reply.clone_into(&mut bytes);
        self.replies.push(Reply { client, bytes });
        if self.replies.len() == CAPACITY {
            self.send();
        }
    }

    pub fn send(&mut self) {
        let kind = |reply: &Reply| (reply.client, reply.bytes.len());
        let (mut replies, mut singles) = (std::mem::take(&mut self.replies), Vec::new());
        replies.sort_by_key(kind);
        for same_size in replies.chunk_by(|a, b| kind(a) == kind(b)) {
            if !self.send_as_one(same_size) {
                singles.extend(same_size);
            }
        }
        self.send_each(&singles);
        self.spare.extend(replies.drain(..).map(|reply| reply.bytes));
        self.replies = replies;
    }

    /// Sends replies of equal length to one client as a single GSO packet, which passes routing and the firewall only
    /// once. This is done only within the namespace, because some devices and tunnels mishandle GSO. Returns false if
    /// nothing was sent.
    fn send_as_one(&self, same_size: &[Reply]) -> bool {
        let [first, _, ..] = same_size else { return false };
        let stays_inside = self.local.ip().is_loopback() || self.local.ip() == first.client.ip();
        let Some(length) = u16::try_from(first.bytes.len()).ok().filter(|_| self.supports_gso && stays_inside) else {
            return false;
        };
        let slices: Vec<_> = same_size.iter().map(|reply| IoSlice::new(&reply.bytes)).collect();
        let (segment_size, client) = ([ControlMessage::UdpGsoSegments(&length)], SockaddrStorage::from(first.client));
        socket::sendmsg(self.socket.as_fd().as_raw_fd(), &slices, &segment_size, MsgFlags::empty(), Some(&client))
            .is_ok()
    }

    fn send_each(&mut self, replies: &[&Reply]) {
        let slices: Vec<_> = replies.iter().map(|reply| [IoSlice::new(&reply.bytes)]).collect();
        let clients: Vec<_> = replies.iter().map(|reply| Some(SockaddrStorage::from(reply.client))).collect();
        let (socket, mut sent) = (self.socket.as_fd().as_raw_fd(), 0);
        while let Some((slices @ [_, ..], clients)) = slices.get(sent..).zip(clients.get(sent..)) {
            let outcome = socket::sendmmsg(socket, &mut self.headers, slices, clients, [], MsgFlags::empty());
            // A reply that cannot be sent is skipped, so that the remaining replies still go out.
            sent += outcome.map_or(1, |done| done.count().max(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    /// Sends each client one reply of each length, after one reply that cannot be sent. Each client must receive
    /// exactly its own replies.
    fn assert_each_reply_arrives_separately(lengths: &[usize], clients: usize) {
        let bind = || UdpSocket::bind("127.0.0.1:0").unwrap();
        let (server, clients) = (bind(), Vec::from_iter((0..clients).map(|_| bind())));
        let mut batch = ReplyBatch::new(&server, server.local_addr().unwrap());
        let reply = |client: usize, (index, length): (usize, &usize)| vec![(client * 100 + index) as u8; *length];
        batch.push("127.0.0.1:0".parse().unwrap(), b"no port");
        for entry in lengths.iter().enumerate() {
            for (number, client) in clients.iter().enumerate() {
                batch.push(client.local_addr().unwrap(), &reply(number, entry));
            }
        }
        batch.send();
        for (number, client) in clients.iter().enumerate() {
            client.set_read_timeout(Some(std::time::Duration::from_millis(200))).unwrap();
            let mut buffer = vec![0; 1 << 16];
            let mut received =
                Vec::from_iter(std::iter::from_fn(|| client.recv(&mut buffer).ok().map(|end| buffer[..end].to_vec())));
            received.sort();
            assert_eq!(received, Vec::from_iter(lengths.iter().enumerate().map(|entry| reply(number, entry))));
        }
    }

    #[test]
    fn batched_replies_arrive_as_separate_datagrams() {
        assert_each_reply_arrives_separately(&[[40, 56, 40, 40, 57].as_slice(); 9].concat(), 2);
    }

    #[test]
    fn segmentation_offload_is_used_only_inside_the_namespace() {
        let [server, client] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let replies = [1, 2].map(|byte| Reply { client: client.local_addr().unwrap(), bytes: vec![byte; 40] });
        let goes_as_one = |local: &str| ReplyBatch::new(&server, local.parse().unwrap()).send_as_one(&replies);
        assert_eq!(["127.0.0.1:53", "0.0.0.0:53", "198.51.100.1:53"].map(goes_as_one), [true, false, false]);
    }

    #[test]
    fn batch_that_is_too_large_for_one_packet_still_arrives() {
        assert_each_reply_arrives_separately(&[4096; 17], 1);
    }
}
