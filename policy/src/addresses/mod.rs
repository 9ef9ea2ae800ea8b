//! Defines IP addresses, ports and sets of them, and splits URLs into hosts and ports.

mod blocks;
mod family;
pub mod ip;
mod port;
mod ranges;
mod region;
pub mod sidecar_ports;
mod url;

pub(crate) use family::RESERVED_FOR_NAT64;
pub use family::{IpFamilies, Nat64Prefix};
pub use ip::{AddressSet, EVERYWHERE, parse_network};
pub(crate) use ip::{invalid_address, is_single, v4, v6};
pub use port::{Port, PortRange, PortSet, Protocol};
pub(crate) use port::{parse_port_number, web_ports};
pub use ranges::{Point, RangeSet};
pub use region::Region;
pub use url::UrlParts;
pub(crate) use url::split_port;
