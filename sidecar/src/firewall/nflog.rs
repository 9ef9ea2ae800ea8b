//! Receives the kernel's NFLOG reports of new connections, both allowed and blocked.

use std::borrow::Cow;
use std::io;
use std::net::IpAddr;

use egress_policy::Port;
use nix::libc;
use socket2::Socket;

use super::conntrack::port_of;
use super::netlink::{self, Attributes, Message, Netlink, attribute};
use super::rule_step::LOG_GROUP;
use super::ruleset::ALLOWED_PREFIX;

const PACKET: u16 = (libc::NFNL_SUBSYS_ULOG << 8 | libc::NFULNL_MSG_PACKET) as u16;
const CONFIGURE: u16 = (libc::NFNL_SUBSYS_ULOG << 8 | libc::NFULNL_MSG_CONFIG) as u16;
/// The kernel copies this many bytes of each packet, which is enough for its headers.
const COPIED_BYTES: u32 = 128;
/// The kernel collects reports for this long before it sends them.
const BATCH_CENTISECONDS: u32 = 2;

#[derive(Debug, PartialEq, Eq)]
pub struct LoggedConnection {
    pub allowed: bool,
    pub address: IpAddr,
    pub protocol: u8,
    pub port: Port,
    /// The kernel numbers its reports consecutively, so a gap shows how many were lost.
    pub sequence: u32,
}

impl LoggedConnection {
    /// Returns the name to log for a protocol that has no ports.
    pub fn protocol_name(&self) -> Cow<'static, str> {
        match self.protocol {
            1 | 58 => Cow::Borrowed("icmp"),
            other => other.to_string().into(),
        }
    }
}

pub fn subscribe() -> io::Result<Socket> {
    subscribe_with(attribute(libc::NFULA_CFG_TIMEOUT as u16, &BATCH_CENTISECONDS.to_be_bytes()))
}

/// Subscribes without batching, so that each report can be read as soon as the call that sent the packet returns.
pub fn subscribe_unbatched() -> io::Result<Socket> {
    subscribe_with(attribute(libc::NFULA_CFG_QTHRESH as u16, &1_u32.to_be_bytes()))
}

fn subscribe_with(batching: Vec<u8>) -> io::Result<Socket> {
    let mode = [&COPIED_BYTES.to_be_bytes()[..], &[libc::NFULNL_COPY_PACKET as u8, 0]].concat();
    let settings = [
        attribute(libc::NFULA_CFG_CMD as u16, &[libc::NFULNL_CFG_CMD_BIND as u8]),
        attribute(libc::NFULA_CFG_MODE as u16, &mode),
        batching,
        attribute(libc::NFULA_CFG_FLAGS as u16, &(libc::NFULNL_CFG_F_SEQ as u16).to_be_bytes()),
    ];
    let mut netlink = Netlink::open()?;
    netlink.command(netlink::request(CONFIGURE, 0, 0, LOG_GROUP, &settings))?;
    Ok(netlink.into_socket())
}

pub fn attempts(datagram: &[u8]) -> impl Iterator<Item = LoggedConnection> {
    netlink::messages(datagram).filter(|message| message.kind == PACKET).filter_map(attempt)
}

fn attempt(message: Message<'_>) -> Option<LoggedConnection> {
    let get = |kind: i32| message.attributes().get(kind as u16);
    let (address, protocol, transport) = headers(get(libc::NFULA_PAYLOAD)?.0)?;
    Some(LoggedConnection {
        allowed: get(libc::NFULA_PREFIX).and_then(Attributes::text) == Some(ALLOWED_PREFIX),
        address,
        protocol,
        port: port_of(protocol, transport.get(2..).and_then(<[u8]>::first_chunk).map(|port| u16::from_be_bytes(*port))),
        sequence: u32::from_be_bytes(get(libc::NFULA_SEQ)?.array()?),
    })
}

/// Returns an IP packet's destination address, its protocol, and the copied part of that protocol's header.
fn headers(packet: &[u8]) -> Option<(IpAddr, u8, &[u8])> {
    let first = *packet.first()?;
    if first >> 4 == 4 {
        let transport = packet.get(usize::from(first & 0xf) * 4..).unwrap_or_default();
        return Some((Attributes(packet.get(16..20)?).address()?, *packet.get(9)?, transport));
    }
    let (mut protocol, mut rest) = (*packet.get(6)?, packet.get(40..)?);
    // Skip the IPv6 extension headers for hop-by-hop options, routing and destination options.
    while let (0 | 43 | 60, Some(&[next, length])) = (protocol, rest.first_chunk()) {
        (protocol, rest) = (next, rest.get((usize::from(length) + 1) * 8..).unwrap_or_default());
    }
    Some((Attributes(packet.get(24..40)?).address()?, protocol, rest))
}
