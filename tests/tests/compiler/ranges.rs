//! Checks range sets, regions and `ipBlock` lists against plain sets of single values.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use egress_compile::plan::ip_blocks;
use egress_policy::{AddressSet, Port, PortSet, Protocol, Region};
use proptest::prelude::*;

/// Returns one of the sixteen addresses at each end of each IP family, where an address may have no successor or
/// predecessor.
fn address(index: u8) -> IpAddr {
    let offset = index % 16;
    match index / 16 {
        0 => Ipv4Addr::from(u32::from(offset)).into(),
        1 => Ipv4Addr::from(u32::MAX - 15 + u32::from(offset)).into(),
        2 => Ipv6Addr::from(u128::from(offset)).into(),
        _ => Ipv6Addr::from(u128::MAX - 15 + u128::from(offset)).into(),
    }
}

/// The ports on each side of the boundaries between protocols.
const PORTS: [Port; 6] = [
    Port::OTHER,
    Port::tcp(1),
    Port::tcp(65535),
    Port::new(Protocol::Udp, 1),
    Port::new(Protocol::Udp, 2),
    Port::new(Protocol::Sctp, 65535),
];

fn points() -> impl Strategy<Value = BTreeSet<IpAddr>> {
    let run = (0..64_u8, 0..16_u8).prop_map(|(first, length)| (first..64.min(first + length)).map(address));
    prop::collection::vec(run, 0..6).prop_map(|runs| runs.into_iter().flatten().collect())
}

fn set<'a>(points: impl IntoIterator<Item = &'a IpAddr>) -> AddressSet {
    AddressSet::from_ranges(points.into_iter().map(|point| (*point, *point)))
}

type Part = (BTreeSet<IpAddr>, Vec<Port>);

fn part() -> impl Strategy<Value = Part> {
    (points(), prop::sample::subsequence(PORTS.to_vec(), 0..=6))
}

fn typed((addresses, ports): &Part) -> (AddressSet, PortSet) {
    (set(addresses), PortSet::from_ranges(ports.iter().map(|port| (*port, *port))))
}

fn pairs(parts: &[Part]) -> BTreeSet<(IpAddr, Port)> {
    parts
        .iter()
        .flat_map(|(addresses, ports)| addresses.iter().flat_map(|at| ports.iter().map(|port| (*at, *port))))
        .collect()
}

fn region<'a>(pairs: impl IntoIterator<Item = &'a (IpAddr, Port)>) -> Region {
    Region::from_parts(pairs.into_iter().map(|(address, port)| (set([address]), PortSet::single(*port))))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn range_sets_behave_as_sets_of_points(a in points(), b in points()) {
        prop_assert!((0..64).map(address).all(|point| set(&a).contains(point) == a.contains(&point)));
        prop_assert_eq!(set(&a).union(&set(&b)), set(a.union(&b)));
        prop_assert_eq!(set(&a).intersect(&set(&b)), set(a.intersection(&b)));
        prop_assert_eq!(set(&a).subtract(&set(&b)), set(a.difference(&b)));
        prop_assert_eq!(set(&a).covers(&set(&b)), a.is_superset(&b));
        prop_assert_eq!(set(&a).overlaps(&set(&b)), !a.is_disjoint(&b));
        prop_assert_eq!(AddressSet::from_networks(&set(&a).networks()), set(&a));
    }

    #[test]
    fn regions_behave_as_sets_of_pairs(left in prop::collection::vec(part(), 0..4), right in part()) {
        let (addresses, ports) = typed(&right);
        let (x, y) = (Region::from_parts(left.iter().map(typed)), Region::new(&addresses, &ports));
        let (a, b) = (pairs(&left), pairs(&[right]));
        for pair in (0..64).flat_map(|index| PORTS.map(|port| (address(index), port))) {
            prop_assert_eq!(x.contains(pair.0, pair.1), a.contains(&pair));
        }
        prop_assert_eq!(x.union(&y), region(a.union(&b)));
        prop_assert_eq!(x.intersect(&y), region(a.intersection(&b)));
        prop_assert_eq!(x.subtract(&y), region(a.difference(&b)));
        prop_assert_eq!(x.overlaps(&addresses, &ports), !a.is_disjoint(&b));
        prop_assert_eq!(x.covers(&addresses, &ports), a.is_superset(&b));
        prop_assert_eq!(Region::from_parts(x.by_ports().into_iter().map(|(ports, at)| (at, ports))), x);
    }

    #[test]
    fn ip_blocks_cover_exactly_the_set_in_no_more_entries_than_a_list_of_cidrs(points in points(), invert: bool, use_except: bool) {
        let everywhere = AddressSet::from_networks(&egress_policy::address::EVERYWHERE);
        let addresses = if invert { everywhere.subtract(&set(&points)) } else { set(&points) };
        let (blocks, mut covered) = (ip_blocks(&addresses, use_except), AddressSet::default());
        for block in &blocks {
            prop_assert!(block.except.iter().all(|hole| use_except && block.cidr.contains(hole) && block.cidr != *hole));
            covered = covered.union(&AddressSet::from_networks([&block.cidr]).subtract(&AddressSet::from_networks(&block.except)));
        }
        prop_assert!(blocks.iter().map(|block| 1 + block.except.len()).sum::<usize>() <= addresses.networks().len());
        prop_assert_eq!(covered, addresses);
    }
}

#[test]
fn a_set_of_ports_is_split_where_a_protocol_ends() {
    let across = PortSet::from_ranges([(Port::tcp(65535), Port::new(Protocol::Sctp, 1))]);
    assert_eq!(across.to_string(), "65535, 1-65535/udp, 1/sctp");
    assert_eq!(PortSet::all().subtract(&PortSet::tcp_and_udp(53)).to_string(), "every port but 53, 53/udp");
}
