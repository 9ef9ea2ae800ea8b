//! Writes a set of addresses as the shortest list of CIDRs with exceptions.

use ipnet::IpNet;

use super::ip::AddressSet;

/// The shortest way to write the part of an address set that lies in one CIDR.
struct Cover {
    /// The smallest CIDR that contains that part.
    enclosing: IpNet,
    /// The number of CIDRs needed to cover the rest of `enclosing`.
    holes: usize,
    /// The `cidr` of each block that is used.
    cidrs: Vec<IpNet>,
    /// The number of CIDRs that those blocks list, counting their `except` entries.
    entries: usize,
}

impl AddressSet {
    /// Returns CIDRs that do not overlap, each with the CIDRs strictly inside it that are not part of this set.
    #[doc(hidden)]
    pub fn networks_with_exceptions(&self) -> Vec<(IpNet, Vec<IpNet>)> {
        let networks = self.networks();
        let families = networks.chunk_by(|a, b| a.addr().is_ipv4() == b.addr().is_ipv4());
        let block = |cidr: IpNet| (cidr, Self::from_networks([&cidr]).subtract(self).networks());
        families.filter_map(cover).flat_map(|cover| cover.cidrs).map(block).collect()
    }
}

/// Chooses between one block with holes and the best covers of its two halves. `networks` are sorted and disjoint.
fn cover(networks: &[IpNet]) -> Option<Cover> {
    let (first, last) = (networks.first()?, networks.last()?);
    let enclosing = std::iter::successors(Some(*first), IpNet::supernet).find(|network| network.contains(last))?;
    if networks.len() == 1 {
        return Some(Cover { enclosing, holes: 0, cidrs: vec![enclosing], entries: 1 });
    }
    let lower_half = IpNet::new(enclosing.addr(), enclosing.prefix_len() + 1).ok()?;
    let (lower, upper) = networks.split_at(networks.partition_point(|network| lower_half.contains(network)));
    let (lower, upper) = (cover(lower)?, cover(upper)?);
    // Each step down from a half to the CIDR around its part leaves one empty sibling.
    let holes_of = |half: &Cover| half.holes + usize::from(half.enclosing.prefix_len() - lower_half.prefix_len());
    let (holes, split) = (holes_of(&lower) + holes_of(&upper), lower.entries + upper.entries);
    // If both ways are equally long, a list without any `except` is easiest to read, and otherwise a single block.
    let split_is_plain = split == networks.len() && lower.cidrs.len() + upper.cidrs.len() == split;
    Some(if split < holes + 1 || (split == holes + 1 && split_is_plain) {
        Cover { enclosing, holes, cidrs: [lower.cidrs, upper.cidrs].concat(), entries: split }
    } else {
        Cover { enclosing, holes, cidrs: vec![enclosing], entries: holes + 1 }
    })
}
