//! Defines Squid's ACLs, and reads their values.

use std::net::{IpAddr, Ipv4Addr};

use egress_policy::address::parse_network;
use egress_policy::{AddressSet, DomainPattern, Invalid, Location, PortRange, PortSet};
use ipnet::{IpNet, Ipv4Net};

use crate::convert::first_match::{Host, HostList};

/// The names of the ACLs that Squid defines itself, in lower case.
pub const PREDEFINED: [&str; 6] = ["all", "manager", "localhost", "to_localhost", "to_linklocal", "connect"];
/// The types of ACL that depend only on who sends a request.
const CLIENT_TYPES: [&str; 14] = [
    "src",
    "srcdomain",
    "srcdom_regex",
    "arp",
    "eui64",
    "proxy_auth",
    "proxy_auth_regex",
    "ident",
    "ident_regex",
    "user_cert",
    "localip",
    "localport",
    "myport",
    "myportname",
];

pub enum Acl<'a> {
    /// Matches every request.
    All,
    /// Matches only the requests for Squid's own management pages.
    Manager,
    /// Matches the requests of some clients.
    Client,
    Hosts(HostList),
    /// Matches the hosts that resolve to these IP addresses.
    Addresses(AddressSet),
    Ports(PortSet),
    /// Matches `CONNECT` if `tunnels` is set, and some plain requests if `others` is.
    Methods {
        tunnels: bool,
        others: bool,
    },
    /// An ACL of this type cannot be evaluated.
    Unsupported(&'a str),
}

impl<'a> Acl<'a> {
    /// Returns the ACL that Squid defines under this name, if any.
    pub fn predefined(name: &str) -> Option<Self> {
        let addresses = |ranges: &[&str]| {
            let networks: Vec<IpNet> = ranges.iter().filter_map(|range| range.parse().ok()).collect();
            Self::Addresses(AddressSet::from_networks(&networks))
        };
        Some(match name {
            "all" => Self::All,
            "manager" => Self::Manager,
            "localhost" => Self::Client,
            "to_localhost" => addresses(&["127.0.0.0/8", "0.0.0.0/32", "::/127"]),
            "to_linklocal" => addresses(&["169.254.0.0/16", "fe80::/10"]),
            "connect" => Self::Methods { tunnels: true, others: false },
            _ => return None,
        })
    }

    /// Returns an ACL of a type, without values.
    pub fn of_type(kind: &'a str) -> Self {
        match kind {
            "dstdomain" => Self::Hosts(HostList::default()),
            "dst" => Self::Addresses(AddressSet::default()),
            "port" => Self::Ports(PortSet::default()),
            "method" => Self::Methods { tunnels: false, others: false },
            _ if CLIENT_TYPES.contains(&kind) => Self::Client,
            _ => Self::Unsupported(kind),
        }
    }

    /// Whether the values decide what the ACL matches here.
    pub fn needs_values(&self) -> bool {
        matches!(self, Self::Hosts(_) | Self::Addresses(_) | Self::Ports(_) | Self::Methods { .. })
    }

    /// Returns the ACL's type if it can depend on more than the host name and the port.
    pub fn unsupported_type(&self) -> Option<&'a str> {
        match self {
            Self::Addresses(_) => Some("dst"),
            Self::Methods { others: true, .. } => Some("method"),
            Self::Unsupported(kind) => Some(kind),
            _ => None,
        }
    }

    /// Adds the values of one `acl` line. Returns those that are invalid.
    pub fn extend(&mut self, values: &[Location]) -> Vec<(Location, Invalid)> {
        let mut errors = Vec::new();
        match self {
            Self::Hosts(list) => {
                for (location, hosts) in parse_each(values, parse_hosts, &mut errors) {
                    hosts.into_iter().for_each(|host| list.insert(host, location));
                }
            }
            Self::Addresses(addresses) => {
                let more = parse_each(values, parse_addresses, &mut errors);
                *addresses = addresses.union(&AddressSet::union_of(more.iter().map(|(_, more)| more)));
            }
            Self::Ports(ports) => {
                let more = parse_each(values, parse_ports, &mut errors);
                *ports = ports.union(&PortSet::from_port_ranges(more.into_iter().filter_map(|(_, range)| range)));
            }
            Self::Methods { tunnels, others } => {
                let is_connect = |value: &Location| value.text().eq_ignore_ascii_case("CONNECT");
                *tunnels |= values.iter().any(is_connect);
                *others |= !values.iter().all(is_connect);
            }
            Self::All | Self::Manager | Self::Client | Self::Unsupported(_) => {}
        }
        errors
    }
}

fn parse_each<'a, T>(
    values: &'a [Location],
    parse: fn(&str) -> Result<T, Invalid>,
    errors: &mut Vec<(Location, Invalid)>,
) -> Vec<(&'a Location, T)> {
    let parsed = |value: &'a Location| {
        parse(value.text()).map_err(|invalid| errors.push((value.clone(), invalid))).ok().map(|parsed| (value, parsed))
    };
    values.iter().filter_map(parsed).collect()
}

/// `.example.com` matches the domain and all of its subdomains. A `*` is not a wildcard, so it matches no host.
fn parse_hosts(text: &str) -> Result<Vec<Host>, Invalid> {
    if text.contains('*') {
        return Ok(Vec::new());
    }
    let Some(domain) = text.strip_prefix('.') else { return Ok(vec![Host::parse(text)?]) };
    let DomainPattern { base, .. } = domain.parse()?;
    Ok([false, true].map(|wildcard| Host::Domain(DomainPattern { base: base.clone(), wildcard })).into())
}

/// Parses `all`, an address, `first-last`, or a range with a prefix length or a netmask.
fn parse_addresses(text: &str) -> Result<AddressSet, Invalid> {
    if text == "all" {
        return Ok(AddressSet::from_networks(&egress_policy::address::EVERYWHERE));
    }
    let ends =
        text.split_once('-').and_then(|(first, last)| first.parse::<IpAddr>().ok().zip(last.parse::<IpAddr>().ok()));
    if let Some((first, last)) = ends.filter(|(first, last)| first <= last && first.is_ipv4() == last.is_ipv4()) {
        return Ok(AddressSet::from_ranges([(first, last)]));
    }
    let masked = text
        .split_once('/')
        .and_then(|(address, mask)| Ipv4Net::with_netmask(address.parse().ok()?, mask.parse::<Ipv4Addr>().ok()?).ok());
    let network = masked.map_or_else(|| parse_network(text), |network| Ok(network.into()))?;
    Ok(AddressSet::from_networks([&network]))
}

/// Squid accepts port 0, which no connection has.
fn parse_ports(text: &str) -> Result<Option<PortRange>, Invalid> {
    match text.strip_prefix("0-") {
        _ if text == "0" => Ok(None),
        _ if text.contains('/') => {
            Err(Invalid::new(format!("`{text}` is not a port"), "write a number, or a range such as `8000-8100`"))
        }
        Some(last) => format!("1-{last}").parse().map(Some),
        None => text.parse().map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leading_dot_covers_the_domain_and_its_subdomains_and_a_star_covers_nothing() {
        let hosts = |texts: &[&str]| Ok(texts.iter().map(|text| Host::parse(text).unwrap()).collect::<Vec<_>>());
        assert_eq!(parse_hosts(".A.test"), hosts(&["a.test", "*.a.test"]));
        assert_eq!(parse_hosts("a.test"), hosts(&["a.test"]));
        assert_eq!(parse_hosts("*.a.test"), hosts(&[]));
        assert!(parse_hosts("${DOMAINS}").is_err());
    }

    #[test]
    fn each_way_to_write_a_range_gives_the_same_addresses() {
        let expected = parse_addresses("198.51.100.0/24").unwrap();
        for text in ["198.51.100.0/255.255.255.0", "198.51.100.0-198.51.100.255"] {
            assert_eq!(parse_addresses(text).unwrap(), expected);
        }
        assert!(parse_addresses("198.51.100.9-198.51.100.1").is_err());
    }
}
