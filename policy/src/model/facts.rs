//! Describes the network that a policy runs in, and derives the protected IP ranges from it.
//!
//! A protected range is blocked even under `defaultAction: allow`. A rule opens it only by naming the range itself or a
//! part of it.

use std::net::IpAddr;

use ipnet::IpNet;

use super::rule::PodSelector;
use crate::addresses::{
    AddressSet, EVERYWHERE, IpFamilies, Nat64Prefix, PortSet, RESERVED_FOR_NAT64, is_single, v4, v6,
};
use crate::names::Labels;

/// The special-purpose ranges: "this host", loopback, link-local, multicast and reserved addresses.
const SPECIAL: [IpNet; 6] = [
    v4([0, 0, 0, 0], 8),
    v4([127, 0, 0, 0], 8),
    v4([169, 254, 0, 0], 16),
    v4([224, 0, 0, 0], 3),
    v6([0xfe80, 0, 0, 0, 0, 0, 0, 0], 10),
    v6([0xff00, 0, 0, 0, 0, 0, 0, 0], 8),
];

/// The part of [`SPECIAL`] that some clusters assign to pods when they run short of private addresses.
const CLASS_E: IpNet = v4([240, 0, 0, 0], 4);

/// The private ranges. The last three entries together are all of IPv6 outside `2000::/3`.
const PRIVATE: [IpNet; 7] = [
    v4([10, 0, 0, 0], 8),
    v4([172, 16, 0, 0], 12),
    v4([192, 168, 0, 0], 16),
    v4([100, 64, 0, 0], 10),
    v6([0; 8], 3),
    v6([0x4000, 0, 0, 0, 0, 0, 0, 0], 2),
    v6([0x8000, 0, 0, 0, 0, 0, 0, 0], 1),
];

/// Where the cluster's DNS service runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterDns {
    pub namespace: String,
    pub labels: Labels,
    /// The port on the pods, which need not be the Service's.
    pub port: u16,
    /// The IP addresses of resolvers that are not pods.
    pub addresses: Vec<IpAddr>,
}

/// A set of pods that answer DNS queries.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DnsPods {
    pub namespace: String,
    pub labels: Labels,
    pub port: u16,
}

impl DnsPods {
    pub fn selector(&self) -> PodSelector {
        PodSelector { namespace: Some(self.namespace.clone()), labels: self.labels.clone() }
    }

    pub fn ports(&self) -> PortSet {
        PortSet::tcp_and_udp(self.port)
    }
}

/// The properties of a cluster's network that affect what a policy allows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Facts {
    pub pod_cidrs: Vec<IpNet>,
    pub service_cidrs: Vec<IpNet>,
    pub protected_cidrs: Vec<IpNet>,
    pub protect_private: bool,
    pub cluster_domain: String,
    /// This is `None` outside Kubernetes, where pod rules have no effect.
    pub dns: Option<ClusterDns>,
    /// Resolver pods in addition to those that `dns` selects, such as a DNS cache on each node.
    pub more_dns_pods: Vec<DnsPods>,
    pub ip_families: IpFamilies,
    pub nat64_prefix: Option<Nat64Prefix>,
}

impl Default for Facts {
    fn default() -> Self {
        Self {
            pod_cidrs: Vec::new(),
            service_cidrs: Vec::new(),
            protected_cidrs: Vec::new(),
            protect_private: true,
            cluster_domain: "cluster.local".to_owned(),
            dns: None,
            more_dns_pods: Vec::new(),
            ip_families: IpFamilies::Both,
            nat64_prefix: None,
        }
    }
}

impl Facts {
    /// The IP addresses of cloud metadata services, which give out credentials.
    pub const METADATA: [IpNet; 8] = [
        v4([169, 254, 169, 254], 32),
        v4([169, 254, 170, 23], 32),
        v4([168, 63, 129, 16], 32),
        v4([100, 100, 100, 200], 32),
        v4([192, 0, 0, 192], 32),
        v6([0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254], 128),
        v6([0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x23], 128),
        v6([0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254], 128),
    ];

    /// The ports of Kubernetes API servers: managed ones (443), kubeadm and k3s (6443), minikube (8443) and MicroK8s
    /// (16443).
    #[doc(hidden)]
    pub const API_SERVER_PORTS: [u16; 4] = [443, 6443, 8443, 16443];

    /// Returns the protected ranges. They are not merged, because a range inside another one stays protected when a
    /// rule allows the outer one.
    pub fn protected(&self) -> impl Iterator<Item = &IpNet> {
        let private = PRIVATE.iter().filter(|_| self.protect_private);
        let cluster = self.pod_cidrs.iter().chain(&self.service_cidrs).chain(&self.protected_cidrs);
        SPECIAL.iter().chain(&Self::METADATA).chain(private).chain(cluster)
    }

    /// Returns the addresses that a rule for `network` allows: all of it, except the protected ranges strictly inside
    /// it.
    pub fn opened_by(&self, network: &IpNet) -> AddressSet {
        let network = self.judged_as(*network);
        let protected = self.protected().map(|range| self.judged_as(*range));
        let inside: Vec<IpNet> = protected.filter(|range| *range != network && network.contains(range)).collect();
        self.matched_by(&[network]).subtract(&self.matched_by(&inside))
    }

    /// Returns the addresses that are in no protected range.
    pub fn public(&self) -> AddressSet {
        self.matched_by(&EVERYWHERE).subtract(&self.matched_by(self.protected()))
    }

    /// Returns the CIDR that rules are evaluated against. For a CIDR inside the NAT64 prefix, that is the IPv4 CIDR
    /// that it is translated to.
    pub fn judged_as(&self, network: IpNet) -> IpNet {
        self.nat64_prefix.and_then(|prefix| prefix.extract(network)).unwrap_or(network)
    }

    /// Returns the address that a pod connects to in order to reach `address`. If pods have no IPv4, that is its NAT64
    /// form.
    pub fn reached_at(&self, address: IpAddr) -> IpAddr {
        match self.nat64_prefix {
            Some(prefix) if self.ip_families == IpFamilies::Ipv6 => prefix.embed(address),
            _ => address,
        }
    }

    /// Returns the packet destinations that these CIDRs match. That includes their NAT64 forms, and excludes any IP
    /// family that the profile leaves out.
    ///
    /// Every set of addresses that a NetworkPolicy or the sidecar's firewall enforces comes from this function.
    pub fn matched_by<'a>(&self, networks: impl IntoIterator<Item = &'a IpNet>) -> AddressSet {
        let translated = networks.into_iter().map(|network| self.judged_as(*network));
        let mut addresses = AddressSet::from_ranges(translated.map(|network| (network.network(), network.broadcast())));
        if let Some(prefix) = self.nat64_prefix {
            addresses = prefix.mirror(&addresses);
        }
        match self.ip_families {
            IpFamilies::Both => addresses,
            family => addresses.intersect(&family.addresses()),
        }
    }

    /// Returns the reason if a blocked address needs a change to the profile rather than an allow rule.
    ///
    /// These texts appear as `rule` in the audit log, so they must not change.
    pub fn closed_by_profile(&self, address: IpAddr) -> Option<&'static str> {
        let is_nat64 = RESERVED_FOR_NAT64.iter().any(|prefix| prefix.contains(&address));
        if !self.ip_families.contains(address) {
            Some("an address family that the profile's ipFamilies leaves out")
        } else if is_nat64 && self.judged_as(address.into()).addr() == address {
            Some("a DNS64 answer: set nat64Prefix in the profile")
        } else {
            None
        }
    }

    /// Returns every set of pods that answers DNS queries. There are none outside Kubernetes.
    pub fn dns_pods(&self) -> Vec<DnsPods> {
        let Some(dns) = &self.dns else { return Vec::new() };
        let first = DnsPods { namespace: dns.namespace.clone(), labels: dns.labels.clone(), port: dns.port };
        [first].into_iter().chain(self.more_dns_pods.iter().cloned()).collect()
    }

    /// Returns the addresses of the resolvers that are not pods, in the cluster's IP families only.
    pub fn dns_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let addresses = self.dns.iter().flat_map(|dns| &dns.addresses).copied();
        addresses.filter(|address| self.ip_families.contains(*address))
    }

    /// Returns whether any fact is set that version 1 of the compiled format cannot express.
    pub(crate) fn needs_format_2(&self) -> bool {
        self.ip_families != IpFamilies::Both || self.nat64_prefix.is_some() || self.dns_pods().len() > 1
    }

    /// Returns whether a name is under the cluster domain, and so belongs to a Service or a pod.
    pub fn is_cluster_name(&self, name: &str) -> bool {
        self.dns.is_some() && name.strip_suffix(&self.cluster_domain).is_some_and(|rest| rest.ends_with('.'))
    }

    /// Returns whether a name is under the cluster domain, or is a short form that a pod's DNS search list completes to
    /// one.
    pub fn is_service_name(&self, name: &str) -> bool {
        let is_short = !name.contains('.') || name.ends_with(".svc") || name == "kubernetes.default";
        self.is_cluster_name(name) || (is_short && self.dns.is_some())
    }

    pub fn knows_cluster_ranges(&self) -> bool {
        !self.pod_cidrs.is_empty() && !self.service_cidrs.is_empty()
    }

    /// Returns the addresses that a pod or a Service may have.
    ///
    /// If the profile does not give the cluster's ranges, all private ranges are assumed, but only while they are
    /// protected. Otherwise the NetworkPolicy for domain rules allows them, and delegating them to the CNI would make
    /// them reachable without a DNS lookup.
    pub(crate) fn cluster_addresses(&self) -> AddressSet {
        let special = AddressSet::from_networks(&SPECIAL);
        let guessed = PRIVATE.iter().filter(|_| self.protect_private && !self.knows_cluster_ranges());
        let guessed = AddressSet::from_networks(guessed).subtract(&special);
        let declared = AddressSet::from_networks(self.pod_cidrs.iter().chain(&self.service_cidrs))
            .subtract(&special.subtract(&AddressSet::from_networks([&CLASS_E])));

        let hosts = self.protected_cidrs.iter().filter(|range| is_single(range));
        let mut excluded = AddressSet::from_networks(Self::METADATA.iter().chain(&RESERVED_FOR_NAT64).chain(hosts));
        // A NAT64 prefix may be inside a private range, and the NetworkPolicy for domain rules allows its public part.
        if let Some(prefix) = self.nat64_prefix {
            excluded = excluded.union(&prefix.addresses());
        }
        declared.union(&guessed).subtract(&excluded).intersect(&self.ip_families.addresses())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn range_does_not_open_a_protected_range_strictly_inside_it() {
        let facts = Facts { pod_cidrs: vec!["10.42.0.0/16".parse().unwrap()], ..Facts::default() };
        let opens_pod = |range: &str| facts.opened_by(&range.parse().unwrap()).contains([10, 42, 0, 9]);
        assert_eq!(
            ["0.0.0.0/0", "10.0.0.0/8", "10.42.0.0/16", "10.42.0.9/32"].map(opens_pod),
            [false, false, true, true]
        );
    }

    #[test]
    fn metadata_services_are_never_public_or_delegated() {
        for facts in [Facts::default(), Facts { protect_private: false, ..Facts::default() }] {
            let metadata = AddressSet::from_networks(&Facts::METADATA);
            assert!(!facts.public().overlaps(&metadata) && !facts.cluster_addresses().overlaps(&metadata));
        }
    }
}
