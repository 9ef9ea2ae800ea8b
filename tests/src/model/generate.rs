//! Generates seeded random policies, and lists the destinations to probe them with.
//!
//! Rules are built from a few values that contain or touch each other, so most rules interact, and the probes are at
//! their boundaries. Set `EGRESS_TEST_SEED` to give every test different policies.

use std::net::IpAddr;

use super::{Net, Pod, Policy, Port, Ports, Rule, RuleTarget};

const NETWORKS: &str = "0.0.0.0/0 ::/0 128.0.0.0/1 198.51.100.0/24 198.51.100.0/25 198.51.100.128/25 198.51.100.7 \
    203.0.113.0/24 10.0.0.0/8 10.20.0.0/16 10.20.1.0/24 10.42.0.0/16 10.42.1.0/24 169.254.0.0/16 169.254.169.254 \
    34.118.0.0/16 2001:db8::/32 2001:db8:1::/48 fc00::/7 fd00:ec2::254 64:ff9b::/96 64:ff9b::c633:6400/121";
const ADDRESSES: &str = "0.0.0.1 192.0.2.1 198.51.99.255 198.51.100.0 198.51.100.7 198.51.100.8 198.51.100.127 \
    198.51.100.128 198.51.100.255 203.0.113.9 203.0.113.10 10.0.0.0 10.20.0.1 10.20.1.255 10.42.0.9 10.42.1.5 \
    10.43.0.10 10.128.1.5 11.0.0.0 100.64.0.1 100.100.100.200 168.63.129.16 169.254.1.1 169.254.169.254 172.30.0.1 \
    192.168.1.1 224.0.0.1 255.255.255.255 34.118.0.1 34.118.224.1 2001:db8::1 2001:db8:1::1 3fff::1 64:ff9b::a00:1 \
    fd00::1 fd00:ec2::254 fe80::1 240.0.1.5 64:ff9b::c633:6407 64:ff9b::c633:6480 64:ff9b::a9fe:a9fe 64:ff9b::7f00:1 \
    fd00:64::cb00:7109 fd00:64::a14:1";
const PATTERNS: [&str; 18] = [
    "a.test",
    "*.a.test",
    "x.a.test",
    "*.x.a.test",
    "y.x.a.test",
    "b.test",
    "*.b.test",
    "xa.test",
    "*.test",
    "*.svc.cluster.local",
    "db.svc.cluster.local",
    "*.a.test (depth 1)",
    "x*.a.test",
    "*y.a.test",
    "y.*.a.test",
    "*.x*.a.test",
    "@pypi",
    "pypi.org",
];
const RANGES: [(&str, u16, u16); 10] = [
    ("tcp", 443, 443),
    ("tcp", 443, 443),
    ("tcp", 80, 80),
    ("tcp", 80, 443),
    ("tcp", 444, 8000),
    ("tcp", 853, 853),
    ("tcp", 1, 65535),
    ("udp", 1, 443),
    ("udp", 443, 443),
    ("sctp", 443, 65535),
];
const SELECTORS: [&str; 7] =
    ["/", "/app=db", "sandbox/app=db", "data/", "data/app=db", "data/app=db,role=main", "inference/app=vllm"];

pub const NAMES: [&str; 22] = [
    "xy.a.test",
    "xq.a.test",
    "qy.a.test",
    "y.q.a.test",
    "y.xq.a.test",
    "q.q.a.test",
    "pypi.org",
    "files.pythonhosted.org",
    "test",
    "a.test",
    "x.a.test",
    "q.a.test",
    "y.x.a.test",
    "q.x.a.test",
    "q.y.x.a.test",
    "b.test",
    "q.b.test",
    "xa.test",
    "other.example",
    "db.svc.cluster.local",
    "q.svc.cluster.local",
    "q.cluster.local",
];

pub const PORTS: [Port; 17] = [
    ("icmp", 0),
    ("tcp", 1),
    ("tcp", 53),
    ("tcp", 80),
    ("tcp", 442),
    ("tcp", 443),
    ("tcp", 444),
    ("tcp", 853),
    ("tcp", 4318),
    ("tcp", 8000),
    ("tcp", 15381),
    ("tcp", 65535),
    ("udp", 1),
    ("udp", 443),
    ("udp", 853),
    ("udp", 5353),
    ("sctp", 443),
];

pub fn addresses() -> Vec<IpAddr> {
    ADDRESSES.split_whitespace().map(|address| address.parse().unwrap()).collect()
}

/// Returns every combination of a probe address and a probe port.
pub fn endpoints() -> Vec<(IpAddr, Port)> {
    addresses().into_iter().flat_map(|address| PORTS.map(|port| (address, port))).collect()
}

pub fn pods() -> Vec<Pod> {
    let pods = "sandbox/ sandbox/app=db data/app=web data/app=db data/app=db,role=main other/app=db inference/app=vllm \
        monitoring/app=otel-collector kube-system/k8s-app=kube-dns kube-system/k8s-app=node-local-dns \
        openshift-dns/dns.operator.openshift.io/daemonset-dns=default";
    pods.split_whitespace().map(Pod::new).collect()
}

/// A SplitMix64 generator, so that a seed gives the same values on every machine and in every release.
pub struct Generator(u64);

impl Generator {
    pub fn new(seed: u64) -> Self {
        let offset: u64 = std::env::var("EGRESS_TEST_SEED").map_or(0, |text| text.parse().unwrap());
        Self(seed ^ offset.rotate_left(32))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// Picks nothing half of the time, and otherwise one or two choices.
    fn up_to_two<T: Clone>(&mut self, choices: &[T]) -> Vec<T> {
        let count = if choices.is_empty() { 0 } else { self.pick(&[0, 0, 1, 2]) };
        (0..count).map(|_| self.pick(choices)).collect()
    }

    pub fn rule(&mut self) -> Rule {
        let (allow, ports, networks) = (self.below(3) > 0, Ports(self.up_to_two(&RANGES)), Net::list(NETWORKS));
        match self.below(9) {
            0 => Rule { allow: true, subject: RuleTarget::Pods(Pod::new(self.pick(&SELECTORS))), ports },
            1..=4 => {
                let within = if allow && self.below(2) == 0 { self.up_to_two(&networks) } else { Vec::new() };
                let subject = RuleTarget::Name { pattern: self.pick(&PATTERNS).to_owned(), within };
                Rule { allow, subject, ports: if allow { ports } else { Ports::default() } }
            }
            _ => {
                let network = (ports.0.is_empty() || self.below(4) > 0).then(|| self.pick(&networks));
                let inside =
                    |hole: &Net| hole.prefix > 0 && network.is_none_or(|network| network.strictly_contains(*hole));
                let except = self.up_to_two(&networks.into_iter().filter(inside).collect::<Vec<_>>());
                Rule { allow, subject: RuleTarget::Addresses { network, except }, ports }
            }
        }
    }

    pub fn policy(&mut self, name: String) -> Policy {
        let (tier, default_allow) = self.pick(&[
            (None, None),
            (None, Some(false)),
            (None, Some(true)),
            (Some("isolated"), None),
            (Some("isolated"), Some(false)),
            (Some("restricted"), None),
            (Some("internet"), None),
            (Some("internet"), Some(false)),
        ]);
        let rules = (0..self.below(10)).map(|_| self.rule()).collect();
        Policy { name, tier, default_allow, wildcard_apex: self.below(4) > 0, audit: self.below(10) == 0, rules }
    }

    /// Returns policies that are named `p0`, `p1` and so on.
    pub fn policies(&mut self, count: usize) -> Vec<Policy> {
        (0..count).map(|index| self.policy(format!("p{index}"))).collect()
    }

    /// Returns the policy after one random edit, such as adding, removing or reordering rules.
    pub fn edited(&mut self, policy: &Policy) -> Policy {
        let (mut rules, other) = (policy.rules.clone(), self.policy(policy.name.clone()));
        let index = self.below(rules.len().max(1));
        match self.below(7) {
            0 => return Policy { rules, ..other },
            1 => return other,
            2 if !rules.is_empty() => drop(rules.remove(index)),
            3 if !rules.is_empty() => rules[index] = self.rule(),
            4 => rules.reverse(),
            _ => rules.insert(index, self.rule()),
        }
        Policy { rules, ..policy.clone() }
    }
}
