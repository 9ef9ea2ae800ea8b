//! Finds this process's own TCP sockets by their descriptors, whichever part of the gateway holds them.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::SocketAddr;
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use socket2::Socket;

use crate::run::sys;
use crate::system;

/// What matters here of a TCP socket's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Connecting,
    Open,
    /// The peer has sent the end of its stream, and this side can still write.
    PeerHasFinished,
    /// This side has written the end of its stream. The kernel sends what is left, with or without the process.
    Finished,
    /// It is no connection, or no longer one.
    Closed,
}

impl State {
    /// The numbers are those of Linux's `tcp_states.h`.
    pub fn from_number(number: u8) -> Self {
        match number {
            1 => Self::Open,
            2 | 3 => Self::Connecting,
            4 | 5 | 9 | 11 => Self::Finished,
            8 => Self::PeerHasFinished,
            _ => Self::Closed,
        }
    }

    pub fn can_write(self) -> bool {
        matches!(self, Self::Connecting | Self::Open | Self::PeerHasFinished)
    }
}

/// The descriptors of this process's sockets, by inode.
pub fn descriptors() -> BTreeMap<u64, RawFd> {
    let read = |entry: std::fs::DirEntry| {
        let target = std::fs::read_link(entry.path()).ok()?;
        let inode = target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()?;
        Some((inode, entry.file_name().to_str()?.parse().ok()?))
    };
    std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten().filter_map(read).collect()
}

/// A second descriptor of a socket. The socket stays open for as long as this lives.
pub struct TcpSocket(Socket);

impl TcpSocket {
    /// `None` if the descriptor was inherited, is not for TCP, or has been closed since it was listed.
    pub fn open(inode: u64, descriptor: RawFd) -> Option<Self> {
        let copy = File::from(sys::duplicate_own(descriptor)?);
        let is_same = copy.metadata().is_ok_and(|file| file.ino() == inode);
        (is_same && sys::tcp_state(&copy).is_some()).then(|| Self(OwnedFd::from(copy).into()))
    }

    pub fn state(&self) -> State {
        sys::tcp_state(&self.0).map_or(State::Closed, State::from_number)
    }

    pub fn peer(&self) -> Option<SocketAddr> {
        sys::peer_of(&self.0)?.as_socket()
    }

    /// Where the command had sent a connection that was redirected here.
    pub fn original_destination(&self) -> Option<SocketAddr> {
        self.0.original_dst_v4().or_else(|_| self.0.original_dst_v6()).ok()?.as_socket()
    }

    /// The bytes that were written to it and that its peer does not have. After a reset, those that it never got.
    pub fn unacknowledged(&self) -> usize {
        system::unacknowledged_bytes(&self.0).unwrap_or_default()
    }

    /// The bytes that it has received, and that no one has read.
    pub fn unread(&self) -> usize {
        system::unread_bytes(&self.0).unwrap_or_default()
    }

    /// Resets the connection now. Whoever else holds the socket gets an error.
    pub fn reset(&self) {
        if sys::disconnect(&self.0).is_err() {
            let _ = self.0.set_linger(Some(Duration::ZERO));
        }
    }

    /// Has the kernel send what is left after this process has ended.
    pub fn leave_to_the_kernel(&self) {
        let _ = self.0.set_linger(None);
    }
}
