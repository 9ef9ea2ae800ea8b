//! IP addresses: how they are written, and sets of them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv4Subnets, Ipv6Net, Ipv6Subnets};

use super::ranges::{Point, RangeSet};
use crate::diagnostics::Invalid;

/// IPv4 and IPv6 addresses. No range spans the two families.
pub type AddressSet = RangeSet<IpAddr>;

/// `0.0.0.0/0` and `::/0`.
pub const EVERYWHERE: [IpNet; 2] = [v4([0; 4], 0), v6([0; 8], 0)];

pub(crate) const fn v4([a, b, c, d]: [u8; 4], prefix: u8) -> IpNet {
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), prefix))
}

pub(crate) const fn v6([a, b, c, d, e, f, g, h]: [u16; 8], prefix: u8) -> IpNet {
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::new(a, b, c, d, e, f, g, h), prefix))
}

impl Point for IpAddr {
    fn successor(self) -> Option<Self> {
        match self {
            Self::V4(address) => address.to_bits().checked_add(1).map(|bits| Ipv4Addr::from(bits).into()),
            Self::V6(address) => address.to_bits().checked_add(1).map(|bits| Ipv6Addr::from(bits).into()),
        }
    }

    fn predecessor(self) -> Option<Self> {
        match self {
            Self::V4(address) => address.to_bits().checked_sub(1).map(|bits| Ipv4Addr::from(bits).into()),
            Self::V6(address) => address.to_bits().checked_sub(1).map(|bits| Ipv6Addr::from(bits).into()),
        }
    }
}

impl AddressSet {
    pub fn from_networks<'a>(networks: impl IntoIterator<Item = &'a IpNet>) -> Self {
        Self::from_ranges(networks.into_iter().map(|network| (network.network(), network.broadcast())))
    }

    /// The fewest CIDRs that make up this set, in order.
    pub fn networks(&self) -> Vec<IpNet> {
        let mut networks = Vec::new();
        for range in self.ranges() {
            match *range {
                (IpAddr::V4(first), IpAddr::V4(last)) => {
                    networks.extend(Ipv4Subnets::new(first, last, 0).map(IpNet::V4))
                }
                (IpAddr::V6(first), IpAddr::V6(last)) => {
                    networks.extend(Ipv6Subnets::new(first, last, 0).map(IpNet::V6))
                }
                _ => {}
            }
        }
        networks
    }
}

/// A network as a policy writes it: a single address has no prefix length.
pub fn show(network: &IpNet) -> String {
    if is_single(network) { network.addr().to_string() } else { network.to_string() }
}

pub(crate) fn is_single(network: &IpNet) -> bool {
    network.prefix_len() == network.max_prefix_len()
}

/// Reads an address or a CIDR, leaving any host bits set. An IPv4-mapped one becomes IPv4.
pub fn parse_network(text: &str) -> Result<IpNet, Invalid> {
    let (address, prefix) = text.split_once('/').map_or((text, None), |(address, prefix)| (address, Some(prefix)));
    let address: IpAddr = address.parse().map_err(|_| mistyped(text))?;
    let widest = IpNet::from(address).max_prefix_len();
    let length = prefix.map_or(Some(widest), |prefix| decimal(prefix).and_then(|length| u8::try_from(length).ok()));
    let network = length.and_then(|length| match address.to_canonical() {
        mapped if mapped != address && length >= 96 => IpNet::new(mapped, length - 96).ok(),
        _ => IpNet::new(address, length).ok(),
    });
    let bad_prefix = |help: String| Invalid::new(format!("`{text}` has a bad prefix length"), help);
    match network {
        // Masking `::ffff:10.0.0.0/8` would give `::/8`, which nobody means.
        Some(IpNet::V6(_)) if address.to_canonical() != address => {
            Err(bad_prefix(format!("write the IPv4 form, `{}/…`", address.to_canonical())))
        }
        Some(network) => Ok(network),
        None => Err(bad_prefix(format!("after the `/`, write a number from 0 to {widest}"))),
    }
}

/// Digits only, with no leading zero that another reader would take for octal.
pub(crate) fn decimal(text: &str) -> Option<u32> {
    let plain = text.bytes().all(|byte| byte.is_ascii_digit()) && (text == "0" || !text.starts_with('0'));
    text.parse().ok().filter(|_| plain)
}

pub(crate) fn mistyped(text: &str) -> Invalid {
    let (address, prefix) = text.split_at_checked(text.find('/').unwrap_or(text.len())).unwrap_or((text, ""));
    let parts: Option<Vec<u32>> = address.split('.').map(|part| part.parse().ok()).collect();
    let help = match parts.as_deref() {
        Some(parts @ [_, _, _, _]) if parts.iter().any(|part| *part > 255) => {
            "each of the four parts of an IPv4 address is at most 255".to_owned()
        }
        Some([a, b, c, d]) => format!("some programs read a leading zero as octal; write `{a}.{b}.{c}.{d}{prefix}`"),
        _ => "write an address such as `198.51.100.7` or `2001:db8::7`, or a CIDR such as `198.51.100.0/24`".to_owned(),
    };
    Invalid::new(format!("`{text}` is not an IP address or a CIDR"), help)
}
