//! Reads the domain names and IP addresses in `/etc/hosts`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::DomainName;

const MAX_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Hosts(BTreeMap<DomainName, Vec<IpAddr>>);

impl Hosts {
    pub fn read() -> Self {
        Self::parse(&super::read_bounded("/etc/hosts", MAX_BYTES))
    }

    fn parse(text: &str) -> Self {
        let mut hosts = Self::default();
        for line in text.lines() {
            let mut words = line.split('#').next().unwrap_or(line).split_whitespace();
            let Some(Ok(address)) = words.next().map(str::parse::<IpAddr>) else { continue };
            for name in words.filter_map(|word| word.parse().ok()) {
                hosts.0.entry(name).or_default().push(address.to_canonical());
            }
        }
        hosts
    }

    pub fn get(&self, name: &DomainName) -> Option<&[IpAddr]> {
        self.0.get(name).map(Vec::as_slice)
    }

    pub fn domains_at(&self, address: IpAddr) -> impl Iterator<Item = &DomainName> {
        self.0.iter().filter(move |(_, addresses)| addresses.contains(&address)).map(|(name, _)| name)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn name_has_the_address_of_each_line_that_lists_it() {
        let hosts =
            super::Hosts::parse("198.51.100.1\tA.test b # c\r\n#198.51.100.2 a.test\nx a.test\n2001:db8::1 a.test\n");
        let count = |name: &str| hosts.get(&name.parse().unwrap()).map_or(0, <[_]>::len);
        assert_eq!([count("a.test"), count("b"), count("c")], [2, 1, 0]);
    }
}
