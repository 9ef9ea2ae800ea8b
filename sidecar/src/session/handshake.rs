//! Lets a run and `ctl` each check that the other has the same user and is in the same user namespace.
//!
//! ```text
//! run   opens /proc/PID, sends a challenge                  checks /proc/PID/ns/user, sends its own
//! ctl                                        ──►  repeats it  ──►                                     ──►  checks it
//! ```
//!
//! A process id can be reused, so the run opens the client's folder in `/proc` first. That folder stays tied to one
//! process. If it is still readable after the kernel has named the same id as the sender of the answer, that process
//! sent it. This works on kernels that lack `SO_PEERPIDFD`.
//!
//! `ctl` cannot look into the run's folder, because a run is not dumpable. The run sends a file descriptor of its user
//! namespace instead. A process in a child or sibling namespace cannot open one, and is never sent one.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};

use caps::CapSet;
use nix::fcntl::AtFlags;
use nix::sys::prctl;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, UnixCredentials, getsockopt, recvmsg, sendmsg, setsockopt, sockopt,
};
use nix::sys::stat::{FileStat, fstat, fstatat, stat};
use nix::unistd::geteuid;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::UnixStream;

use super::message::Connection;
use crate::system;

const OWN_NAMESPACE: &str = "/proc/self/ns/user";

type Challenge = [u8; 16];

/// Checks a client, and then proves this run to it.
pub async fn as_run(mut stream: UnixStream) -> io::Result<Connection> {
    let pid = peer_of_same_user(&stream)?.pid();
    let process = File::open(format!("/proc/{pid}"))?;
    setsockopt(&stream, sockopt::PassCred, &true)?;
    let challenge: Challenge = rand::random();
    stream.write_all(&challenge).await?;

    let (answer, sender) = stream.async_io(Interest::READABLE, || receive_answer(&stream)).await?;
    require(answer == challenge && sender.is_some_and(|sender| sender.pid() == pid))?;
    require_own_namespace(&fstatat(&process, "ns/user", AtFlags::empty())?)?;

    setsockopt(&stream, sockopt::PassCred, &false)?;
    let namespace = File::open(OWN_NAMESPACE)?;
    stream.async_io(Interest::WRITABLE, || send_descriptor(&stream, &namespace)).await?;
    Ok(Connection::new(stream))
}

/// Answers a run's challenge, and then checks the run.
pub async fn as_client(mut stream: UnixStream) -> io::Result<Connection> {
    peer_of_same_user(&stream)?;
    let mut challenge = Challenge::default();
    stream.read_exact(&mut challenge).await?;
    stream.write_all(&challenge).await?;

    let (_, namespace) = stream.async_io(Interest::READABLE, || system::receive(&stream, &mut [0])).await?;
    require_own_namespace(&fstat(namespace.ok_or(io::ErrorKind::PermissionDenied)?)?)?;
    Ok(Connection::new(stream))
}

/// Lets a run see this process's user namespace. A file capability on the program would otherwise prevent that.
pub fn allow_inspection() -> io::Result<()> {
    caps::clear(None, CapSet::Permitted).map_err(io::Error::other)?;
    Ok(prctl::set_dumpable(true)?)
}

fn require(condition: bool) -> io::Result<()> {
    if condition { Ok(()) } else { Err(io::ErrorKind::PermissionDenied.into()) }
}

fn peer_of_same_user(stream: &UnixStream) -> io::Result<UnixCredentials> {
    let peer = getsockopt(stream, sockopt::PeerCredentials)?;
    require(peer.uid() == geteuid().as_raw()).map(|()| peer)
}

fn require_own_namespace(namespace: &FileStat) -> io::Result<()> {
    let own = stat(OWN_NAMESPACE)?;
    require((namespace.st_dev, namespace.st_ino) == (own.st_dev, own.st_ino))
}

/// Returns the client's answer, and its sender according to the kernel.
fn receive_answer(stream: &UnixStream) -> io::Result<(Challenge, Option<UnixCredentials>)> {
    let (mut answer, mut space) = (Challenge::default(), nix::cmsg_space!(UnixCredentials));
    let mut slices = [IoSliceMut::new(&mut answer)];
    let message = recvmsg::<()>(stream.as_raw_fd(), &mut slices, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let sender = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::ScmCredentials(sender) => Some(sender),
        _ => None,
    });
    Ok((answer, sender))
}

fn send_descriptor(stream: &UnixStream, descriptor: impl AsFd) -> io::Result<()> {
    let descriptors = [descriptor.as_fd().as_raw_fd()];
    let control = [ControlMessage::ScmRights(&descriptors)];
    sendmsg::<()>(stream.as_raw_fd(), &[IoSlice::new(&[0])], &control, MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}
