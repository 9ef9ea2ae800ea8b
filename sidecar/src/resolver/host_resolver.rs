//! Resolves hosts for the sidecar's own connections, as a client's C library would. It creates no leases.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use egress_policy::DomainName;
use hickory_proto::rr::RecordType;

use super::Resolver;
use crate::decision::{ActivePolicy, LookupFilter};
use crate::protocol::{Answer, Question};
use crate::system::Hosts;

pub struct ResolvedHost {
    /// The domain that the policy is applied to. It differs from the host if a search domain or an alias in the cluster
    /// applies.
    pub effective_name: String,
    /// The IP addresses, with IPv4 first. The list is empty if the host is blocked or does not resolve.
    pub addresses: Vec<IpAddr>,
    /// This is false if the workload could have chosen the addresses. A domain rule then allows none of them.
    pub address_verified: bool,
}

pub struct HostResolver {
    pub resolver: Arc<Resolver>,
    pub hosts: Hosts,
    /// Whether `/etc/hosts` was read before any workload could have written it.
    pub trusts_hosts: bool,
}

impl HostResolver {
    /// Resolves a host that the workload named. A blocked domain is never sent to the upstream resolver.
    pub async fn resolve(&self, policy: &ActivePolicy, host: &DomainName) -> ResolvedHost {
        if let Some(addresses) = self.addresses_in_hosts_file(host) {
            return ResolvedHost { effective_name: host.to_string(), addresses, address_verified: self.trusts_hosts };
        }
        let (lookup_filter, snapshot) = (&self.resolver.lookup_filter, policy.get());
        let mut allowed = lookup_filter.candidates(&snapshot, host.as_str());
        allowed.retain(|name| lookup_filter.decide(&snapshot, name).passes());
        for name in &allowed {
            let answers = self.fetch_a_and_aaaa(policy, name).await;
            let effective_name_of =
                |answer: &Answer| lookup_filter.effective_name(&snapshot, name, &answer.aliases).to_owned();
            let is_conclusive = |answer: &&Arc<Answer>| {
                !answer.addresses.is_empty() || !lookup_filter.decide(&snapshot, &effective_name_of(answer)).passes()
            };
            if let Some(effective_name) = answers.iter().find(is_conclusive).map(|answer| effective_name_of(answer)) {
                let agreeing = answers.iter().filter(|answer| effective_name_of(answer) == effective_name);
                let addresses = agreeing.flat_map(|answer| answer.addresses.iter().copied()).collect();
                return ResolvedHost { effective_name, addresses, address_verified: true };
            }
        }
        ResolvedHost { effective_name: host.to_string(), addresses: Vec::new(), address_verified: true }
    }

    /// Checks that a host resolves to this IP address. If it does, returns the domain that the policy is applied to.
    pub async fn verify_address(&self, policy: &ActivePolicy, host: &DomainName, address: IpAddr) -> Option<String> {
        let (lookup_filter, snapshot) = (&self.resolver.lookup_filter, policy.get());
        let mut candidates = lookup_filter.candidates(&snapshot, host.as_str()).into_iter();
        if let Some(leased) = candidates.find(|name| self.resolver.lease_manager.is_live(name, address)) {
            return Some(leased);
        }
        let resolved = Box::pin(self.resolve(policy, host)).await;
        (resolved.address_verified && resolved.addresses.contains(&address)).then_some(resolved.effective_name)
    }

    /// Returns the domains that currently resolve to this IP address: those with a live lease, most recent first, and
    /// then those in a trusted hosts file.
    pub fn live_domains_at(&self, address: IpAddr) -> Vec<String> {
        let lease_manager = &self.resolver.lease_manager;
        let leased = lease_manager.domains_at(address).into_iter().filter(|name| lease_manager.is_live(name, address));
        let addresses_in_hosts_file = self.hosts.domains_at(address).filter(|_| self.trusts_hosts);
        leased.map(|name| name.to_string()).chain(addresses_in_hosts_file.map(ToString::to_string)).collect()
    }

    /// Returns the domain that this virtual address was assigned to, if it is one.
    pub fn virtual_name(&self, address: IpAddr) -> Option<DomainName> {
        self.resolver.virtual_addresses.get()?.lock().name_at(address)?.parse().ok()
    }

    /// Resolves a host that the operator configured, such as the webhook's. The policy does not apply to it.
    pub async fn resolve_unfiltered(&self, host: &DomainName) -> Vec<IpAddr> {
        if let Some(addresses) = self.addresses_in_hosts_file(host).filter(|_| self.trusts_hosts || is_localhost(host))
        {
            return addresses;
        }
        let expansions: Vec<String> = self.resolver.lookup_filter.expansions(host.as_str()).collect();
        for name in [host.to_string()].into_iter().chain(expansions) {
            let answers = self.fetch_a_and_aaaa(&self.resolver.policy, &name).await;
            let addresses: Vec<IpAddr> = answers.iter().flat_map(|answer| answer.addresses.iter().copied()).collect();
            if !addresses.is_empty() {
                return addresses;
            }
        }
        Vec::new()
    }

    pub fn lookup_filter(&self) -> &LookupFilter {
        &self.resolver.lookup_filter
    }

    /// Returns whether the host resolves without DNS, because it is `localhost` or is in `/etc/hosts`.
    pub fn is_in_hosts_file(&self, host: &DomainName) -> bool {
        self.addresses_in_hosts_file(host).is_some()
    }

    fn addresses_in_hosts_file(&self, host: &DomainName) -> Option<Vec<IpAddr>> {
        if is_localhost(host) {
            return Some(vec![Ipv4Addr::LOCALHOST.into()]);
        }
        self.hosts.get(host).map(<[IpAddr]>::to_vec)
    }

    async fn fetch_a_and_aaaa(&self, policy: &ActivePolicy, name: &str) -> Vec<Arc<Answer>> {
        let [v4, v6] =
            [RecordType::A, RecordType::AAAA].map(|kind| Question { name: name.to_owned(), kind: kind.into() });
        let (v4, v6) = tokio::join!(self.resolver.fetch(policy, &v4), self.resolver.fetch(policy, &v6));
        v4.into_iter().chain(v6).collect()
    }
}

fn is_localhost(host: &DomainName) -> bool {
    host.as_str().rsplit('.').next() == Some("localhost")
}
