//! Defines sets of (IP address, port) pairs, which describe what IP rules allow or deny.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use super::ip::AddressSet;
use super::port::{Port, PortSet};
use super::ranges::Point;

#[derive(Clone, Debug, PartialEq, Eq)]
struct Segment {
    first: IpAddr,
    last: IpAddr,
    ports: Arc<PortSet>,
}

/// A set of (IP address, port) pairs.
///
/// It is stored as sorted, disjoint address ranges, each with its ports. Adjacent ranges have different ports, so equal
/// regions compare equal.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Region(Vec<Segment>);

impl Region {
    /// Returns the region of every address in `addresses` with every port in `ports`.
    pub fn new(addresses: &AddressSet, ports: &PortSet) -> Self {
        let (mut region, ports) = (Self::default(), Arc::new(ports.clone()));
        for &(first, last) in addresses.ranges() {
            region.push(first, last, Arc::clone(&ports));
        }
        region
    }

    /// Returns the union of many parts. They are merged in pairs, so that the work grows as n log n.
    pub fn from_parts(parts: impl IntoIterator<Item = (AddressSet, PortSet)>) -> Self {
        let mut regions: Vec<Self> =
            Self::group(parts).iter().map(|(ports, addresses)| Self::new(addresses, ports)).collect();
        while regions.len() > 1 {
            let (mut merged, mut rest) = (Vec::new(), regions.into_iter());
            while let Some(left) = rest.next() {
                merged.push(rest.next().map(|right| left.union(&right)).unwrap_or(left));
            }
            regions = merged;
        }
        regions.pop().unwrap_or_default()
    }

    /// Returns about how many bytes the region uses, as if no two of its ranges shared their ports.
    #[doc(hidden)]
    pub fn estimated_bytes(&self) -> usize {
        let of_ports = |segment: &Segment| 2 * (size_of::<Segment>() + size_of_val(segment.ports.ranges()));
        self.0.capacity() * size_of::<Segment>() + self.0.iter().map(of_ports).sum::<usize>()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the number of address ranges, which is what the time of most operations depends on.
    pub(crate) fn segment_count(&self) -> usize {
        self.0.len()
    }

    pub fn ports_at(&self, address: IpAddr) -> Option<&PortSet> {
        self.between(address, address).next().map(|segment| &*segment.ports)
    }

    pub fn contains(&self, address: IpAddr, port: Port) -> bool {
        self.ports_at(address).is_some_and(|ports| ports.contains(port))
    }

    /// Returns whether the region contains every address in `addresses` with every port in `ports`.
    pub fn covers(&self, addresses: &AddressSet, ports: &PortSet) -> bool {
        ports.is_empty()
            || addresses.ranges().iter().all(|&(first, last)| {
                let mut next = Some(first);
                for segment in self.between(first, last) {
                    if next.is_none_or(|next| segment.first > next) || !segment.ports.covers(ports) {
                        return false;
                    }
                    next = segment.last.successor();
                }
                next.is_none_or(|next| next > last)
            })
    }

    pub fn overlaps(&self, addresses: &AddressSet, ports: &PortSet) -> bool {
        let mut segments = addresses.ranges().iter().flat_map(|&(first, last)| self.between(first, last));
        segments.any(|segment| ports.overlaps(&segment.ports))
    }

    pub fn addresses(&self) -> AddressSet {
        AddressSet::from_ranges(self.0.iter().map(|segment| (segment.first, segment.last)))
    }

    /// Returns the ports that the region has for at least one address.
    #[doc(hidden)]
    pub fn ports(&self) -> PortSet {
        PortSet::union_of(self.by_ports().keys())
    }

    /// Splits the region into disjoint sets of addresses, one for each distinct set of ports.
    pub fn by_ports(&self) -> BTreeMap<PortSet, AddressSet> {
        let mut groups: BTreeMap<&PortSet, Vec<(IpAddr, IpAddr)>> = BTreeMap::new();
        for segment in &self.0 {
            groups.entry(&segment.ports).or_default().push((segment.first, segment.last));
        }
        groups.into_iter().map(|(ports, ranges)| (ports.clone(), AddressSet::from_ranges(ranges))).collect()
    }

    pub fn union(&self, other: &Self) -> Self {
        let own = self.split_by(other, |mine, theirs| {
            Some(theirs.map_or_else(|| Arc::clone(mine), |ports| mine.union(ports).into()))
        });
        let rest = other.split_by(self, |theirs, mine| mine.is_none().then(|| Arc::clone(theirs)));
        let mut segments: Vec<Segment> = own.0.into_iter().chain(rest.0).collect();
        segments.sort_by_key(|segment| segment.first);
        let mut region = Self::default();
        for segment in segments {
            region.push(segment.first, segment.last, segment.ports);
        }
        region
    }

    pub fn intersect(&self, other: &Self) -> Self {
        self.split_by(other, |mine, theirs| theirs.map(|theirs| mine.intersect(theirs).into()))
    }

    pub fn subtract(&self, other: &Self) -> Self {
        self.split_by(other, |mine, theirs| {
            Some(theirs.map_or_else(|| Arc::clone(mine), |ports| mine.subtract(ports).into()))
        })
    }

    /// Splits this region at the boundaries of `other`, and gives each piece the ports that `combine` returns for it.
    fn split_by(
        &self,
        other: &Self,
        combine: impl Fn(&Arc<PortSet>, Option<&PortSet>) -> Option<Arc<PortSet>>,
    ) -> Self {
        let mut region = Self::default();
        for mine in &self.0 {
            let mut piece = |first: Option<IpAddr>, last: Option<IpAddr>, theirs: Option<&PortSet>| {
                if let Some((first, last)) = first.zip(last).filter(|(first, last)| first <= last)
                    && let Some(ports) = combine(&mine.ports, theirs)
                {
                    region.push(first, last, ports);
                }
            };
            let mut next = Some(mine.first);
            for theirs in other.between(mine.first, mine.last) {
                piece(next, theirs.first.predecessor(), None);
                piece(Some(theirs.first.max(mine.first)), Some(theirs.last.min(mine.last)), Some(&theirs.ports));
                next = theirs.last.successor();
            }
            piece(next, Some(mine.last), None);
        }
        region
    }

    fn between(&self, first: IpAddr, last: IpAddr) -> impl Iterator<Item = &Segment> {
        let start = self.0.partition_point(|segment| segment.last < first);
        self.0.iter().skip(start).take_while(move |segment| segment.first <= last)
    }

    fn push(&mut self, first: IpAddr, last: IpAddr, ports: Arc<PortSet>) {
        match self.0.last_mut() {
            _ if ports.is_empty() => {}
            Some(previous) if previous.last.successor() == Some(first) && previous.ports == ports => {
                previous.last = last
            }
            _ => self.0.push(Segment { first, last, ports }),
        }
    }

    /// Merges the parts that have the same ports. Unlike the ranges of a region, the results may overlap.
    pub fn group(parts: impl IntoIterator<Item = (AddressSet, PortSet)>) -> BTreeMap<PortSet, AddressSet> {
        let mut groups: BTreeMap<PortSet, Vec<(IpAddr, IpAddr)>> = BTreeMap::new();
        for (addresses, ports) in
            parts.into_iter().filter(|(addresses, ports)| !addresses.is_empty() && !ports.is_empty())
        {
            groups.entry(ports).or_default().extend(addresses.ranges());
        }
        groups.into_iter().map(|(ports, ranges)| (ports, AddressSet::from_ranges(ranges))).collect()
    }

    /// Returns an upper bound on the number of port ranges in any region made of these parts, without building one.
    pub(crate) fn size_bound(parts: impl IntoIterator<Item = (AddressSet, PortSet)>) -> usize {
        let mut edges: Vec<(IpAddr, bool, usize)> = Vec::new();
        for (ports, addresses) in Self::group(parts) {
            let weight = ports.ranges().len();
            edges.extend(
                addresses.ranges().iter().flat_map(|&(first, last)| [(first, false, weight), (last, true, weight)]),
            );
        }
        edges.sort_unstable();
        let (mut depth, mut total) = (0_usize, 0_usize);
        for edge in edges.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            for &(_, closes, weight) in edge {
                depth = if closes { depth - weight } else { depth + weight };
            }
            total = total.saturating_add(depth);
        }
        total
    }
}
