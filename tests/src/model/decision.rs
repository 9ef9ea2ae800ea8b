//! Decides what a policy allows, step by step as the manual describes it.

use std::net::IpAddr;

use super::{Cluster, Net, Pod, Policy, Port, Rule, RuleTarget, names};

/// The canary port of a gateway, which its client pods must not be able to reach.
pub const CANARY: Port = ("tcp", 15381);

/// The reference model of one policy in one cluster.
pub struct Model<'a> {
    cluster: &'a Cluster,
    policy: &'a Policy,
    rules: Vec<&'a Rule>,
    default_allow: bool,
}

/// The result of a DNS lookup. The default value stands for a connection that no lookup preceded.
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
        let rules = cluster.guardrails.iter().chain(&policy.rules).chain(tier_rules).collect();
        Self { cluster, policy, rules, default_allow: policy.default_allow.unwrap_or(tier == "internet") }
    }

    pub fn lookup(&self, name: &str) -> Resolution<'a> {
        let mut allows = Vec::new();
        for rule in &self.rules {
            let RuleTarget::Name { pattern, .. } = &rule.subject else { continue };
            let is_guardrail = self.cluster.guardrails.iter().any(|guardrail| std::ptr::eq(guardrail, *rule));
            let matches = names::matches(pattern, name, self.policy.wildcard_apex || is_guardrail);
            if matches && !rule.allow {
                return Resolution { resolves: !allows.is_empty(), allows };
            }
            allows.extend(matches.then_some(*rule));
        }
        let service = self.has_pod_rules() && name.ends_with(".cluster.local");
        Resolution { resolves: !allows.is_empty() || service || self.default_allow || self.policy.audit, allows }
    }

    pub(super) fn has_pod_rules(&self) -> bool {
        self.rules.iter().any(|rule| matches!(rule.subject, RuleTarget::Pods(_)))
    }

    pub fn denies_names(&self) -> bool {
        self.rules.iter().any(|rule| !rule.allow && matches!(rule.subject, RuleTarget::Name { .. }))
    }

    /// Returns the address that rules are evaluated against, which for a NAT64 address is its IPv4 address.
    fn translate_nat64(&self, address: IpAddr) -> IpAddr {
        self.cluster.without_nat64(Net::new(&address.to_string())).first
    }

    pub fn is_public(&self, address: IpAddr) -> bool {
        let address = self.translate_nat64(address);
        !self.cluster.protected.iter().any(|range| range.contains(address))
    }

    /// Returns whether a rule for `network` allows an address. It does not allow the protected ranges strictly inside
    /// it.
    fn opens(&self, network: Net, address: IpAddr) -> bool {
        let (network, address) = (self.cluster.without_nat64(network), self.translate_nat64(address));
        network.contains(address)
            && !self.cluster.protected.iter().any(|range| network.strictly_contains(*range) && range.contains(address))
    }

    fn address_rules(&self, allow: bool, address: IpAddr, port: Port) -> impl Iterator<Item = &&'a Rule> {
        let address = self.translate_nat64(address);
        self.rules.iter().filter(move |rule| match &rule.subject {
            RuleTarget::Addresses { network, except } if rule.allow == allow && rule.ports.matches(port) => {
                let network = self.cluster.without_nat64(network.unwrap_or(Net { first: address, prefix: 0 }));
                let inside = if allow { self.opens(network, address) } else { network.contains(address) };
                inside && !except.iter().any(|hole| self.cluster.without_nat64(*hole).contains(address))
            }
            _ => false,
        })
    }

    /// Returns the domain rules of a lookup that allow this address and port, before IP denies are applied.
    pub(super) fn domain_rules_allowing(&self, address: IpAddr, port: Port, lookup: &Resolution<'a>) -> Vec<&'a Rule> {
        let allows = |rule: &&Rule| match &rule.subject {
            _ if !rule.effective_ports().matches(port) => false,
            RuleTarget::Name { within, .. } if !within.is_empty() => {
                within.iter().any(|range| self.opens(*range, address))
            }
            _ => self.is_public(address),
        };
        lookup.allows.iter().copied().filter(allows).collect()
    }

    /// Returns whether an IP rule or `defaultAction: allow` allows a connection, so that it needs no DNS lookup.
    pub(super) fn is_open_to_all(&self, address: IpAddr, port: Port) -> bool {
        self.decide(address, port, &Resolution::default(), self.default_allow)
    }

    fn decide(&self, address: IpAddr, port: Port, lookup: &Resolution<'a>, default_allow: bool) -> bool {
        if address.is_loopback() {
            return true;
        }
        if !self.cluster.has_family_of(address) {
            return false;
        }
        if matches!(port, ("tcp" | "udp", 53))
            && self.cluster.resolvers.iter().any(|resolver| resolver.contains(address))
        {
            return true;
        }
        if self.address_rules(false, address, port).next().is_some() {
            return false;
        }
        !self.domain_rules_allowing(address, port, lookup).is_empty()
            || self.address_rules(true, address, port).next().is_some()
            || (default_allow && self.is_public(address))
    }

    /// Returns whether a pod with the sidecar may connect to an address that this lookup returned.
    pub fn connects(&self, address: IpAddr, port: Port, lookup: &Resolution<'a>) -> bool {
        let encrypted_dns = matches!(port, ("tcp" | "udp", 853)) && !address.is_loopback();
        if encrypted_dns && !self.address_rules(true, address, port).any(|rule| rule.ports.lists(port)) {
            return false;
        }
        self.decide(address, port, lookup, self.default_allow || self.policy.audit)
    }

    /// Does the same as [`Self::connects`] for a claim, which leaves port 853 to its pool, and also the addresses of a
    /// domain rule without `within`.
    pub(super) fn connects_as_claim(&self, address: IpAddr, port: Port, lookup: &Resolution<'a>) -> bool {
        let is_for_any_address = |rule: &&Rule| {
            matches!(&rule.subject, RuleTarget::Name { within, .. } if within.is_empty())
                && rule.effective_ports().matches(port)
        };
        self.decide(address, port, lookup, self.default_allow)
            || (lookup.allows.iter().any(is_for_any_address)
                && self.address_rules(false, address, port).next().is_none())
    }

    /// Returns whether a pod without the sidecar may connect. IP rules apply, and so does `defaultAction: allow` unless
    /// a domain is denied.
    pub fn connects_without_sidecar(&self, address: IpAddr, port: Port) -> bool {
        self.decide(address, port, &Resolution::default(), self.default_allow && !self.denies_names())
    }

    /// Returns whether a client pod may connect directly, not through its gateway. With a gateway address, the gateway
    /// is its only resolver.
    pub fn connects_without_gateway(&self, address: IpAddr, port: Port, has_address: bool) -> bool {
        let is_lookup = matches!(port, ("tcp" | "udp", 53));
        let is_listed = self.address_rules(true, address, port).any(|rule| rule.ports.lists(port));
        let is_canary = port == CANARY && (self.cluster.may_be_pod(address) || !is_listed);
        self.connects_without_sidecar(address, port)
            && !is_canary
            && self.connects(address, port, &Resolution::default())
            && !(has_address && is_lookup)
    }

    /// Returns the TCP ports that a gateway with a gateway address should listen on, if their number were not limited.
    pub fn gateway_ports(&self) -> Vec<u16> {
        let is_live = |rule: &Rule| match &rule.subject {
            RuleTarget::Name { pattern, .. } => {
                let mut allows = names::examples(pattern).into_iter().flat_map(|name| self.lookup(&name).allows);
                allows.any(|allow| std::ptr::eq(allow, rule))
            }
            _ => false,
        };
        let mut ports = Vec::new();
        if self.default_allow || self.policy.audit {
            ports.extend([80, 443]);
        }
        for rule in self.rules.iter().filter(|rule| is_live(rule)) {
            let listed = rule.effective_ports().0;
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

    /// Returns whether a pod rule of the policy or its tier allows this pod and port, or the pod is a DNS resolver.
    pub fn allows_pod(&self, pod: &Pod, port: Port) -> bool {
        let selects = |rule: &&Rule| matches!(&rule.subject, RuleTarget::Pods(pods) if pods.selects(pod) && rule.ports.matches(port));
        let answers = |(pods, number): &(Pod, u16)| pods.selects(pod) && port.0 != "sctp" && port.1 == *number;
        self.cluster.dns_pods.iter().any(answers) || self.rules.iter().any(selects)
    }
}
