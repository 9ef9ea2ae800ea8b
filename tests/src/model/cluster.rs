//! Lists the clusters that policies are tested in. Each has a profile for the product, and the same facts written out
//! for the model.

use std::net::{IpAddr, Ipv4Addr};

use super::{Net, Pod, Ports, Rule, RuleTarget};

const ALWAYS_PROTECTED: &str = "0.0.0.0/8 127.0.0.0/8 169.254.0.0/16 224.0.0.0/3 fe80::/10 ff00::/8 169.254.169.254 \
    169.254.170.23 168.63.129.16 100.100.100.200 192.0.0.192 fd00:ec2::254 fd00:ec2::23 fd20:ce::254";
const PRIVATE: &str = "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 ::/3 4000::/2 8000::/1";
const KUBE_DNS: &str = "kube-system/k8s-app=kube-dns";
const NODE_LOCAL_DNS: &str = "kube-system/k8s-app=node-local-dns";

#[derive(Clone, Debug)]
pub struct Cluster {
    /// The text of a profile file.
    pub profile: &'static str,
    pub protected: Vec<Net>,
    /// The pod ranges. If the profile gives none, these are all the ranges that are not public.
    pub pod_ranges: Vec<Net>,
    /// The IP address of the probed pods.
    pub pod_address: IpAddr,
    /// Each set of pods that answers DNS queries, with its port.
    pub dns_pods: Vec<(Pod, u16)>,
    pub resolvers: Vec<Net>,
    /// The cluster's IP families, as `0.0.0.0/0`, `::/0` or both.
    pub families: Vec<Net>,
    pub nat64: Option<Net>,
    /// The rules of the tiers `restricted` and `internet`.
    pub restricted: Vec<Rule>,
    pub internet: Vec<Rule>,
    /// The entries of `guardrails.deny`.
    pub guardrails: Vec<Rule>,
}

impl Cluster {
    pub fn has_family_of(&self, address: IpAddr) -> bool {
        self.families.iter().any(|family| family.contains(address))
    }

    /// Converts a CIDR inside the NAT64 prefix to the IPv4 CIDR in its last 32 bits. Any other CIDR is returned
    /// unchanged.
    pub fn without_nat64(&self, network: Net) -> Net {
        match network.first {
            IpAddr::V6(first)
                if network.prefix >= 96 && self.nat64.is_some_and(|prefix| prefix.contains(network.first)) =>
            {
                Net { first: Ipv4Addr::from(first.to_bits() as u32).into(), prefix: network.prefix - 96 }
            }
            _ => network,
        }
    }

    pub fn may_be_pod(&self, address: IpAddr) -> bool {
        self.pod_ranges.iter().any(|range| range.contains(address))
    }

    pub fn is_dns_port(&self, number: u16) -> bool {
        self.dns_pods.iter().any(|(_, port)| *port == number)
    }
}

fn cluster(profile: &'static str, ranges: &[&str]) -> Cluster {
    let pods = |pods, ports| Rule { allow: true, subject: RuleTarget::Pods(Pod::new(pods)), ports: Ports(ports) };
    let platform = vec![
        pods("inference/app=vllm", vec![("tcp", 8000, 8000)]),
        pods("monitoring/app=otel-collector", vec![("tcp", 4317, 4318)]),
    ];
    let known =
        [("k3s", "10.42.0.0/16"), ("gke", "240.0.0.0/12"), ("aks", "10.244.0.0/16"), ("openshift", "10.128.0.0/14")];
    let known = known.iter().find(|(preset, _)| profile.contains(preset));
    Cluster {
        profile,
        pod_ranges: known
            .map_or_else(|| Net::list(&format!("{PRIVATE} {ALWAYS_PROTECTED}")), |(_, range)| Net::list(range)),
        protected: ranges.iter().chain([&ALWAYS_PROTECTED]).flat_map(|ranges| Net::list(ranges)).collect(),
        pod_address: [10, 42, 1, 5].into(),
        dns_pods: vec![(Pod::new(KUBE_DNS), 53)],
        resolvers: Vec::new(),
        families: Net::list("0.0.0.0/0 ::/0"),
        nat64: None,
        restricted: platform.clone(),
        internet: platform,
        guardrails: Vec::new(),
    }
}

pub fn clusters() -> Vec<Cluster> {
    let k3s = "10.42.0.0/16 10.43.0.0/16";
    let addresses = |allow, network, ports| Rule {
        allow,
        subject: RuleTarget::Addresses { network: Some(Net::new(network)), except: Vec::new() },
        ports: Ports(ports),
    };
    vec![
        cluster("preset: generic", &[PRIVATE]),
        cluster("preset: k3s", &[PRIVATE, k3s]),
        cluster("{preset: k3s, ipBlockExcept: false}", &[PRIVATE, k3s]),
        cluster("{preset: k3s, protectPrivate: false}", &[k3s]),
        cluster("protectPrivate: false", &[]),
        Cluster {
            pod_address: [240, 0, 1, 5].into(),
            dns_pods: vec![(Pod::new(KUBE_DNS), 53), (Pod::new(NODE_LOCAL_DNS), 53)],
            resolvers: Net::list("169.254.169.254"),
            ..cluster(
                "{preset: gke, podCidrs: [240.0.0.0/12], dns: {addresses: [169.254.169.254]}}",
                &[PRIVATE, "240.0.0.0/12 34.118.224.0/20"],
            )
        },
        Cluster {
            pod_address: [10, 244, 1, 5].into(),
            families: Net::list("0.0.0.0/0"),
            ..cluster("preset: aks", &[PRIVATE, "10.244.0.0/16 10.0.0.0/16"])
        },
        Cluster {
            pod_address: "fd00:42::5".parse().unwrap(),
            resolvers: Net::list("169.254.169.254 fd00::1"),
            families: Net::list("::/0"),
            nat64: Some(Net::new("64:ff9b::/96")),
            ..cluster(
                "{ipFamilies: [IPv6], nat64Prefix: '64:ff9b::/96', dns: {addresses: [169.254.169.254, 'fd00::1']}}",
                &[PRIVATE],
            )
        },
        Cluster {
            dns_pods: vec![(Pod::new(KUBE_DNS), 53), (Pod::new(NODE_LOCAL_DNS), 5353)],
            nat64: Some(Net::new("fd00:64::/96")),
            ..cluster(
                "{nat64Prefix: 'fd00:64::/96', dns: {pods: [{labels: {k8s-app: node-local-dns}, port: 5353}]}}",
                &[PRIVATE],
            )
        },
        Cluster {
            pod_address: [10, 128, 1, 5].into(),
            dns_pods: vec![(Pod::new("openshift-dns/dns.operator.openshift.io/daemonset-dns=default"), 5353)],
            ..cluster("preset: openshift", &[PRIVATE, "10.128.0.0/14 172.30.0.0/16"])
        },
        Cluster {
            restricted: vec![
                addresses(true, "10.20.0.0/16", vec![("tcp", 443, 443)]),
                addresses(false, "198.51.100.0/25", Vec::new()),
            ],
            ..cluster(
                "{protectedCidrs: [203.0.113.10, 10.20.1.0/24], tiers: {restricted: {egress: [
                   {action: allow, target: 10.20.0.0/16, ports: [443]}, {action: deny, target: 198.51.100.0/25}]}}}",
                &[PRIVATE, "203.0.113.10 10.20.1.0/24"],
            )
        },
        Cluster {
            guardrails: vec![
                Rule {
                    allow: false,
                    subject: RuleTarget::Name { pattern: "*.x.a.test".to_owned(), within: Vec::new() },
                    ports: Ports::default(),
                },
                addresses(false, "198.51.100.128/25", Vec::new()),
                addresses(false, "10.20.1.0/24", vec![("tcp", 443, 443)]),
            ],
            ..cluster(
                "{preset: k3s, guardrails: {deny: ['*.x.a.test', 198.51.100.128/25, '10.20.1.0/24:443']}}",
                &[PRIVATE, k3s],
            )
        },
    ]
}
