//! Decides whether traffic is open or blocked, from evidence and never from silence.
//!
//! A slow machine is as silent as a firewall that drops packets. So traffic counts as blocked only when it is refused,
//! or when the kernel reports that it dropped it. With no evidence either way after [`WAIT_LIMIT`], the test fails.

use std::fmt::Display;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use socket2::{Domain, Socket, Type};

use super::{Lab, Namespace};
use crate::programs::Run;

/// How long a test waits for an event before it fails. The limit only ends a failing test, and measures nothing.
pub const WAIT_LIMIT: Duration = Duration::from_secs(20);

/// The outcome of an attempt to open a TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Open,
    /// A reset or an ICMP error came back.
    Refused,
    /// A firewall recorded that it dropped the SYN.
    Dropped,
}

/// Waits until a condition is true, and fails the test after [`WAIT_LIMIT`].
#[track_caller]
pub fn eventually(what: &str, is_true: impl FnMut() -> bool) {
    eventually_within(WAIT_LIMIT, what, is_true);
}

/// Does the same as [`eventually`], for an event that is known to take longer.
#[track_caller]
pub fn eventually_within(limit: Duration, what: &str, mut is_true: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_true() {
        assert!(start.elapsed() < limit, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub(super) fn fail_without_evidence(what: impl Display) -> ! {
    panic!("no evidence that the traffic is open or blocked: {what} timed out")
}

/// Returns the result of a socket operation, but fails the test if the operation timed out.
#[track_caller]
pub fn fail_on_timeout<T>(what: impl Display, result: io::Result<T>) -> io::Result<T> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock) => {
            fail_without_evidence(what)
        }
        result => result,
    }
}

/// Runs curl, and fails the test if curl gave up on a silent server or resolver.
#[track_caller]
pub fn fail_on_curl_timeout(curl: impl FnOnce() -> Run) -> Run {
    /// curl has the same exit code for NXDOMAIN as for a silent resolver, which glibc asks twice for five seconds.
    const SILENT_LOOKUP: Duration = Duration::from_secs(10);
    let (start, run) = (Instant::now(), curl());
    if run.code == 28 || (run.code == 6 && start.elapsed() >= SILENT_LOOKUP) {
        fail_without_evidence(format!("curl ({})", run.stderr.trim()));
    }
    run
}

/// Whether an open connection to an echo server still works. It is false only if the connection was closed or reset.
#[track_caller]
pub fn echoes(stream: &mut TcpStream) -> bool {
    let mut reply = [0; 4];
    let exchange = stream.write_all(b"ping").and_then(|()| stream.read_exact(&mut reply));
    fail_on_timeout("the wait for an echo", exchange).is_ok() && &reply == b"ping"
}

/// Whether a socket has something to read now. Call it after a marker, which was sent later, has arrived.
pub fn has_unread_data(socket: &impl AsFd) -> bool {
    is_ready(socket, PollFlags::POLLIN, 0)
}

fn is_ready(socket: &impl AsFd, event: PollFlags, wait_ms: u8) -> bool {
    loop {
        match poll(&mut [PollFd::new(socket.as_fd(), event)], wait_ms) {
            Err(Errno::EINTR) => {}
            ready => return ready.unwrap() > 0,
        }
    }
}

impl Namespace {
    /// Counts the TCP retransmissions that the kernel could not send, which is how it records a local firewall's drop.
    fn failed_retransmissions(&self) -> u64 {
        let table = self.enter(|| std::fs::read_to_string("/proc/thread-self/net/netstat")).unwrap();
        let mut rows = table.lines().filter(|line| line.starts_with("TcpExt:")).map(str::split_whitespace);
        let mut counters = rows.next().unwrap().zip(rows.next().unwrap());
        counters.find(|(name, _)| *name == "TCPRetransFail").unwrap().1.parse().unwrap()
    }
}

impl Lab {
    /// Attempts a TCP connection from the pod.
    ///
    /// The count of drops covers the whole pod, so a test that expects a drop must have no other blocked connection.
    #[track_caller]
    pub fn reach(&self, address: &str) -> Reach {
        let destination: SocketAddr = address.parse().unwrap();
        let socket = self.pod.enter(|| Socket::new(Domain::for_address(destination), Type::STREAM, None)).unwrap();
        socket.set_nonblocking(true).unwrap();
        let (start, drops_before) = (Instant::now(), self.pod.failed_retransmissions());
        let mut error = socket.connect(&destination.into()).err();
        if error.as_ref().is_some_and(|error| error.raw_os_error() == Some(Errno::EINPROGRESS as i32)) {
            while !is_ready(&socket, PollFlags::POLLOUT, 100) {
                if self.pod.failed_retransmissions() > drops_before {
                    return Reach::Dropped;
                }
                if start.elapsed() > WAIT_LIMIT {
                    fail_without_evidence(format!("the connection to {address}"));
                }
            }
            error = socket.take_error().unwrap();
        }
        match error {
            None => Reach::Open,
            Some(error) if error.kind() == ErrorKind::ConnectionRefused => Reach::Refused,
            // Only a connection that was established can be reset.
            Some(error) if error.kind() == ErrorKind::ConnectionReset => Reach::Open,
            Some(error) => panic!("the connection to {address} failed without being refused: {error}"),
        }
    }

    /// Asserts that a connection to each address has this outcome.
    #[track_caller]
    pub fn assert_reach(&self, reach: Reach, addresses: &[&str]) {
        for address in addresses {
            assert_eq!(self.reach(address), reach, "{address}");
        }
    }

    /// Whether a datagram from the pod arrives at an address of the world. It is false only if the send fails with
    /// `EPERM`, which is how the kernel reports that the pod's firewall dropped the datagram.
    #[track_caller]
    pub fn datagram_arrives(&self, address: &str) -> bool {
        let address: SocketAddr = address.parse().unwrap();
        let server = self.world.enter(|| UdpSocket::bind(address)).unwrap();
        server.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
        if let Err(error) = self.pod.enter(|| UdpSocket::bind("[::]:0")).unwrap().send_to(b"ping", address) {
            assert_eq!(error.kind(), ErrorKind::PermissionDenied, "cannot send a datagram to {address}: {error}");
            return false;
        }
        fail_on_timeout(format!("the datagram to {address}"), server.recv(&mut [0; 8])).unwrap();
        true
    }
}
