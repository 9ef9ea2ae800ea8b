//! Wraps the TCP socket options that none of our dependencies provides.
#![allow(unsafe_code, reason = "neither socket2 nor nix has TCP_WINDOW_CLAMP, SO_BUF_LOCK or TCP_INFO")]

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::libc::{self, c_int};

/// This option exists since Linux 5.14.
const SO_BUF_LOCK: c_int = 72;
const SOCK_RCVBUF_LOCK: c_int = 2;
/// The size of `struct tcp_info` up to and including `tcpi_min_rtt`, in 32-bit words.
const TCP_INFO_WORDS: usize = 38;

/// Reads the first 32-bit words of an option. Words that an older kernel does not provide stay zero.
fn get<const WORDS: usize>(socket: impl AsFd, name: c_int) -> io::Result<[u32; WORDS]> {
    let mut words = [0; WORDS];
    let mut length = size_of_val(&words) as libc::socklen_t;
    // SAFETY: the descriptor is open, and the kernel writes at most `length` bytes through the pointer.
    let outcome = unsafe {
        libc::getsockopt(
            socket.as_fd().as_raw_fd(),
            libc::IPPROTO_TCP,
            name,
            words.as_mut_ptr().cast(),
            &raw mut length,
        )
    };
    Errno::result(outcome)?;
    Ok(words)
}

fn set(socket: impl AsFd, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let length = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the descriptor is open, and the kernel reads one `int` through the pointer.
    let outcome =
        unsafe { libc::setsockopt(socket.as_fd().as_raw_fd(), level, name, (&raw const value).cast(), length) };
    Errno::result(outcome)?;
    Ok(())
}

/// Sets the largest receive window that the socket advertises to its peer.
pub fn set_window_clamp(socket: impl AsFd, bytes: usize) -> io::Result<()> {
    set(socket, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, bytes.try_into().unwrap_or(c_int::MAX))
}

/// Lets the kernel resize the receive buffer automatically, or locks the buffer at its current size.
pub fn set_receive_autotuning(socket: impl AsFd, is_on: bool) -> io::Result<()> {
    set(socket, libc::SOL_SOCKET, SO_BUF_LOCK, if is_on { 0 } else { SOCK_RCVBUF_LOCK })
}

/// Returns the shortest round-trip time that the kernel has measured, which excludes queueing and delayed
/// acknowledgements.
pub fn min_round_trip(socket: impl AsFd) -> Option<Duration> {
    let [.., microseconds] = get::<TCP_INFO_WORDS>(socket, libc::TCP_INFO).ok()?;
    (1..u32::MAX).contains(&microseconds).then(|| Duration::from_micros(microseconds.into()))
}
