//! Finds the IP addresses that a pod's node has on the pod network.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::Ipv4Net;

use super::read_bounded;

const MAX_TABLE_BYTES: u64 = 1 << 20;

/// Returns the next hop of every route, which is the node's bridge or its end of the pod's link. It also returns the
/// first address of each IPv4 subnet, which no pod has, and which Flannel assigns to the node.
pub fn node_addresses() -> Vec<IpAddr> {
    let [v4, v6] = ["/proc/net/route", "/proc/net/ipv6_route"].map(|path| read_bounded(path, MAX_TABLE_BYTES));
    let subnets = nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|interface| {
        let [address, mask] =
            [interface.address?, interface.netmask?].map(|address| address.as_sockaddr_in().map(|v4| v4.ip()));
        Ipv4Net::with_netmask(address?, mask?).ok().filter(|subnet| subnet.prefix_len() < 31)
    });
    routers(&v4, &v6).chain(subnets.map(|subnet| subnet.network().into())).collect()
}

/// Parses the next hops from the kernel's IPv4 and IPv6 route tables. The IPv4 table has addresses as numbers in the
/// machine's byte order.
fn routers<'a>(v4: &'a str, v6: &'a str) -> impl Iterator<Item = IpAddr> + 'a {
    let column = |table: &'a str, index| table.lines().filter_map(move |line| line.split_whitespace().nth(index));
    let v4 = column(v4, 2).filter_map(|hex| Some(Ipv4Addr::from(u32::from_str_radix(hex, 16).ok()?.to_ne_bytes())));
    let v6 = column(v6, 4).filter_map(|hex| u128::from_str_radix(hex, 16).ok()).map(Ipv6Addr::from_bits);
    v4.map(IpAddr::from).chain(v6.map(IpAddr::from)).filter(|address| !address.is_unspecified())
}
