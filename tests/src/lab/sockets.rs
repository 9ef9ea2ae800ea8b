//! Socket operations that the tests need and the standard library lacks.

use std::net::TcpStream;
use std::os::fd::AsRawFd;

use nix::libc;
use socket2::{Domain, Socket, Type};

use super::Lab;

/// Returns how many of the bytes that were written the peer has not acknowledged yet.
pub fn unacknowledged_bytes(stream: &TcpStream) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open, and this request writes one `int` through the pointer.
    unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    if stream.peer_addr().is_ok() { bytes as usize } else { 0 }
}

impl Lab {
    /// Binds the pod's NFLOG group 15353, so that the sidecar cannot bind it.
    pub fn occupy_nflog_group(&self) -> Socket {
        let open = || Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(libc::NETLINK_NETFILTER.into()));
        let socket = self.pod.enter(open).unwrap();
        let (configure, request) = (0x0401_u16.to_ne_bytes(), 1_u16.to_ne_bytes());
        let header = [&28_u32.to_ne_bytes()[..], &configure, &request, &[0; 10], &15353_u16.to_be_bytes()].concat();
        let bind = [&5_u16.to_ne_bytes()[..], &1_u16.to_ne_bytes(), &[1, 0, 0, 0]].concat();
        socket.send(&[header, bind].concat()).unwrap();
        socket
    }
}
