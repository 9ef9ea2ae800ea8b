//! Uses the kernel's connection tracking to list allowed connections, revoke one, and find a query's original
//! destination.

use std::io;
use std::net::{IpAddr, SocketAddr};

use egress_policy::{Port, Protocol};
use nix::libc;

use super::netlink::{self, Attributes, DUMP, Message, NESTED, Netlink, attribute, octets};
use super::rule_step::{SCTP, TCP, UDP};
use super::ruleset::{ADMITTED, INSPECTED};
use crate::protocol::Transport;

const UPDATE: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8) as u16;
const GET: u16 = UPDATE | 1;
const ORIGINAL: u16 = 1;
const REPLY: u16 = 2;
const MARK: u16 = 8;
const ZONE: u16 = 18;
const MARK_MASK: u16 = 21;

pub struct Flow {
    pub address: IpAddr,
    pub port: Port,
    pub inspected: bool,
    family: u8,
    /// The netlink attributes that identify this connection to the kernel.
    identity: Vec<u8>,
}

/// Combines an IP protocol number and a port number into a [`Port`].
pub fn port_of(protocol: u8, number: Option<u16>) -> Port {
    let protocol = [(TCP, Protocol::Tcp), (UDP, Protocol::Udp), (SCTP, Protocol::Sctp)]
        .into_iter()
        .find(|known| known.0 == protocol);
    protocol.zip(number).map_or(Port::OTHER, |((_, protocol), number)| Port::new(protocol, number))
}

pub fn flow(message: Message<'_>) -> Option<Flow> {
    let attributes = message.attributes();
    let tuple = attributes.get(ORIGINAL)?;
    let (addresses, transport) = (tuple.get(1)?, tuple.get(2)?);
    let [protocol] = transport.get(1)?.array()?;
    let mark = attributes.get(MARK).and_then(Attributes::array).map_or(0, u32::from_be_bytes);
    let zone = attributes.get(ZONE).map(|zone| attribute(ZONE, zone.0)).unwrap_or_default();
    Some(Flow {
        address: addresses.get(2).or(addresses.get(4))?.address()?,
        port: port_of(protocol, transport.get(3).and_then(Attributes::array).map(u16::from_be_bytes)),
        inspected: mark & INSPECTED != 0,
        family: message.family(),
        identity: [attribute(ORIGINAL | NESTED, tuple.0), zone].concat(),
    })
}

pub fn admitted(netlink: &mut Netlink, mut found: impl FnMut(Flow)) -> io::Result<()> {
    let filter = [MARK, MARK_MASK].map(|kind| attribute(kind, &ADMITTED.to_be_bytes()));
    netlink
        .exchange(&netlink::request(GET, DUMP, 0, 0, &filter), |message| flow(message).into_iter().for_each(&mut found))
}

/// Clears the connection's mark, so that the rules evaluate its next packet again. Deleting the entry would not work,
/// because a packet from the remote end would recreate it as an inbound connection.
pub fn revoke(netlink: &mut Netlink, flow: Flow) -> io::Result<()> {
    let change = [flow.identity, attribute(MARK, &[0; 4]), attribute(MARK_MASK, &ADMITTED.to_be_bytes())];
    let outcome = netlink.command(netlink::request(UPDATE, 0, flow.family, 0, &change));
    outcome.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Returns the destination that `client` used before its packet was redirected to `local`.
pub fn original_destination(
    netlink: &mut Netlink,
    transport: Transport,
    local: SocketAddr,
    client: SocketAddr,
) -> io::Result<SocketAddr> {
    let (family, source) = if local.is_ipv4() { (libc::AF_INET, 1) } else { (libc::AF_INET6, 3) };
    let addresses = [attribute(source, &octets(local.ip())), attribute(source + 1, &octets(client.ip()))];
    let ports = [
        attribute(1, &[if transport == Transport::Tcp { TCP } else { UDP }]),
        attribute(2, &local.port().to_be_bytes()),
        attribute(3, &client.port().to_be_bytes()),
    ];
    let tuple = [attribute(1 | NESTED, &addresses.concat()), attribute(2 | NESTED, &ports.concat())];
    let mut found = None;
    netlink.exchange(
        &netlink::request(GET, 0, family as u8, 0, &[attribute(REPLY | NESTED, &tuple.concat())]),
        |message| found = flow(message),
    )?;
    found
        .and_then(|flow| Some(SocketAddr::new(flow.address, flow.port.parts()?.1)))
        .ok_or(io::ErrorKind::NotFound.into())
}
