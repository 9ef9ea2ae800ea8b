//! Defines the IP families that a cluster supports, and the NAT64 prefix through which IPv6 pods reach IPv4 addresses.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::ip::{AddressSet, EVERYWHERE, parse_network, v6};
use crate::diagnostics::Invalid;

/// The prefixes that RFC 6052 and RFC 8215 reserve for NAT64. No pod or Service can have an address in them.
pub(crate) const RESERVED_FOR_NAT64: [IpNet; 2] =
    [v6([0x64, 0xff9b, 0, 0, 0, 0, 0, 0], 96), v6([0x64, 0xff9b, 1, 0, 0, 0, 0, 0], 48)];

/// The only supported length of a NAT64 prefix, which leaves the last 32 bits for the IPv4 address.
const PREFIX_LENGTH: u8 = 96;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum IpFamilies {
    #[default]
    Both,
    Ipv4,
    Ipv6,
}

impl IpFamilies {
    /// Returns the names of the families, as Kubernetes writes them.
    pub fn names(self) -> &'static [&'static str] {
        match self {
            Self::Both => &["IPv4", "IPv6"],
            Self::Ipv4 => &["IPv4"],
            Self::Ipv6 => &["IPv6"],
        }
    }

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    pub fn union(self, other: Self) -> Self {
        if self == other { self } else { Self::Both }
    }

    pub fn contains(self, address: IpAddr) -> bool {
        self == Self::Both || self == Self::of(address)
    }

    pub fn addresses(self) -> AddressSet {
        AddressSet::from_networks(EVERYWHERE.iter().filter(|family| self.contains(family.addr())))
    }
}

/// Parses the name of one family.
impl FromStr for IpFamilies {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.to_ascii_lowercase().as_str() {
            "ipv4" => Ok(Self::Ipv4),
            "ipv6" => Ok(Self::Ipv6),
            _ => Err(Invalid::new(format!("unknown address family `{text}`"), "write `IPv4` or `IPv6`")),
        }
    }
}

/// An IPv6 range in which each address is translated to the IPv4 address in its last 32 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Nat64Prefix(Ipv6Net);

impl Nat64Prefix {
    pub fn addresses(self) -> AddressSet {
        AddressSet::from_networks([&IpNet::V6(self.0)])
    }

    /// Returns the address that a DNS64 resolver gives for an IPv4 address. An IPv6 address is returned unchanged.
    pub fn embed(self, address: IpAddr) -> IpAddr {
        match address {
            IpAddr::V4(address) => Ipv6Addr::from_bits(self.0.addr().to_bits() | u128::from(address.to_bits())).into(),
            IpAddr::V6(_) => address,
        }
    }

    /// Returns the IPv4 CIDR that a CIDR inside the prefix is translated to.
    pub(crate) fn extract(self, network: IpNet) -> Option<IpNet> {
        let IpNet::V6(network) = network else { return None };
        if !self.0.contains(&network) {
            return None;
        }
        let [.., a, b, c, d] = network.addr().octets();
        Ipv4Net::new(Ipv4Addr::new(a, b, c, d), network.prefix_len() - PREFIX_LENGTH).ok().map(IpNet::V4)
    }

    /// Replaces the part of a set that is inside the prefix with the NAT64 form of the set's IPv4 addresses.
    pub(crate) fn mirror(self, addresses: &AddressSet) -> AddressSet {
        let ipv4 = addresses.ranges().iter().filter(|(first, _)| first.is_ipv4());
        let copy = AddressSet::from_ranges(ipv4.map(|&(first, last)| (self.embed(first), self.embed(last))));
        addresses.subtract(&self.addresses()).union(&copy)
    }
}

impl FromStr for Nat64Prefix {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |what: &str| {
            Err(Invalid::new(format!("`{text}` {what}"), "write the DNS64 resolver's prefix, such as `64:ff9b::/96`"))
        };
        let IpNet::V6(network) = parse_network(text)? else { return invalid("is not an IPv6 prefix") };
        let first = network.addr();
        if network.prefix_len() != PREFIX_LENGTH {
            return invalid("is not a /96, which is the only supported length for a NAT64 prefix");
        }
        if network.trunc() != network {
            return invalid("has bits set in its last 32 bits, which are for the IPv4 address");
        }
        if first.is_unspecified() || first.is_multicast() || first.is_unicast_link_local() {
            return invalid("is not routed, so it cannot be a NAT64 prefix");
        }
        Ok(Self(network))
    }
}

impl fmt::Display for Nat64Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nat64_prefix_translates_addresses_in_both_directions() {
        let prefix: Nat64Prefix = "64:ff9b::/96".parse().unwrap();
        assert_eq!(prefix.embed("198.51.100.7".parse().unwrap()).to_string(), "64:ff9b::c633:6407");
        assert_eq!(prefix.extract("64:ff9b::c633:6400/120".parse().unwrap()), "198.51.100.0/24".parse().ok());
        assert_eq!(prefix.extract("64:ff9b::/64".parse().unwrap()), None);
    }
}
