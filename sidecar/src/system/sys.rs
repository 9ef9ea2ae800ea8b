//! Wraps the calls on sockets that have no safe wrapper in our dependencies.
#![allow(
    unsafe_code,
    reason = "neither socket2 nor nix has SIOCOUTQ or SIOCINQ, and nix returns descriptors as numbers"
)]

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

use nix::libc;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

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

/// Receives one message, and the file descriptor that was sent with it, if any.
pub fn receive(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<(usize, Option<OwnedFd>)> {
    let (mut slices, mut space) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(RawFd));
    let message = recvmsg::<()>(socket.as_fd().as_raw_fd(), &mut slices, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let mut received = Vec::new();
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(descriptors) = control {
            // SAFETY: the kernel has just opened each for this process, so nothing else owns it.
            received.extend(descriptors.into_iter().map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) }));
        }
    }
    Ok((message.bytes, received.pop()))
}
