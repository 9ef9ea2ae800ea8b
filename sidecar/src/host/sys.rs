//! The one system call that no crate here wraps.
#![allow(unsafe_code, reason = "neither socket2 nor nix has SIOCOUTQ")]

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use nix::libc;

/// How much of what was written to a TCP socket its peer has not acknowledged yet.
pub fn unacknowledged_bytes(socket: impl AsFd) -> io::Result<usize> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open, and this request writes one `int` through the pointer.
    nix::errno::Errno::result(unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) })?;
    Ok(bytes.try_into().unwrap_or_default())
}
