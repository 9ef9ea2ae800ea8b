//! What is true of the network that a policy runs in, and which addresses that makes protected.

use std::net::IpAddr;

use ipnet::IpNet;

use super::rule::PodSelector;
use crate::addresses::{
    AddressSet, EVERYWHERE, IpFamilies, Nat64Prefix, PortSet, RESERVED_FOR_NAT64, is_single, v4, v6,
};
use crate::names::Labels;

/// This host, loopback, link-local, multicast and reserved.
const SPECIAL: [IpNet; 6] = [
    v4([0, 0, 0, 0], 8),
    v4([127, 0, 0, 0], 8),
    v4([169, 254, 0, 0], 16),
    v4([224, 0, 0, 0], 3),
    v6([0xfe80, 0, 0, 0, 0, 0, 0, 0], 10),
    v6([0xff00, 0, 0, 0, 0, 0, 0, 0], 8),
];

/// The part of [`SPECIAL`] that clusters short of private addresses give to pods.
const CLASS_E: IpNet = v4([240, 0, 0, 0], 4);

/// The last three are all of IPv6 outside `2000::/3`.
const PRIVATE: [IpNet; 7] = [
    v4([10, 0, 0, 0], 8),
    v4([172, 16, 0, 0], 12),
    v4([192, 168, 0, 0], 16),
    v4([100, 64, 0, 0], 10),
    v6([0; 8], 3),
    v6([0x4000, 0, 0, 0, 0, 0, 0, 0], 2),
    v6([0x8000, 0, 0, 0, 0, 0, 0, 0], 1),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterDns {
    pub namespace: String,
    pub labels: Labels,
    /// The port on the pods, which need not be the Service's.
    pub port: u16,
    /// Resolvers that are not pods.
    pub addresses: Vec<IpAddr>,
}

/// Pods that answer lookups.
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

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Facts {
    pub pod_cidrs: Vec<IpNet>,
    pub service_cidrs: Vec<IpNet>,
    pub protected_cidrs: Vec<IpNet>,
    pub protect_private: bool,
    pub cluster_domain: String,
    /// `None` outside Kubernetes, where there are no pods to name.
    pub dns: Option<ClusterDns>,
    /// Resolvers beside the pods that `dns` selects, such as a cache on each node.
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
    /// The addresses at which clouds hand out credentials.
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

    /// Where API servers listen: managed ones, kubeadm's and k3s's, minikube's, and MicroK8s's.
    #[doc(hidden)]
    pub const API_SERVER_PORTS: [u16; 4] = [443, 6443, 8443, 16443];

    /// The protected ranges, unmerged: one that lies inside another keeps its own protection.
    pub fn protected(&self) -> impl Iterator<Item = &IpNet> {
        let private = PRIVATE.iter().filter(|_| self.protect_private);
        let cluster = self.pod_cidrs.iter().chain(&self.service_cidrs).chain(&self.protected_cidrs);
        SPECIAL.iter().chain(&Self::METADATA).chain(private).chain(cluster)
    }

    /// What allowing `network` opens: all of it but the protected ranges strictly inside it.
    pub fn opened_by(&self, network: &IpNet) -> AddressSet {
        let network = self.judged_as(*network);
        let protected = self.protected().map(|range| self.judged_as(*range));
        let inside: Vec<IpNet> = protected.filter(|range| *range != network && network.contains(range)).collect();
        self.matched_by(&[network]).subtract(&self.matched_by(&inside))
    }

    pub fn public(&self) -> AddressSet {
        self.matched_by(&EVERYWHERE).subtract(&self.matched_by(self.protected()))
    }

    /// The network that rules judge in place of this one: the IPv4 one that it holds, if it is in the NAT64 prefix.
    pub fn judged_as(&self, network: IpNet) -> IpNet {
        self.nat64_prefix.and_then(|prefix| prefix.extract(network)).unwrap_or(network)
    }

    /// Where a pod connects to reach this address: at its NAT64 form, if the pod has no IPv4.
    pub fn reached_at(&self, address: IpAddr) -> IpAddr {
        match self.nat64_prefix {
            Some(prefix) if self.ip_families == IpFamilies::Ipv6 => prefix.embed(address),
            _ => address,
        }
    }

    /// The destinations of packets that these networks stand for: with their NAT64 forms, and in open families only.
    ///
    /// Every set of addresses that either layer enforces comes from here.
    pub fn matched_by<'a>(&self, networks: impl IntoIterator<Item = &'a IpNet>) -> AddressSet {
        let judged = networks.into_iter().map(|network| self.judged_as(*network));
        let mut addresses = AddressSet::from_ranges(judged.map(|network| (network.network(), network.broadcast())));
        if let Some(prefix) = self.nat64_prefix {
            addresses = prefix.mirror(&addresses);
        }
        match self.ip_families {
            IpFamilies::Both => addresses,
            family => addresses.intersect(&family.addresses()),
        }
    }

    /// Why no rule is the cure for an address that is blocked as protected, if the profile is.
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

    /// Every set of pods that answers lookups. There are none outside Kubernetes.
    pub fn dns_pods(&self) -> Vec<DnsPods> {
        let Some(dns) = &self.dns else { return Vec::new() };
        let first = DnsPods { namespace: dns.namespace.clone(), labels: dns.labels.clone(), port: dns.port };
        [first].into_iter().chain(self.more_dns_pods.iter().cloned()).collect()
    }

    /// The resolvers that are not pods, in open families only.
    pub fn dns_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let addresses = self.dns.iter().flat_map(|dns| &dns.addresses).copied();
        addresses.filter(|address| self.ip_families.contains(*address))
    }

    /// Whether any fact is set that a compiled policy of the first format cannot hold.
    pub(crate) fn needs_format_2(&self) -> bool {
        self.ip_families != IpFamilies::Both || self.nat64_prefix.is_some() || self.dns_pods().len() > 1
    }

    /// Whether a name is under the cluster domain, and so a Service's or a pod's.
    pub fn is_cluster_name(&self, name: &str) -> bool {
        self.dns.is_some() && name.strip_suffix(&self.cluster_domain).is_some_and(|rest| rest.ends_with('.'))
    }

    /// Like [`Self::is_cluster_name`], and for the short forms that a pod's search list completes.
    pub fn is_service_name(&self, name: &str) -> bool {
        let is_short = !name.contains('.') || name.ends_with(".svc") || name == "kubernetes.default";
        self.is_cluster_name(name) || (is_short && self.dns.is_some())
    }

    pub fn knows_cluster_ranges(&self) -> bool {
        !self.pod_cidrs.is_empty() && !self.service_cidrs.is_empty()
    }

    /// Where a pod or a Service may be.
    ///
    /// Private ranges stand in for unknown ones only while they are protected: otherwise the NetworkPolicy for names
    /// opens them, and leaving them to the CNI would open them without any lookup.
    pub(crate) fn cluster_addresses(&self) -> AddressSet {
        let special = AddressSet::from_networks(&SPECIAL);
        let guessed = PRIVATE.iter().filter(|_| self.protect_private && !self.knows_cluster_ranges());
        let guessed = AddressSet::from_networks(guessed).subtract(&special);
        let declared = AddressSet::from_networks(self.pod_cidrs.iter().chain(&self.service_cidrs))
            .subtract(&special.subtract(&AddressSet::from_networks([&CLASS_E])));

        let hosts = self.protected_cidrs.iter().filter(|range| is_single(range));
        let mut never = AddressSet::from_networks(Self::METADATA.iter().chain(&RESERVED_FOR_NAT64).chain(hosts));
        // A NAT64 prefix may lie in a private range, and the NetworkPolicy for names opens its public part.
        if let Some(prefix) = self.nat64_prefix {
            never = never.union(&prefix.addresses());
        }
        declared.union(&guessed).subtract(&never).intersect(&self.ip_families.addresses())
    }
}
