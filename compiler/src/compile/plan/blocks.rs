//! Writes a set of addresses as the fewest `ipBlock` entries.

use egress_policy::AddressSet;
use ipnet::IpNet;

/// A NetworkPolicy's `ipBlock`. Each `except` lies strictly inside `cidr`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IpBlock {
    pub cidr: IpNet,
    pub except: Vec<IpNet>,
}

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

/// Returns blocks that cover the addresses exactly and do not overlap. Without `use_except`, none has an `except`.
pub fn ip_blocks(addresses: &AddressSet, use_except: bool) -> Vec<IpBlock> {
    let networks = addresses.networks();
    if !use_except {
        return networks.into_iter().map(|cidr| IpBlock { cidr, except: Vec::new() }).collect();
    }
    let families = networks.chunk_by(|a, b| a.addr().is_ipv4() == b.addr().is_ipv4());
    let block =
        |cidr: IpNet| IpBlock { cidr, except: AddressSet::from_networks([&cidr]).subtract(addresses).networks() };
    families.filter_map(cover).flat_map(|cover| cover.cidrs).map(block).collect()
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

#[cfg(test)]
mod tests {
    use super::*;

    fn networks(texts: &[&str]) -> Vec<IpNet> {
        texts.iter().map(|text| text.parse().unwrap()).collect()
    }

    #[test]
    fn range_with_a_hole_is_one_block_unless_except_is_unavailable() {
        let [range, hole] = ["198.51.100.0/24", "198.51.100.0/27"].map(|text| networks(&[text]));
        let addresses = AddressSet::from_networks(&range).subtract(&AddressSet::from_networks(&hole));
        assert_eq!(ip_blocks(&addresses, true), [IpBlock { cidr: range[0], except: hole }]);
        let cidrs: Vec<IpNet> = ip_blocks(&addresses, false).into_iter().map(|block| block.cidr).collect();
        assert_eq!(cidrs, networks(&["198.51.100.32/27", "198.51.100.64/26", "198.51.100.128/25"]));
    }

    #[test]
    fn distant_ranges_stay_separate_blocks() {
        let ranges = networks(&["198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32"]);
        let expected: Vec<_> = ranges.iter().map(|cidr| IpBlock { cidr: *cidr, except: Vec::new() }).collect();
        assert_eq!(ip_blocks(&AddressSet::from_networks(&ranges), true), expected);
    }
}
