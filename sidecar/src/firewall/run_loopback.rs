//! Configures loopback in the namespace of `run` to look like a network, with an extra IP address and a default route
//! for each family.
//!
//! Without the addresses, a connection would have no source address, and glibc's `AI_ADDRCONFIG` would request no
//! records.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use nix::libc;

use super::netlink::{Netlink, attribute, message, octets};

/// The IPv4 address is the dummy address of RFC 7600, which no server uses. The IPv6 address is unique-local, which
/// makes clients prefer IPv4.
const IPV4: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8));
const IPV6: IpAddr = IpAddr::V6(Ipv6Addr::new(0xfd65, 0x6772, 0x6573, 0, 0, 0, 0, 8));
pub const OWN_ADDRESSES: [IpAddr; 2] = [IPV4, IPV6];

const INTERFACE: [u8; 4] = 1_u32.to_ne_bytes();
const CREATE: u16 = libc::NLM_F_CREATE as u16;

pub fn bring_up() -> io::Result<()> {
    let mut netlink = Netlink::for_routing()?;
    netlink.command(link_up())?;
    netlink.command(address(IPV4))?;
    netlink.command(default_route(libc::AF_INET, libc::RT_SCOPE_LINK, libc::RTN_UNICAST))?;
    // The kernel may lack IPv6. If it has IPv6, the route must be of type local, because any other IPv6 route through
    // loopback rejects packets.
    if netlink.command(address(IPV6)).is_ok() {
        netlink.command(default_route(libc::AF_INET6, libc::RT_SCOPE_UNIVERSE, libc::RTN_LOCAL))?;
    }
    Ok(())
}

fn link_up() -> Vec<u8> {
    let (family_and_type, up) = ([0; 4], (libc::IFF_UP as u32).to_ne_bytes());
    let (flags, changed) = (up, up);
    message(libc::RTM_NEWLINK, 0, &[family_and_type, INTERFACE, flags, changed].concat())
}

fn address(address: IpAddr) -> Vec<u8> {
    let (family, prefix) = if address.is_ipv4() { (libc::AF_INET, 32) } else { (libc::AF_INET6, 128) };
    let header = [family as u8, prefix, libc::IFA_F_NODAD as u8, libc::RT_SCOPE_UNIVERSE];
    let parts: [&[u8]; 3] = [&header, &INTERFACE, &attribute(libc::IFA_LOCAL, &octets(address))];
    message(libc::RTM_NEWADDR, CREATE, &parts.concat())
}

fn default_route(family: i32, scope: u8, kind: u8) -> Vec<u8> {
    let (header, flags) = ([family as u8, 0, 0, 0, libc::RT_TABLE_MAIN, libc::RTPROT_BOOT, scope, kind], [0; 4]);
    let parts: [&[u8]; 3] = [&header, &flags, &attribute(libc::RTA_OIF, &INTERFACE)];
    message(libc::RTM_NEWROUTE, CREATE, &parts.concat())
}
