//! Finds and inspects this process's TCP sockets through their file descriptors, whichever part of the proxy owns them.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use socket2::Socket;

use crate::run::sys;
use crate::system;

/// The state of a TCP socket, simplified to what draining needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Connecting,
    Open,
    /// The peer has sent FIN, and this side can still write.
    PeerHasFinished,
    /// This side has been shut down for writing. The kernel sends the remaining data even after the process exits.
    Finished,
    /// The socket is not connected, or is no longer connected.
    Closed,
}

impl State {
    /// Converts a state number from Linux's `tcp_states.h`.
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

/// Returns the file descriptors of this process's sockets, by inode. The descriptors of `duplicates` are left out.
pub fn descriptors<'a>(duplicates: impl Iterator<Item = &'a TcpSocket>) -> BTreeMap<u64, RawFd> {
    let duplicates: Vec<RawFd> = duplicates.map(|socket| socket.0.as_raw_fd()).collect();
    let read = |entry: std::fs::DirEntry| {
        let target = std::fs::read_link(entry.path()).ok()?;
        let inode = target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()?;
        Some((inode, entry.file_name().to_str()?.parse().ok()?))
    };
    let all = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten().filter_map(read);
    all.filter(|(_, descriptor)| !duplicates.contains(descriptor)).collect()
}

/// A duplicate file descriptor of a TCP socket. It keeps the socket open for as long as it exists.
pub struct TcpSocket(Socket);

impl TcpSocket {
    /// Returns `None` if the descriptor was inherited, is not a TCP socket, or has been closed since it was listed.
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

    /// Returns the destination that the command used before its connection was redirected here.
    pub fn original_destination(&self) -> Option<SocketAddr> {
        self.0.original_dst_v4().or_else(|_| self.0.original_dst_v6()).ok()?.as_socket()
    }

    /// Returns the number of written bytes that the peer has not acknowledged. After a reset, these bytes are lost.
    pub fn unacknowledged(&self) -> usize {
        system::unacknowledged_bytes(&self.0).unwrap_or_default()
    }

    /// Returns the number of received bytes that have not been read.
    pub fn unread(&self) -> usize {
        system::unread_bytes(&self.0).unwrap_or_default()
    }

    /// Resets the connection at once. Any other owner of the socket gets an error.
    pub fn reset(&self) {
        if sys::disconnect(&self.0).is_err() {
            let _ = self.0.set_linger(Some(Duration::ZERO));
        }
    }

    /// Makes the kernel send the remaining data after this process has exited.
    pub fn leave_to_the_kernel(&self) {
        let _ = self.0.set_linger(None);
    }
}
