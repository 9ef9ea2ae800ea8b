//! Finds a host's addresses for the sidecar's own connections, as a client's C library would. Nothing is leased.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use egress_policy::DomainName;
use hickory_proto::rr::RecordType;

use super::Resolver;
use crate::decision::Names;
use crate::protocol::{Answer, Question};
use crate::system::Hosts;

pub struct Located {
    /// The name that the policy judges: the host itself, or what a search domain or an alias in the cluster makes of it.
    pub meant: String,
    /// IPv4 first. Empty if the host is blocked or does not resolve.
    pub addresses: Vec<IpAddr>,
    /// False if the workload could have chosen the addresses, so that the name opens none of them.
    pub vouched: bool,
}

pub struct Locator {
    pub resolver: Arc<Resolver>,
    pub hosts: Hosts,
    /// No workload can have written the hosts file before it was read.
    pub trusts_hosts: bool,
}

impl Locator {
    /// For a host that the workload named. A blocked name never goes upstream.
    pub async fn locate(&self, host: &DomainName) -> Located {
        if let Some(addresses) = self.listed(host) {
            return Located { meant: host.to_string(), addresses, vouched: self.trusts_hosts };
        }
        let (names, snapshot) = (&self.resolver.names, self.resolver.policy.get());
        let mut allowed = names.candidates(&snapshot, host.as_str());
        allowed.retain(|name| names.judge(&snapshot, name).passes());
        for name in &allowed {
            let answers = self.both_families(name).await;
            let meant_by = |answer: &Answer| names.meant(&snapshot, name, &answer.aliases).to_owned();
            let is_telling = |answer: &&Arc<Answer>| {
                !answer.addresses.is_empty() || !names.judge(&snapshot, &meant_by(answer)).passes()
            };
            if let Some(meant) = answers.iter().find(is_telling).map(|answer| meant_by(answer)) {
                let agreeing = answers.iter().filter(|answer| meant_by(answer) == meant);
                let addresses = agreeing.flat_map(|answer| answer.addresses.iter().copied()).collect();
                return Located { meant, addresses, vouched: true };
            }
        }
        Located { meant: host.to_string(), addresses: Vec::new(), vouched: true }
    }

    /// The name under which a host leads to this address, if it does.
    pub async fn vouch(&self, host: &DomainName, address: IpAddr) -> Option<String> {
        let (names, snapshot) = (&self.resolver.names, self.resolver.policy.get());
        let mut candidates = names.candidates(&snapshot, host.as_str()).into_iter();
        if let Some(leased) = candidates.find(|name| self.resolver.ledger.is_live(name, address)) {
            return Some(leased);
        }
        let located = Box::pin(self.locate(host)).await;
        (located.vouched && located.addresses.contains(&address)).then_some(located.meant)
    }

    /// The names that lead to this address now: by a lookup, the latest first, or by a hosts file that is trusted.
    pub fn names_at(&self, address: IpAddr) -> Vec<String> {
        let ledger = &self.resolver.ledger;
        let leased = ledger.names(address).into_iter().filter(|name| ledger.is_live(name, address));
        let listed = self.hosts.names_at(address).filter(|_| self.trusts_hosts);
        leased.map(|name| name.to_string()).chain(listed.map(ToString::to_string)).collect()
    }

    /// The name that was given this virtual address, if it is one.
    pub fn virtual_name(&self, address: IpAddr) -> Option<DomainName> {
        self.resolver.virtual_addresses.get()?.lock().name_at(address)?.parse().ok()
    }

    /// For a host that the operator named, which the policy does not filter.
    pub async fn locate_unfiltered(&self, host: &DomainName) -> Vec<IpAddr> {
        if let Some(addresses) = self.listed(host).filter(|_| self.trusts_hosts || is_localhost(host)) {
            return addresses;
        }
        let expansions: Vec<String> = self.resolver.names.expansions(host.as_str()).collect();
        for name in [host.to_string()].into_iter().chain(expansions) {
            let answers = self.both_families(&name).await;
            let addresses: Vec<IpAddr> = answers.iter().flat_map(|answer| answer.addresses.iter().copied()).collect();
            if !addresses.is_empty() {
                return addresses;
            }
        }
        Vec::new()
    }

    pub fn names(&self) -> &Names {
        &self.resolver.names
    }

    /// Whether the host has its addresses with no lookup.
    pub fn is_listed(&self, host: &DomainName) -> bool {
        self.listed(host).is_some()
    }

    fn listed(&self, host: &DomainName) -> Option<Vec<IpAddr>> {
        if is_localhost(host) {
            return Some(vec![Ipv4Addr::LOCALHOST.into()]);
        }
        self.hosts.get(host).map(<[IpAddr]>::to_vec)
    }

    async fn both_families(&self, name: &str) -> Vec<Arc<Answer>> {
        let [v4, v6] =
            [RecordType::A, RecordType::AAAA].map(|kind| Question { name: name.to_owned(), kind: kind.into() });
        let (v4, v6) = tokio::join!(self.resolver.fetch(&v4), self.resolver.fetch(&v6));
        v4.into_iter().chain(v6).collect()
    }
}

fn is_localhost(host: &DomainName) -> bool {
    host.as_str().rsplit('.').next() == Some("localhost")
}
