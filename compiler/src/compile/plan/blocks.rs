//! Writes a set of addresses as the fewest `ipBlock` entries.

use egress_policy::AddressSet;
use ipnet::IpNet;

/// A NetworkPolicy's `ipBlock`. Each `except` lies strictly inside `cidr`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IpBlock {
    pub cidr: IpNet,
    pub except: Vec<IpNet>,
}

/// Returns blocks that cover the addresses exactly and do not overlap. Without `use_except`, none has an `except`.
pub fn ip_blocks(addresses: &AddressSet, use_except: bool) -> Vec<IpBlock> {
    if !use_except {
        return addresses.networks().into_iter().map(|cidr| IpBlock { cidr, except: Vec::new() }).collect();
    }
    addresses.networks_with_exceptions().into_iter().map(|(cidr, except)| IpBlock { cidr, except }).collect()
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
