//! Wraps the system calls for processes and file descriptors that have no safe wrapper in our dependencies.
#![allow(unsafe_code, reason = "forking, and descriptors that are known only by number")]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::{ForkResult, Pid};
use socket2::SockAddr;
use tokio::io::unix::AsyncFd;

/// Forks. Returns the child's process id in the parent, and `None` in the child.
pub fn fork() -> io::Result<Option<Pid>> {
    if std::fs::read_dir("/proc/self/task").map_err(needs_proc)?.count() != 1 {
        return Err(io::Error::other("cannot fork, because the process has already started threads"));
    }
    // SAFETY: there is no other thread, so the child finds no lock held, and may do all that the parent could.
    match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Ok(Some(child)),
        ForkResult::Child => Ok(None),
    }
}

fn needs_proc(error: io::Error) -> io::Error {
    io::Error::other(format!("/proc must be mounted: {error}"))
}

/// Ends a forked child without running exit handlers, which belong to the parent.
pub fn exit(code: u8) -> ! {
    // SAFETY: `_exit` has no precondition.
    unsafe { libc::_exit(code.into()) }
}

/// Returns the child's status if it has ended or stopped. nix's wrapper would lose the status of a child that a
/// real-time signal killed.
pub fn changed_status(child: Pid) -> io::Result<Option<ExitStatus>> {
    let mut status = 0;
    // SAFETY: the kernel writes one `int` through the pointer.
    let changed =
        Errno::result(unsafe { libc::waitpid(child.as_raw(), &raw mut status, libc::WNOHANG | libc::WUNTRACED) })?;
    Ok((changed != 0).then(|| ExitStatus::from_raw(status)))
}

pub fn restore_default_action(of: Signal) -> io::Result<()> {
    // SAFETY: no handler is installed, and the old one is not looked at.
    unsafe { signal(of, SigHandler::SigDfl) }?;
    Ok(())
}

/// Makes `exec` close a file descriptor that this process inherited, and that no Rust value owns.
pub fn close_on_exec(descriptor: RawFd) -> io::Result<()> {
    // SAFETY: the call takes only numbers, and closes nothing now.
    Errno::result(unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) })?;
    Ok(())
}

/// Returns the address family of an inherited file descriptor, if it is a socket.
pub fn socket_family(descriptor: RawFd) -> Option<libc::c_int> {
    let (mut family, mut length) = (0 as libc::c_int, size_of::<libc::c_int>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes to `family`, which has that size.
    let outcome = unsafe {
        libc::getsockopt(descriptor, libc::SOL_SOCKET, libc::SO_DOMAIN, (&raw mut family).cast(), &raw mut length)
    };
    (outcome == 0).then_some(family)
}

/// Duplicates a file descriptor if this process opened it. Such descriptors have close-on-exec set, which an inherited
/// one cannot have.
pub fn duplicate_own(descriptor: RawFd) -> Option<OwnedFd> {
    // SAFETY: the call takes only numbers, and changes nothing.
    let flags = Errno::result(unsafe { libc::fcntl(descriptor, libc::F_GETFD) }).ok()?;
    if flags & libc::FD_CLOEXEC == 0 {
        return None;
    }
    // SAFETY: the call takes only numbers. If another thread has closed the descriptor, it fails or copies another.
    let copy = Errno::result(unsafe { libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, 0) }).ok()?;
    // SAFETY: the kernel has just opened it, so nothing else owns it.
    Some(unsafe { OwnedFd::from_raw_fd(copy) })
}

/// Returns the kernel's number for the state of a TCP socket, which is the first byte of `tcp_info`.
pub fn tcp_state(socket: impl AsFd) -> Option<u8> {
    let (descriptor, mut state, mut length) = (socket.as_fd().as_raw_fd(), 0_u8, 1);
    // SAFETY: the kernel writes at most `length` bytes to `state`, which has that size.
    let outcome = unsafe {
        libc::getsockopt(descriptor, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut state).cast(), &raw mut length)
    };
    (outcome == 0).then_some(state)
}

/// Returns the address of a socket's peer. Unlike `getpeername`, this also works while the socket is still connecting.
pub fn peer_of(socket: &socket2::Socket) -> Option<SockAddr> {
    // The kernel rejects a length that is larger than the address.
    let wanted = socket.local_addr().ok()?.len();
    // SAFETY: the storage has room for any address, and the kernel writes one of the length that it reports.
    let outcome = unsafe {
        SockAddr::try_init(|storage, length| {
            *length = wanted;
            let outcome =
                libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PEERNAME, storage.cast(), length);
            Ok(Errno::result(outcome)?)
        })
    };
    outcome.ok().map(|(_, address)| address)
}

/// Resets a TCP connection without closing its socket, by connecting the socket to `AF_UNSPEC`.
pub fn disconnect(socket: impl AsFd) -> io::Result<()> {
    let nowhere = libc::sockaddr { sa_family: libc::AF_UNSPEC as libc::sa_family_t, sa_data: [0; 14] };
    let length = size_of::<libc::sockaddr>() as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `nowhere`, which has that size.
    Errno::result(unsafe { libc::connect(socket.as_fd().as_raw_fd(), &raw const nowhere, length) })?;
    Ok(())
}

pub async fn until_readable(descriptor: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the watcher owns this copy, so it stays open for as long as the watcher lives.
    let watcher = unsafe { AsyncFd::register(descriptor.try_clone_to_owned()?) }?;
    watcher.readable().await.map(drop)
}
