//! Sets of TCP ports, and the entries that a NetworkPolicy lists for a set of ports.

use egress_policy::{Port, PortRange, PortSet};

pub(crate) fn tcp_ports(numbers: impl IntoIterator<Item = u16>) -> PortSet {
    PortSet::from_ranges(numbers.into_iter().map(|number| (Port::tcp(number), Port::tcp(number))))
}

pub(crate) fn all_tcp() -> PortSet {
    PortSet::from_ranges([(Port::tcp(1), Port::tcp(u16::MAX))])
}

/// Returns the entries of a NetworkPolicy rule's `ports`.
///
/// A range of two ports is listed as two entries, so that the built-in tiers work on a CNI that lacks `endPort`.
pub(crate) fn port_entries(ports: &PortSet) -> impl Iterator<Item = PortRange> {
    ports.port_ranges().flat_map(|range| match range.last - range.first {
        1 => vec![PortRange { last: range.first, ..range }, PortRange { first: range.last, ..range }],
        _ => vec![range],
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_three_or_more_consecutive_ports_become_a_range() {
        let ports = tcp_ports([22, 4317, 4318, 8000, 8001, 8002]);
        let entries: Vec<_> = port_entries(&ports).map(|range| (range.first, range.last)).collect();
        assert_eq!(entries, [(22, 22), (4317, 4317), (4318, 4318), (8000, 8002)]);
    }
}
