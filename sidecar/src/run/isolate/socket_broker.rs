//! Runs the socket broker, a small process in the command's network namespace that creates sockets there for
//! `--publish`. The main process cannot enter the namespace, because it has threads.

use std::fs::File;
use std::io;
use std::net::SocketAddr;

use nix::sched::{CloneFlags, setns};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpSocket, TcpStream};

use super::channel::{Channel, Child, Message, Role};
use crate::errors::Fatal;

pub struct SocketBroker(Mutex<Channel>);

impl SocketBroker {
    /// Forks the broker. The command must not start before this returns, because until then it could read the broker's
    /// memory.
    pub fn start(command: Pid) -> Result<(Child, Self), Fatal> {
        let (process, channel) = Channel::fork(|channel| work(command, channel)).map_err(Fatal::cannot_start)?;
        channel.expect(Message::Ready)?;
        Ok((process, Self(Mutex::new(channel))))
    }

    /// Connects to an address inside the namespace. It blocks the thread briefly while the broker creates the socket.
    pub async fn connect(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let (_, socket) = {
            let channel = self.0.lock();
            channel.send(Message::SocketRequest { ipv6: address.is_ipv6() })?;
            channel.receive().map_err(io::Error::other)?
        };
        let socket = TcpSocket::from_std_stream(socket.ok_or(io::ErrorKind::NotConnected)?.into());
        socket.connect(address).await
    }
}

fn work(command: Pid, channel: &Channel) -> Result<u8, Fatal> {
    enter(command).and_then(|()| channel.send(Message::Ready)).map_err(Fatal::cannot_start)?;
    while let (Message::SocketRequest { ipv6 }, _) = channel.receive()? {
        let sent = match Socket::new(if ipv6 { Domain::IPV6 } else { Domain::IPV4 }, Type::STREAM.nonblocking(), None) {
            Ok(socket) => channel.hand_over(Role::Unconnected, socket),
            Err(error) => channel.send(Message::Failed(error.to_string())),
        };
        sent.map_err(Fatal::cannot_start)?;
    }
    Ok(0)
}

fn enter(command: Pid) -> io::Result<()> {
    let open = |kind: &str| File::open(format!("/proc/{command}/ns/{kind}"));
    let (user, network) = (open("user")?, open("net")?);
    setns(user, CloneFlags::CLONE_NEWUSER)?;
    setns(network, CloneFlags::CLONE_NEWNET)?;
    // The broker has a copy of its parent's memory, including secrets, and shares a user namespace with the command.
    prctl::set_dumpable(false)?;
    Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)
}
