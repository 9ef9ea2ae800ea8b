//! Sends replies over UDP, many to a system call.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::{self, ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, sockopt};

/// How many replies wait, at most. Older kernels cut a packet into no more than 64.
const CAPACITY: usize = 32;

struct Letter {
    client: SocketAddr,
    bytes: Vec<u8>,
}

pub struct Outbox<S> {
    socket: S,
    local: SocketAddr,
    /// gVisor cannot cut a packet into datagrams, and would send it whole.
    can_cut: bool,
    headers: MultiHeaders<SockaddrStorage>,
    letters: Vec<Letter>,
    /// The buffers of replies that have gone.
    spare: Vec<Vec<u8>>,
}

impl<S: AsFd> Outbox<S> {
    pub fn new(socket: S, local: SocketAddr) -> Self {
        let can_cut = socket::getsockopt(&socket, sockopt::UdpGsoSegment).is_ok();
        let headers = MultiHeaders::preallocate(CAPACITY, None);
        Self { socket, local, can_cut, headers, letters: Vec::new(), spare: Vec::new() }
    }

    /// The reply leaves with the next [`Self::send`], if not before.
    pub fn push(&mut self, client: SocketAddr, reply: &[u8]) {
        let mut bytes = self.spare.pop().unwrap_or_default();
        reply.clone_into(&mut bytes);
        self.letters.push(Letter { client, bytes });
        if self.letters.len() == CAPACITY {
            self.send();
        }
    }

    pub fn send(&mut self) {
        let kind = |letter: &Letter| (letter.client, letter.bytes.len());
        let (mut letters, mut singles) = (std::mem::take(&mut self.letters), Vec::new());
        letters.sort_by_key(kind);
        for alike in letters.chunk_by(|a, b| kind(a) == kind(b)) {
            if !self.send_as_one(alike) {
                singles.extend(alike);
            }
        }
        self.send_each(&singles);
        self.spare.extend(letters.drain(..).map(|letter| letter.bytes));
        self.letters = letters;
    }

    /// Replies of one length for one client pass the routes and the rules as one packet, which the kernel then cuts.
    ///
    /// Only within this namespace, since not every device and tunnel gets that right. False if none was sent.
    fn send_as_one(&self, alike: &[Letter]) -> bool {
        let [first, _, ..] = alike else { return false };
        let stays_inside = self.local.ip().is_loopback() || self.local.ip() == first.client.ip();
        let Some(length) = u16::try_from(first.bytes.len()).ok().filter(|_| self.can_cut && stays_inside) else {
            return false;
        };
        let slices: Vec<_> = alike.iter().map(|letter| IoSlice::new(&letter.bytes)).collect();
        let (cut, client) = ([ControlMessage::UdpGsoSegments(&length)], SockaddrStorage::from(first.client));
        socket::sendmsg(self.socket.as_fd().as_raw_fd(), &slices, &cut, MsgFlags::empty(), Some(&client)).is_ok()
    }

    fn send_each(&mut self, letters: &[&Letter]) {
        let slices: Vec<_> = letters.iter().map(|letter| [IoSlice::new(&letter.bytes)]).collect();
        let clients: Vec<_> = letters.iter().map(|letter| Some(SockaddrStorage::from(letter.client))).collect();
        let (socket, mut sent) = (self.socket.as_fd().as_raw_fd(), 0);
        while let Some((slices @ [_, ..], clients)) = slices.get(sent..).zip(clients.get(sent..)) {
            let outcome = socket::sendmmsg(socket, &mut self.headers, slices, clients, [], MsgFlags::empty());
            // A reply that cannot be sent is skipped, and must not take the others with it.
            sent += outcome.map_or(1, |done| done.count().max(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    /// Sends a reply of each length to each client, and one that cannot be sent. Each must get its own, whole.
    fn each_arrives_by_itself(lengths: &[usize], clients: usize) {
        let bind = || UdpSocket::bind("127.0.0.1:0").unwrap();
        let (server, clients) = (bind(), Vec::from_iter((0..clients).map(|_| bind())));
        let mut outbox = Outbox::new(&server, server.local_addr().unwrap());
        let reply = |client: usize, (at, length): (usize, &usize)| vec![(client * 100 + at) as u8; *length];
        outbox.push("127.0.0.1:0".parse().unwrap(), b"no port");
        for entry in lengths.iter().enumerate() {
            for (number, client) in clients.iter().enumerate() {
                outbox.push(client.local_addr().unwrap(), &reply(number, entry));
            }
        }
        outbox.send();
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
    fn replies_that_leave_together_arrive_apart() {
        each_arrives_by_itself(&[[40, 56, 40, 40, 57].as_slice(); 9].concat(), 2);
    }

    #[test]
    fn replies_go_as_one_only_inside_the_namespace() {
        let [server, client] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let letters = [1, 2].map(|byte| Letter { client: client.local_addr().unwrap(), bytes: vec![byte; 40] });
        let goes_as_one = |local: &str| Outbox::new(&server, local.parse().unwrap()).send_as_one(&letters);
        assert_eq!(["127.0.0.1:53", "0.0.0.0:53", "198.51.100.1:53"].map(goes_as_one), [true, false, false]);
    }

    #[test]
    fn replies_that_are_too_much_for_one_packet_arrive_too() {
        each_arrives_by_itself(&[4096; 17], 1);
    }
}
