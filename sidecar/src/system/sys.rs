//! The `ioctl`s that no crate here wraps.
#![allow(unsafe_code, reason = "neither socket2 nor nix has SIOCOUTQ or SIOCINQ")]

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use nix::libc;

/// How much of what was written to a TCP socket its peer has not acknowledged yet.
pub fn unacknowledged_bytes(socket: impl AsFd) -> io::Result<usize> {
    queued_bytes(socket, libc::TIOCOUTQ)
}

/// How much has arrived at a TCP socket and has not been read yet.
pub fn unread_bytes(socket: impl AsFd) -> io::Result<usize> {
    queued_bytes(socket, libc::FIONREAD)
}

fn queued_bytes(socket: impl AsFd, request: libc::Ioctl) -> io::Result<usize> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open, and both requests above write one `int` through the pointer.
    nix::errno::Errno::result(unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), request, &raw mut bytes) })?;
    Ok(bytes.try_into().unwrap_or_default())
}
