//! Wraps the `ioctl` calls that none of our dependencies provides.
#![allow(unsafe_code, reason = "neither socket2 nor nix has SIOCOUTQ or SIOCINQ")]

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use nix::libc;

/// Returns how many bytes were written to a TCP socket and not yet acknowledged by its peer.
pub fn unacknowledged_bytes(socket: impl AsFd) -> io::Result<usize> {
    queued_bytes(socket, libc::TIOCOUTQ)
}

/// Returns how many bytes a TCP socket has received that have not been read yet. Unlike peeking, this does not consume
/// a pending error.
pub fn unread_bytes(socket: impl AsFd) -> io::Result<usize> {
    queued_bytes(socket, libc::FIONREAD)
}

fn queued_bytes(socket: impl AsFd, request: libc::Ioctl) -> io::Result<usize> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open, and both requests above write one `int` through the pointer.
    nix::errno::Errno::result(unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), request, &raw mut bytes) })?;
    Ok(bytes.try_into().unwrap_or_default())
}
