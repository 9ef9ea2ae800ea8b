//! Parses and formats IP addresses and CIDRs, and defines sets of IP addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv4Subnets, Ipv6Net, Ipv6Subnets};

use super::ranges::{Point, RangeSet};
use crate::diagnostics::Invalid;

/// A set of IPv4 and IPv6 addresses. No range in it spans both families.
pub type AddressSet = RangeSet<IpAddr>;

/// Every IP address: `0.0.0.0/0` and `::/0`.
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

    /// Returns the shortest sorted list of CIDRs that equals this set.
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

/// Formats a CIDR as a policy writes it, so a single address has no prefix length.
pub fn show(network: &IpNet) -> String {
    if is_single(network) { network.addr().to_string() } else { network.to_string() }
}

pub(crate) fn is_single(network: &IpNet) -> bool {
    network.prefix_len() == network.max_prefix_len()
}

/// Parses an IP address or a CIDR, and keeps any host bits. An IPv4-mapped IPv6 address is converted to IPv4.
pub fn parse_network(text: &str) -> Result<IpNet, Invalid> {
    let (address, prefix) = text.split_once('/').map_or((text, None), |(address, prefix)| (address, Some(prefix)));
    let address: IpAddr = address.parse().map_err(|_| invalid_address(text))?;
    let max_length = IpNet::from(address).max_prefix_len();
    let length =
        prefix.map_or(Some(max_length), |prefix| parse_decimal(prefix).and_then(|length| u8::try_from(length).ok()));
    let network = length.and_then(|length| match address.to_canonical() {
        mapped if mapped != address && length >= 96 => IpNet::new(mapped, length - 96).ok(),
        _ => IpNet::new(address, length).ok(),
    });
    let bad_prefix = |help: String| Invalid::new(format!("`{text}` has an invalid prefix length"), help);
    match network {
        // Masking `::ffff:10.0.0.0/8` would give `::/8`, which nobody means.
        Some(IpNet::V6(_)) if address.to_canonical() != address => {
            Err(bad_prefix(format!("write the IPv4 form, `{}/…`", address.to_canonical())))
        }
        Some(network) => Ok(network),
        None => Err(bad_prefix(format!("after the `/`, write a number from 0 to {max_length}"))),
    }
}

/// Parses a decimal number. A leading zero is rejected, because other programs would read the number as octal.
pub(crate) fn parse_decimal(text: &str) -> Option<u32> {
    let plain = text.bytes().all(|byte| byte.is_ascii_digit()) && (text == "0" || !text.starts_with('0'));
    text.parse().ok().filter(|_| plain)
}

/// Returns the error for text that was meant to be an IP address or a CIDR, with a hint about the likely mistake.
pub(crate) fn invalid_address(text: &str) -> Invalid {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ipv4_mapped_addresses_become_ipv4() {
        assert_eq!(show(&parse_network("::ffff:198.51.100.0/120").unwrap()), "198.51.100.0/24");
        assert_eq!(show(&parse_network("::ffff:198.51.100.7").unwrap()), "198.51.100.7");
        assert!(parse_network("::ffff:10.0.0.0/8").is_err());
    }

    #[test]
    fn ambiguous_or_out_of_range_numbers_are_rejected() {
        for text in ["010.0.0.1", "10.0.0.256", "10.0.0", "10.0.0.0/08", "10.0.0.0/+8", "10.0.0.0/33", "::/129"] {
            assert!(parse_network(text).is_err(), "{text}");
        }
    }

    #[test]
    fn adjacent_cidrs_merge_within_a_family_only() {
        let networks =
            ["198.51.100.0/25", "198.51.100.128/25", "255.255.255.255", "::"].map(|text| parse_network(text).unwrap());
        let merged: Vec<String> = AddressSet::from_networks(&networks).networks().iter().map(show).collect();
        assert_eq!(merged, ["198.51.100.0/24", "255.255.255.255", "::"]);
    }
}
