//! Writes a set of addresses as the fewest `ipBlock` entries.

use egress_policy::AddressSet;
use ipnet::IpNet;

/// Each `except` lies strictly inside `cidr`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IpBlock {
    pub cidr: IpNet,
    pub except: Vec<IpNet>,
}

/// The best way to write the part of a set that lies in one CIDR.
struct Cover {
    /// The smallest CIDR around that part.
    around: IpNet,
    /// How many CIDRs make up the rest of `around`.
    holes: usize,
    /// The `cidr` of each block.
    cidrs: Vec<IpNet>,
    /// How many CIDRs those blocks list, with their excepts.
    entries: usize,
}

/// Blocks that do not overlap. Without `use_except`, none has an `except`.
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
    let around = std::iter::successors(Some(*first), IpNet::supernet).find(|network| network.contains(last))?;
    if networks.len() == 1 {
        return Some(Cover { around, holes: 0, cidrs: vec![around], entries: 1 });
    }
    let lower_half = IpNet::new(around.addr(), around.prefix_len() + 1).ok()?;
    let (lower, upper) = networks.split_at(networks.partition_point(|network| lower_half.contains(network)));
    let (lower, upper) = (cover(lower)?, cover(upper)?);
    // Each step down from a half to the CIDR around its part leaves one empty sibling.
    let holes_of = |half: &Cover| half.holes + usize::from(half.around.prefix_len() - lower_half.prefix_len());
    let (holes, split) = (holes_of(&lower) + holes_of(&upper), lower.entries + upper.entries);
    // Of two equal ways, a plain list reads best, and then a single block.
    let split_is_plain = split == networks.len() && lower.cidrs.len() + upper.cidrs.len() == split;
    Some(if split < holes + 1 || (split == holes + 1 && split_is_plain) {
        Cover { around, holes, cidrs: [lower.cidrs, upper.cidrs].concat(), entries: split }
    } else {
        Cover { around, holes, cidrs: vec![around], entries: holes + 1 }
    })
}
