//! The calls about processes and descriptors that have no safe wrapper.
#![allow(unsafe_code, reason = "forking, and descriptors that are known only by number")]

use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::unistd::{ForkResult, Pid};
use tokio::io::unix::AsyncFd;

/// Returns the child's id in the parent, and `None` in the child.
pub fn fork() -> io::Result<Option<Pid>> {
    if std::fs::read_dir("/proc/self/task").map_err(needs_proc)?.count() != 1 {
        return Err(io::Error::other("the process has started threads already"));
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

/// Ends a forked child, without the clean-up that is its parent's to do.
pub fn exit(code: u8) -> ! {
    // SAFETY: `_exit` has no precondition.
    unsafe { libc::_exit(code.into()) }
}

/// How a child has ended or stopped, if it has. nix would lose the status of one that a real-time signal killed.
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

/// Has `exec` close a descriptor that this process inherited, and that no value owns.
pub fn close_on_exec(descriptor: RawFd) -> io::Result<()> {
    // SAFETY: the call takes only numbers, and closes nothing now.
    Errno::result(unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) })?;
    Ok(())
}

/// The address family of an inherited descriptor, if it is a socket.
pub fn socket_family(descriptor: RawFd) -> Option<libc::c_int> {
    let (mut family, mut length) = (0 as libc::c_int, size_of::<libc::c_int>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes to `family`, which has that size.
    let outcome = unsafe {
        libc::getsockopt(descriptor, libc::SOL_SOCKET, libc::SO_DOMAIN, (&raw mut family).cast(), &raw mut length)
    };
    (outcome == 0).then_some(family)
}

pub async fn until_readable(descriptor: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the watcher owns this copy, so it stays open for as long as the watcher lives.
    let watcher = unsafe { AsyncFd::register(descriptor.try_clone_to_owned()?) }?;
    watcher.readable().await.map(drop)
}

/// Receives one message, and the descriptor that came with it.
pub fn receive(socket: &OwnedFd, buffer: &mut [u8]) -> io::Result<(usize, Option<OwnedFd>)> {
    let (mut slices, mut space) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(RawFd));
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut slices, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let mut received = Vec::new();
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(descriptors) = control {
            // SAFETY: the kernel has just opened each for this process, so nothing else owns it.
            received.extend(descriptors.into_iter().map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) }));
        }
    }
    Ok((message.bytes, received.pop()))
}
