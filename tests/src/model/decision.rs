//! What a policy allows, step by step as the manual states it.

use std::net::IpAddr;

use super::{Cluster, Net, Pod, Policy, Port, Rule, Subject, names};

/// The port of a gateway that its clients must not reach.
pub const CANARY: Port = ("tcp", 15381);

pub struct Model<'a> {
    cluster: &'a Cluster,
    policy: &'a Policy,
    rules: Vec<&'a Rule>,
    default_allow: bool,
}

/// The end of a lookup. The default is that of no lookup at all.
#[derive(Clone, Debug, Default)]
pub struct Resolution<'a> {
    pub resolves: bool,
    allows: Vec<&'a Rule>,
}

impl<'a> Model<'a> {
    pub fn new(cluster: &'a Cluster, policy: &'a Policy) -> Self {
        let tier = policy.tier.unwrap_or(if policy.default_allow == Some(true) { "internet" } else { "restricted" });
        let tier_rules: &[Rule] = match tier {
            "restricted" => &cluster.restricted,
            "internet" => &cluster.internet,
            _ => &[],
        };
        let rules = policy.rules.iter().chain(tier_rules).collect();
        Self { cluster, policy, rules, default_allow: policy.default_allow.unwrap_or(tier == "internet") }
    }

    pub fn lookup(&self, name: &str) -> Resolution<'a> {
        let mut allows = Vec::new();
        for rule in &self.rules {
            let Subject::Name { pattern, .. } = &rule.subject else { continue };
            let matches = names::matches(pattern, name, self.policy.wildcard_apex);
            if matches && !rule.allow {
                return Resolution { resolves: !allows.is_empty(), allows };
            }
            allows.extend(matches.then_some(*rule));
        }
        let names_pods = self.rules.iter().any(|rule| matches!(rule.subject, Subject::Pods(_)));
        let service = names_pods && name.ends_with(".cluster.local");
        Resolution { resolves: !allows.is_empty() || service || self.default_allow || self.policy.audit, allows }
    }

    pub fn denies_names(&self) -> bool {
        self.rules.iter().any(|rule| !rule.allow && matches!(rule.subject, Subject::Name { .. }))
    }

    /// The address that rules judge in place of this one.
    fn judged(&self, address: IpAddr) -> IpAddr {
        self.cluster.unwrap(Net::new(&address.to_string())).first
    }

    pub fn is_public(&self, address: IpAddr) -> bool {
        let address = self.judged(address);
        !self.cluster.protected.iter().any(|range| range.holds(address))
    }

    fn opens(&self, network: Net, address: IpAddr) -> bool {
        let (network, address) = (self.cluster.unwrap(network), self.judged(address));
        network.holds(address)
            && !self.cluster.protected.iter().any(|range| network.strictly_holds(*range) && range.holds(address))
    }

    fn address_rules(&self, allow: bool, address: IpAddr, port: Port) -> impl Iterator<Item = &&'a Rule> {
        let address = self.judged(address);
        self.rules.iter().filter(move |rule| match &rule.subject {
            Subject::Addresses { network, except } if rule.allow == allow && rule.ports.hold(port) => {
                let network = self.cluster.unwrap(network.unwrap_or(Net { first: address, prefix: 0 }));
                let inside = if allow { self.opens(network, address) } else { network.holds(address) };
                inside && !except.iter().any(|hole| self.cluster.unwrap(*hole).holds(address))
            }
            _ => false,
        })
    }

    fn decide(&self, address: IpAddr, port: Port, lookup: &Resolution, default_allow: bool) -> bool {
        if address.is_loopback() {
            return true;
        }
        if !self.cluster.carries(address) {
            return false;
        }
        if matches!(port, ("tcp" | "udp", 53)) && self.cluster.resolvers.iter().any(|it| it.holds(address)) {
            return true;
        }
        if self.address_rules(false, address, port).next().is_some() {
            return false;
        }
        let by_name = lookup.allows.iter().any(|rule| match &rule.subject {
            _ if !rule.ports_in_force().hold(port) => false,
            Subject::Name { within, .. } if !within.is_empty() => within.iter().any(|it| self.opens(*it, address)),
            _ => self.is_public(address),
        });
        by_name
            || self.address_rules(true, address, port).next().is_some()
            || (default_allow && self.is_public(address))
    }

    /// Whether a pod with the sidecar may connect to an address that came from this lookup.
    pub fn connects(&self, address: IpAddr, port: Port, lookup: &Resolution) -> bool {
        let encrypted_dns = matches!(port, ("tcp" | "udp", 853)) && !address.is_loopback();
        if encrypted_dns && !self.address_rules(true, address, port).any(|rule| rule.ports.lists(port)) {
            return false;
        }
        self.decide(address, port, lookup, self.default_allow || self.policy.audit)
    }

    /// Whether a pod without the sidecar may: by address rules, and by a default allow that no name deny narrows.
    pub fn connects_alone(&self, address: IpAddr, port: Port) -> bool {
        self.decide(address, port, &Resolution::default(), self.default_allow && !self.denies_names())
    }

    /// Whether a pod of the gateway layout may without its gateway. With an address, that is its only resolver.
    pub fn connects_beside_gateway(&self, address: IpAddr, port: Port, has_address: bool) -> bool {
        let is_lookup = matches!(port, ("tcp" | "udp", 53));
        let is_listed = self.address_rules(true, address, port).any(|rule| rule.ports.lists(port));
        let is_canary = port == CANARY && (self.cluster.may_be_pod(address) || !is_listed);
        self.connects_alone(address, port)
            && !is_canary
            && self.connects(address, port, &Resolution::default())
            && !(has_address && is_lookup)
    }

    /// The TCP ports that a gateway with an address should listen on, if there were no limit to their number.
    pub fn gateway_ports(&self) -> Vec<u16> {
        let is_live = |rule: &Rule| match &rule.subject {
            Subject::Name { pattern, .. } => {
                let mut allows = names::examples(pattern).into_iter().flat_map(|name| self.lookup(&name).allows);
                allows.any(|it| std::ptr::eq(it, rule))
            }
            _ => false,
        };
        let mut ports = Vec::new();
        if self.default_allow || self.policy.audit {
            ports.extend([80, 443]);
        }
        for rule in self.rules.iter().filter(|rule| is_live(rule)) {
            let listed = rule.ports_in_force().0;
            if listed.is_empty() {
                ports.extend([80, 443]);
            }
            ports.extend(listed.iter().filter(|range| range.0 == "tcp").flat_map(|range| range.1..=range.2));
        }
        ports.retain(|port| ![53, 3128, CANARY.1, 18080].contains(port));
        ports.sort_unstable();
        ports.dedup();
        ports
    }

    /// Whether a pod rule or the tier names this pod and port.
    pub fn names_pod(&self, pod: &Pod, port: Port) -> bool {
        let names =
            |rule: &&Rule| matches!(&rule.subject, Subject::Pods(pods) if pods.selects(pod) && rule.ports.hold(port));
        let answers = |(pods, number): &(Pod, u16)| pods.selects(pod) && port.0 != "sctp" && port.1 == *number;
        self.cluster.dns_pods.iter().any(answers) || self.rules.iter().any(names)
    }
}
