//! What is true of the network that a policy runs in, and which addresses that makes protected.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::address::{EVERYWHERE, is_single, v4, v6};
use crate::{AddressSet, Labels};

/// This host, loopback, link-local, multicast and reserved.
const SPECIAL: [IpNet; 6] = [
    v4([0, 0, 0, 0], 8),
    v4([127, 0, 0, 0], 8),
    v4([169, 254, 0, 0], 16),
    v4([224, 0, 0, 0], 3),
    v6([0xfe80, 0, 0, 0, 0, 0, 0, 0], 10),
    v6([0xff00, 0, 0, 0, 0, 0, 0, 0], 8),
];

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

    /// The protected ranges, unmerged: one that lies inside another keeps its own protection.
    pub fn protected(&self) -> impl Iterator<Item = &IpNet> {
        let private = PRIVATE.iter().filter(|_| self.protect_private);
        let cluster = self.pod_cidrs.iter().chain(&self.service_cidrs).chain(&self.protected_cidrs);
        SPECIAL.iter().chain(&Self::METADATA).chain(private).chain(cluster)
    }

    /// What allowing `network` opens: all of it but the protected ranges strictly inside it.
    pub fn opened_by(&self, network: &IpNet) -> AddressSet {
        let inside = self.protected().filter(|range| *range != network && network.contains(*range));
        AddressSet::from_networks([network]).subtract(&AddressSet::from_networks(inside))
    }

    pub fn public(&self) -> AddressSet {
        AddressSet::from_networks(&EVERYWHERE).subtract(&AddressSet::from_networks(self.protected()))
    }

    /// Whether a name is under the cluster domain, and so a Service's or a pod's.
    pub fn is_cluster_name(&self, name: &str) -> bool {
        self.dns.is_some() && name.strip_suffix(&self.cluster_domain).is_some_and(|rest| rest.ends_with('.'))
    }

    pub fn knows_cluster_ranges(&self) -> bool {
        !self.pod_cidrs.is_empty() && !self.service_cidrs.is_empty()
    }

    /// Where a pod or a Service may be.
    ///
    /// Private ranges stand in for unknown ones only while they are protected: otherwise the NetworkPolicy for names
    /// opens them, and leaving them to the CNI would open them without any lookup.
    pub(crate) fn cluster_addresses(&self) -> AddressSet {
        let guessed = PRIVATE.iter().filter(|_| self.protect_private && !self.knows_cluster_ranges());
        let hosts = self.protected_cidrs.iter().filter(|range| is_single(range));
        let never = AddressSet::from_networks(SPECIAL.iter().chain(&Self::METADATA).chain(hosts));
        AddressSet::from_networks(self.pod_cidrs.iter().chain(&self.service_cidrs).chain(guessed)).subtract(&never)
    }
}
