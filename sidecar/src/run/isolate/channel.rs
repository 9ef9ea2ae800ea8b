//! Forks a child process, and passes messages and file descriptors between it and the parent.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, sendmsg, socketpair};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use crate::errors::Fatal;
use crate::run::exit_code::FAILURE;
use crate::run::sys;
use crate::system;

const MAX_MESSAGE_BYTES: usize = 16 << 10;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Unshared,
    Mapped,
    /// This message is accompanied by a file descriptor.
    Descriptor(Role),
    Ready,
    Go,
    /// This message asks the socket broker for a socket.
    SocketRequest {
        ipv6: bool,
    },
    Failed(String),
}

/// The purpose of a file descriptor that was opened inside the namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    LookupsOverUdp,
    LookupsOverTcp,
    Connections,
    HostPort(u16),
    /// The socket on which the kernel reports rejected packets.
    RejectedPackets,
    /// The file in `/proc` that lists the namespace's TCP sockets of one address family.
    SocketTable,
    /// The file in `/proc` that counts the namespace's TCP sockets of one address family.
    SocketCount,
    Unconnected,
}

/// A child process. Dropping this value kills the process, unless it has already ended.
pub struct Child {
    pid: Pid,
    has_ended: bool,
}

impl Child {
    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// Returns the child's status if it has ended or stopped since the last call.
    pub fn status(&mut self) -> io::Result<Option<ExitStatus>> {
        let status = sys::changed_status(self.pid)?;
        self.has_ended = status.is_some_and(|status| status.stopped_signal().is_none());
        Ok(status)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if !self.has_ended {
            let _ = kill(self.pid, Signal::SIGKILL);
            let _ = waitpid(self.pid, None);
        }
    }
}

pub struct Channel(OwnedFd);

impl Channel {
    /// Runs `work` in a child process, which exits with the code that `work` returns. If `work` fails, the parent
    /// receives the error as a message.
    pub fn fork(work: impl FnOnce(&Self) -> Result<u8, Fatal>) -> io::Result<(Child, Self)> {
        let (parent_end, child_end) =
            socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
        if let Some(pid) = sys::fork()? {
            return Ok((Child { pid, has_ended: false }, Self(parent_end)));
        }
        drop(parent_end);
        let channel = Self(child_end);
        let code = work(&channel).unwrap_or_else(|fatal| {
            let _ = channel.send(Message::Failed(fatal.to_string()));
            FAILURE
        });
        sys::exit(code)
    }

    pub fn send(&self, message: Message) -> io::Result<()> {
        self.send_with(&message, &[])
    }

    pub fn hand_over(&self, role: Role, descriptor: impl AsFd) -> io::Result<()> {
        let descriptors: [RawFd; 1] = [descriptor.as_fd().as_raw_fd()];
        self.send_with(&Message::Descriptor(role), &[ControlMessage::ScmRights(&descriptors)])
    }

    fn send_with(&self, message: &Message, control: &[ControlMessage<'_>]) -> io::Result<()> {
        let bytes = serde_json::to_vec(message)?;
        sendmsg::<()>(self.0.as_raw_fd(), &[IoSlice::new(&bytes)], control, MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }

    /// Receives one message. It is an error if the other process reports a failure or has ended.
    pub fn receive(&self) -> Result<(Message, Option<OwnedFd>), Fatal> {
        let mut buffer = [0; MAX_MESSAGE_BYTES];
        let (length, descriptor) = system::receive(&self.0, &mut buffer).map_err(Fatal::cannot_start)?;
        match serde_json::from_slice(buffer.get(..length).unwrap_or_default()) {
            Ok(Message::Failed(reason)) => Err(Fatal::CannotEnforce(reason)),
            Ok(message) => Ok((message, descriptor)),
            Err(_) => Err(Fatal::CannotEnforce("the process that sets up the namespace has ended".to_owned())),
        }
    }

    pub fn expect(&self, wanted: Message) -> Result<(), Fatal> {
        match self.receive()? {
            (message, _) if message == wanted => Ok(()),
            (other, _) => Err(Fatal::CannotEnforce(format!(
                "expected the message {wanted:?} from the process that sets up the namespace, but got {other:?}"
            ))),
        }
    }

    /// Receives all file descriptors that the child sends before [`Message::Ready`].
    pub fn take_descriptors(&self) -> Result<Vec<(Role, OwnedFd)>, Fatal> {
        let mut descriptors_received = Vec::new();
        loop {
            match self.receive()? {
                (Message::Descriptor(role), Some(descriptor)) => descriptors_received.push((role, descriptor)),
                (Message::Ready, _) => return Ok(descriptors_received),
                (other, _) => {
                    return Err(Fatal::CannotEnforce(format!(
                        "got the unexpected message {other:?} from the process that sets up the namespace"
                    )));
                }
            }
        }
    }
}
