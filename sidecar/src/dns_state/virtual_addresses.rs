//! Assigns virtual IP addresses to domains that only the upstream proxy can resolve.
//!
//! A virtual address has a meaning only inside this process. A connection to it reveals which domain the client wants,
//! whatever protocol it uses.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

/// The range 198.18.0.0/15 is reserved for benchmarks, so no server on the internet is in it.
const FIRST: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const ADDRESSES: u32 = (1 << 17) - 2;
/// Beyond this many domains the oldest is forgotten. Its address is reused only after the rest of the range.
const MAX_NAMES: usize = 32_768;

#[derive(Default)]
pub struct VirtualAddresses {
    /// The domains, oldest first. Their addresses are consecutive, and wrap around at the end of the range.
    names: VecDeque<Arc<str>>,
    /// The offset of the oldest domain's address within the range.
    oldest: u32,
    addresses: HashMap<Arc<str>, Ipv4Addr>,
}

impl VirtualAddresses {
    /// Returns the domain's virtual address, and assigns one if it has none.
    pub fn assign(&mut self, name: &str) -> IpAddr {
        if let Some(address) = self.addresses.get(name) {
            return (*address).into();
        }
        if self.names.len() == MAX_NAMES
            && let Some(forgotten) = self.names.pop_front()
        {
            self.addresses.remove(&forgotten);
            self.oldest = (self.oldest + 1) % ADDRESSES;
        }
        let address = Ipv4Addr::from_bits(FIRST.to_bits() + (self.oldest + self.names.len() as u32) % ADDRESSES);
        let name = Arc::<str>::from(name);
        self.names.push_back(Arc::clone(&name));
        self.addresses.insert(name, address);
        address.into()
    }

    pub fn name_at(&self, address: IpAddr) -> Option<&str> {
        let IpAddr::V4(address) = address.to_canonical() else { return None };
        let offset = address.to_bits().checked_sub(FIRST.to_bits()).filter(|offset| *offset < ADDRESSES)?;
        self.names.get(((offset + ADDRESSES - self.oldest) % ADDRESSES) as usize).map(|name| &**name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_address_maps_back_to_its_domain_until_that_is_evicted() {
        let (mut table, range) = (VirtualAddresses::default(), "198.18.0.0/15".parse::<ipnet::IpNet>().unwrap());
        let first = table.assign("first.test");
        assert_eq!((table.assign("first.test"), table.name_at(first)), (first, Some("first.test")));
        assert_eq!(
            ["198.18.0.2", "198.20.0.0", "10.0.0.1"].map(|address| table.name_at(address.parse().unwrap())),
            [None; 3]
        );
        for n in 1..ADDRESSES as usize + 10 {
            let name = format!("n{n}.test");
            let address = table.assign(&name);
            assert!(range.contains(&address) && table.name_at(address) == Some(&name), "{name}");
            if n == MAX_NAMES {
                assert_eq!(table.name_at(first), None);
            }
        }
        assert_eq!((table.names.len(), table.addresses.len()), (MAX_NAMES, MAX_NAMES));
    }
}
