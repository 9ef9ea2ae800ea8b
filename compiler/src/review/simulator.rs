//! Simulates the DNS lookup and the connection for one destination, without any network access.
//!
//! `explain`, `check`, `learn`, `why` and `verify` use it. Where an IP address is unknown, it assumes a plausible one.

use std::net::{IpAddr, Ipv4Addr};

use egress_policy::{AddressSet, Basis, Decision, Destination, Evaluator, Host, Layout, Lookup, Port, PortSet, Region};
use egress_policy::{RuleId, Target, Verdict};

use super::claim::ClaimedPolicy;
use crate::compile::assumed_address::assumed_public_address;
use crate::compile::service_name::ServiceName;

/// The address that is assumed for a Service if the profile has no Service range.
const EXAMPLE_SERVICE_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 96, 0, 1));

/// The result of simulating one connection.
pub struct Simulation {
    pub decision: Decision,
    /// The DNS lookup, if the destination is a domain name.
    pub lookup: Option<Lookup>,
    /// The IP address that the decision applies to. `None` if the lookup or a pod rule decided without one.
    pub address: Option<IpAddr>,
}

pub struct Simulator<'a> {
    pub evaluator: &'a Evaluator,
    /// The pool and the claim that `evaluator` combines, if it is for a claimed pod.
    pub claimed: Option<&'a ClaimedPolicy>,
    /// A public IP address that no IP rule mentions, if there is one.
    assumed_public_address: IpAddr,
}

fn first(addresses: &AddressSet) -> Option<IpAddr> {
    addresses.ranges().first().map(|range| range.0)
}

impl<'a> Simulator<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        Self { evaluator, claimed: None, assumed_public_address: assumed_public_address(evaluator) }
    }

    /// Simulates a pod of `policy` that may have a claim.
    pub fn with_claim(policy: &'a Evaluator, claimed: Option<&'a ClaimedPolicy>) -> Self {
        Self { claimed, ..Self::new(claimed.map_or(policy, |claimed| &claimed.evaluator)) }
    }

    /// Returns the policy that the NetworkPolicies and the gateway are made from, which no claim changes.
    pub fn deployed_policy(&self) -> &'a Evaluator {
        self.evaluator.unclaimed()
    }

    /// Returns the IP address that a public domain is assumed to resolve to.
    pub fn assumed_public_address(&self) -> IpAddr {
        self.assumed_public_address
    }

    /// Simulates a connection. `address` is the IP address that the domain resolves to, or that the pod has. If it is
    /// `None`, a plausible one is assumed.
    pub fn simulate(&self, to: &Destination, address: Option<IpAddr>) -> Simulation {
        let evaluator = self.evaluator;
        match &to.host {
            Host::Address(address) => Simulation {
                decision: evaluator.connect(*address, to.port, &[]),
                lookup: None,
                address: Some(*address),
            },
            Host::Name(name) => match self.service(to, address) {
                Some(service) => self.simulate_service(&service, to.port, address),
                None => self.simulate_domain(name.as_str(), evaluator.lookup(name.as_str()), to.port, address),
            },
            Host::Pod { namespace, labels } => {
                let compiled = evaluator.compiled();
                let own = compiled.namespace().unwrap_or("default");
                let by_labels = evaluator.connect_pod(own, namespace, labels, to.port);
                let address = address.or_else(|| compiled.facts.pod_cidrs.first().map(|range| range.addr()));
                let by_address = address.map(|address| evaluator.connect(address, to.port, &[]));
                let overrides_labels = |decision: &Decision| match by_labels.verdict.passes() {
                    true => compiled.layout() == Layout::Sidecar && self.is_guardrail(decision),
                    false => decision.verdict.passes(),
                };
                match by_address.filter(overrides_labels) {
                    Some(decision) => Simulation { decision, lookup: None, address },
                    None => Simulation { decision: by_labels, lookup: None, address: None },
                }
            }
        }
    }

    /// Returns whether an entry of the profile's `guardrails.deny` made a decision.
    pub fn is_guardrail(&self, decision: &Decision) -> bool {
        matches!(decision.basis, Basis::Rule(id) if self.evaluator.is_guardrail(id))
    }

    /// Returns the Service that a destination probably refers to. A name that resolves to a public address is an
    /// external domain or an ExternalName Service, and gives `None`.
    pub fn service(&self, to: &Destination, address: Option<IpAddr>) -> Option<ServiceName> {
        let Host::Name(name) = &to.host else { return None };
        let is_fully_qualified = self.evaluator.compiled().facts.is_cluster_name(name.as_str());
        let service = ServiceName::of(name.as_str(), self.evaluator)?;
        let is_public = address.is_some_and(|address| self.evaluator.public().contains(address));
        // A fully qualified name that no pod rule matches is evaluated like any other domain, because a rule with
        // `within` may allow it.
        (!is_public && (!is_fully_qualified || service.pod_rule(self.evaluator, to.port).is_some())).then_some(service)
    }

    fn simulate_service(&self, service: &ServiceName, port: Port, address: Option<IpAddr>) -> Simulation {
        let lookup = self.evaluator.lookup(&service.fqdn);
        if let Some(id) = service.pod_rule(self.evaluator, port) {
            let decision = Decision { verdict: Verdict::Allowed, basis: Basis::Rule(id) };
            return Simulation { decision, lookup: Some(lookup), address };
        }
        self.simulate_domain(&service.fqdn, lookup, port, address)
    }

    fn simulate_domain(&self, name: &str, lookup: Lookup, port: Port, address: Option<IpAddr>) -> Simulation {
        if !lookup.decision.verdict.passes() {
            return Simulation { decision: lookup.decision, lookup: Some(lookup), address: None };
        }
        let address = address.unwrap_or_else(|| self.assume_address(name, &lookup, port));
        let mut decision = self.evaluator.connect(address, port, &lookup.allows);
        if decision.verdict.passes() && lookup.decision.verdict == Verdict::WouldBlock {
            decision = lookup.decision;
        }
        Simulation { decision, lookup: Some(lookup), address: Some(address) }
    }

    /// Whether the decision comes from a pod rule that is only assumed to select the pods behind a Service.
    pub fn assumes_service_pods(&self, to: &Destination, simulation: &Simulation) -> bool {
        let Basis::Rule(id) = simulation.decision.basis else { return false };
        matches!(to.host, Host::Name(_)) && self.evaluator.rule(id).is_some_and(|rule| rule.pods().is_some())
    }

    /// Picks an IP address for a domain: one that a matching allow rule expects, and preferably one that is not
    /// blocked.
    fn assume_address(&self, name: &str, lookup: &Lookup, port: Port) -> IpAddr {
        let evaluator = self.evaluator;
        let facts = &evaluator.compiled().facts;
        let service = facts.service_cidrs.first().map_or(EXAMPLE_SERVICE_ADDRESS, |range| range.addr());
        let default_address = if facts.is_cluster_name(name) { service } else { self.assumed_public_address };
        let expected = |id: &RuleId| match &evaluator.rule(*id)?.target {
            Target::Name { within, .. } if !within.is_empty() => {
                let inside = evaluator.addresses(*id);
                let open = Region::new(&inside, &PortSet::single(port)).subtract(evaluator.closed());
                first(&open.addresses()).or(first(&inside))
            }
            _ => Some(default_address),
        };
        let mut candidates: Vec<IpAddr> = lookup.allows.iter().filter_map(expected).collect();
        candidates.dedup();
        let open =
            candidates.iter().find(|address| evaluator.connect(**address, port, &lookup.allows).verdict.passes());
        let of_pool =
            || evaluator.pool().map(|pool| Simulator::new(pool).assume_address(name, &pool.lookup(name), port));
        open.copied().or_else(of_pool).or(candidates.first().copied()).unwrap_or(default_address)
    }

    /// Describes in words what decided a simulation.
    pub fn reason(&self, to: &Destination, simulation: &Simulation) -> String {
        let compiled = self.evaluator.compiled();
        match simulation.decision.basis {
            Basis::Rule(id) => match self.evaluator.rule(id) {
                Some(rule) if self.evaluator.is_tier_rule(id) => format!("{rule} (tier {})", compiled.tier.name),
                Some(rule) if self.evaluator.is_guardrail(id) => format!("{rule} (guardrail, {})", rule.location),
                Some(rule) => format!("{rule} ({})", rule.location),
                None => String::new(),
            },
            Basis::DefaultAction => {
                let own = compiled.policy.default_action.as_ref().map(|action| action.location.to_string());
                let origin = own.unwrap_or_else(|| format!("tier {}", compiled.tier.name));
                format!("no rule matches, and the default is {} ({origin})", compiled.default_action().as_str())
            }
            Basis::Loopback => "loopback is always allowed".to_owned(),
            Basis::Protected if matches!(to.host, Host::Pod { .. }) => {
                "no pod rule selects the pod on this port".to_owned()
            }
            Basis::Protected => {
                let by_profile = simulation.address.and_then(|address| compiled.facts.closed_by_profile(address));
                by_profile.unwrap_or("the IP address is in a protected range, and no rule allows it").to_owned()
            }
            Basis::ClusterDns => "every tier allows the cluster's DNS".to_owned(),
            Basis::ClusterName => "names in the cluster domain resolve if the policy has pod rules".to_owned(),
            Basis::LeftToCni => "the sidecar delegates connections to pods and Services to the CNI".to_owned(),
            Basis::EncryptedDns => "port 853 (DNS over TLS) is blocked unless an IP rule lists it".to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::review::test_policies::with_rules;

    fn assumed_address(rules: &str, to: &str) -> Option<String> {
        let policy = with_rules(rules);
        Simulator::new(&policy).simulate(&to.parse().unwrap(), None).address.map(|address| address.to_string())
    }

    #[test]
    fn a_domain_is_assumed_to_resolve_to_an_address_that_no_ip_rule_mentions() {
        let allow = "{action: allow, target: a.test}";
        assert_eq!(assumed_address(allow, "a.test").unwrap(), "192.0.2.1");
        let with_deny = format!("{allow}, {{action: deny, target: 192.0.2.0/24}}");
        assert_eq!(assumed_address(&with_deny, "a.test").unwrap(), "1.0.0.0");
    }

    #[test]
    fn a_domain_with_within_is_assumed_to_resolve_to_its_first_address_that_is_not_denied() {
        let rules = "{action: allow, target: db.test, within: [10.20.0.0/16]}, {action: deny, target: 10.20.0.0/24}";
        assert_eq!(assumed_address(rules, "db.test:5432").unwrap(), "10.20.1.0");
    }

    #[test]
    fn a_blocked_lookup_has_no_address() {
        assert_eq!(assumed_address("{action: allow, target: a.test}", "b.test"), None);
    }
}
