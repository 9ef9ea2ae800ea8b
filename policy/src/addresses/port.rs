//! Parses and formats protocols and ports, and defines sets of ports.

use std::fmt;
use std::str::FromStr;

use ip::parse_decimal;

use super::ip;
use super::ranges::{Point, RangeSet};
use crate::diagnostics::Invalid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    Tcp,
    Udp,
    Sctp,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Tcp, Self::Udp, Self::Sctp];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
            Self::Sctp => "sctp",
        }
    }
}

impl FromStr for Protocol {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known = Self::ALL.into_iter().find(|protocol| protocol.as_str().eq_ignore_ascii_case(text.trim()));
        known.ok_or_else(|| Invalid::choice("protocol", text, &Self::ALL.map(Self::as_str)))
    }
}

const PER_PROTOCOL: u32 = u16::MAX as u32;

/// A protocol and a port number. All protocols share one numbering, which starts at [`Port::OTHER`], so that a single
/// [`RangeSet`] can contain ports of several protocols.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port(u32);

impl Port {
    /// Traffic that has no port, such as ICMP. Only a rule without `ports` matches it.
    pub const OTHER: Self = Self(0);
    const LAST: Self = Self::new(Protocol::Sctp, u16::MAX);

    pub const fn new(protocol: Protocol, number: u16) -> Self {
        if number == 0 { Self::OTHER } else { Self(protocol as u32 * PER_PROTOCOL + number as u32) }
    }

    pub const fn tcp(number: u16) -> Self {
        Self::new(Protocol::Tcp, number)
    }

    /// Returns the protocol and the port number, or `None` for [`Port::OTHER`].
    pub fn parts(self) -> Option<(Protocol, u16)> {
        let index = self.0.checked_sub(1)?;
        let protocol = Protocol::ALL.get(usize::try_from(index / PER_PROTOCOL).ok()?)?;
        Some((*protocol, u16::try_from(index % PER_PROTOCOL + 1).ok()?))
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parts() {
            Some((protocol, number)) => PortRange { protocol, first: number, last: number }.fmt(f),
            None => f.write_str("other protocols"),
        }
    }
}

impl Point for Port {
    fn successor(self) -> Option<Self> {
        (self < Self::LAST).then_some(Self(self.0 + 1))
    }

    fn predecessor(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }
}

/// Consecutive ports of one protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRange {
    pub protocol: Protocol,
    pub first: u16,
    pub last: u16,
}

impl PortRange {
    pub(crate) fn new(protocol: Protocol, first: u16, last: u16) -> Result<Self, Invalid> {
        if first > last {
            let help = format!("write the lower port first: `{last}-{first}`");
            return Err(Invalid::new(format!("the port range {first}-{last} is in descending order"), help));
        }
        Ok(Self { protocol, first, last })
    }

    /// Returns whether the range contains every port of its protocol.
    pub fn is_whole(&self) -> bool {
        (self.first, self.last) == (1, u16::MAX)
    }
}

pub(crate) fn parse_port_number(text: &str) -> Result<u16, Invalid> {
    let number = parse_decimal(text.trim()).and_then(|number| u16::try_from(number).ok()).filter(|number| *number > 0);
    let help = "write a number from 1 to 65535, as in `443`, `\"53/udp\"` or `\"8000-8100\"`";
    number.ok_or_else(|| Invalid::new(format!("`{text}` is not a port"), help))
}

impl FromStr for PortRange {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (numbers, protocol) = text.split_once('/').unwrap_or((text, "tcp"));
        let (first, last) = numbers.split_once('-').unwrap_or((numbers, numbers));
        let (first, last) = (parse_port_number(first)?, parse_port_number(last)?);
        Self::new(protocol.parse()?, first, last)
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.first)?;
        if self.last != self.first {
            write!(f, "-{}", self.last)?;
        }
        if self.protocol != Protocol::Tcp {
            write!(f, "/{}", self.protocol.as_str())?;
        }
        Ok(())
    }
}

pub type PortSet = RangeSet<Port>;

impl PortSet {
    /// Returns the set of every protocol and port.
    pub fn all() -> Self {
        Self::from_ranges([(Port::OTHER, Port::LAST)])
    }

    pub fn single(port: Port) -> Self {
        Self::from_ranges([(port, port)])
    }

    /// Returns one port number for both TCP and UDP, as DNS uses it.
    pub fn tcp_and_udp(number: u16) -> Self {
        Self::single(Port::tcp(number)).union(&Self::single(Port::new(Protocol::Udp, number)))
    }

    pub fn from_port_ranges(ranges: impl IntoIterator<Item = PortRange>) -> Self {
        let ends = |range: PortRange| (Port::new(range.protocol, range.first), Port::new(range.protocol, range.last));
        Self::from_ranges(ranges.into_iter().map(ends))
    }

    pub fn is_all(&self) -> bool {
        self.ranges() == [(Port::OTHER, Port::LAST)]
    }

    /// Returns the set as ranges of one protocol each. [`Port::OTHER`] is left out.
    pub fn port_ranges(&self) -> impl Iterator<Item = PortRange> {
        self.ranges().iter().flat_map(|&(first, last)| {
            Protocol::ALL.into_iter().filter_map(move |protocol| {
                let (first, last) = (first.max(Port::new(protocol, 1)), last.min(Port::new(protocol, u16::MAX)));
                (first <= last).then_some(PortRange { protocol, first: first.parts()?.1, last: last.parts()?.1 })
            })
        })
    }
}

impl fmt::Display for PortSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |set: &Self| set.port_ranges().map(|range| range.to_string()).collect::<Vec<_>>().join(", ");
        if self.is_all() {
            f.write_str("every port")
        } else if *self == Self::single(Port::OTHER) {
            f.write_str("protocols without ports")
        } else if self.contains(Port::OTHER) {
            write!(f, "every port but {}", list(&Self::all().subtract(self)))
        } else {
            f.write_str(&list(self))
        }
    }
}

/// Returns TCP ports 80 and 443, which a rule with `http` applies to if it lists no ports.
pub(crate) fn web_ports() -> PortSet {
    PortSet::from_ranges([80, 443].map(|number| (Port::tcp(number), Port::tcp(number))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn port_range_is_written_as_it_is_parsed() {
        for text in ["443", "53/udp", "8000-8100", "1-65535/sctp"] {
            assert_eq!(text.parse::<PortRange>().unwrap().to_string(), text);
        }
        for text in ["0", "65536", "080", "90-80", "53/icmp", ""] {
            assert!(text.parse::<PortRange>().is_err(), "{text}");
        }
    }

    #[test]
    fn every_protocol_keeps_its_first_and_last_port() {
        for (protocol, number) in Protocol::ALL.into_iter().flat_map(|protocol| [(protocol, 1), (protocol, u16::MAX)]) {
            assert_eq!(Port::new(protocol, number).parts(), Some((protocol, number)));
        }
        assert_eq!(Port::OTHER.parts(), None);
    }
}
