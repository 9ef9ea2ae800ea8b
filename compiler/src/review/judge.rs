//! The verdict on one destination, for `explain`, a policy's `tests` and `learn`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use egress_policy::{AddressSet, Basis, Decision, Destination, Evaluator, Host, Lookup, Port, PortSet, Region};
use egress_policy::{RuleId, Target, Verdict};

use crate::service_name::ServiceName;

/// A documentation address, which reads as the example that it is.
pub const EXAMPLE: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const EXAMPLE_IPV6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));
/// Stands for a Service where the profile gives no range.
const SERVICE: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 96, 0, 1));

pub struct Judgement {
    pub decision: Decision,
    /// For a name.
    pub lookup: Option<Lookup>,
    /// The address that the decision is about, unless a lookup or a pod rule settled it.
    pub address: Option<IpAddr>,
}

pub struct Judge<'a> {
    pub evaluator: &'a Evaluator,
    /// A public address that no rule singles out, if there is one.
    ordinary: IpAddr,
}

fn first(addresses: &AddressSet) -> Option<IpAddr> {
    addresses.ranges().first().map(|range| range.0)
}

impl<'a> Judge<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let named = evaluator.rules().flat_map(|(_, rule)| match &rule.target {
            Target::Addresses { network, except } => network.iter().chain(except).collect(),
            _ => Vec::new(),
        });
        let facts = &evaluator.compiled().facts;
        let named = facts.matched_by(named.filter(|network| network.prefix_len() > 0));
        let rest = evaluator.public().subtract(&named);
        let example = Some(facts.reached_at(EXAMPLE)).filter(|it| facts.ip_families.contains(*it));
        let example = example.unwrap_or(EXAMPLE_IPV6);
        let other = first(&rest).filter(|address| address.is_ipv4() == example.is_ipv4() && !rest.contains(example));
        let ordinary = other.unwrap_or(example);
        Self { evaluator, ordinary }
    }

    /// Where a public name is taken to point.
    pub fn ordinary(&self) -> IpAddr {
        self.ordinary
    }

    /// `address` is what a name resolves to, or a pod's. Without it, a likely one is assumed.
    pub fn judge(&self, to: &Destination, address: Option<IpAddr>) -> Judgement {
        let evaluator = self.evaluator;
        match &to.host {
            Host::Address(address) => {
                Judgement { decision: evaluator.connect(*address, to.port, &[]), lookup: None, address: Some(*address) }
            }
            Host::Name(name) => match self.service(to, address) {
                Some(service) => self.judge_service(&service, to.port, address),
                None => self.judge_name(name.as_str(), evaluator.lookup(name.as_str()), to.port, address),
            },
            Host::Pod { namespace, labels } => {
                let compiled = evaluator.compiled();
                let own = compiled.namespace().unwrap_or("default");
                let by_labels = evaluator.connect_pod(own, namespace, labels, to.port);
                let address = address.or_else(|| compiled.facts.pod_cidrs.first().map(|range| range.addr()));
                let by_address = address.map(|address| evaluator.connect(address, to.port, &[]));
                match by_address.filter(|decision| decision.verdict.passes() && !by_labels.verdict.passes()) {
                    Some(decision) => Judgement { decision, lookup: None, address },
                    None => Judgement { decision: by_labels, lookup: None, address: None },
                }
            }
        }
    }

    /// The Service that a destination is taken to name. With a public address it is an outside name, or an alias for one.
    pub fn service(&self, to: &Destination, address: Option<IpAddr>) -> Option<ServiceName> {
        let Host::Name(name) = &to.host else { return None };
        let is_full = self.evaluator.compiled().facts.is_cluster_name(name.as_str());
        let service = ServiceName::of(name.as_str(), self.evaluator)?;
        let is_elsewhere = address.is_some_and(|address| self.evaluator.public().contains(address));
        // A full name that no pod rule explains is judged like any other, since a `within` may open it.
        (!is_elsewhere && (!is_full || service.pod_rule(self.evaluator, to.port).is_some())).then_some(service)
    }

    fn judge_service(&self, service: &ServiceName, port: Port, address: Option<IpAddr>) -> Judgement {
        let lookup = self.evaluator.lookup(&service.full);
        if let Some(id) = service.pod_rule(self.evaluator, port) {
            let decision = Decision { verdict: Verdict::Allowed, basis: Basis::Rule(id) };
            return Judgement { decision, lookup: Some(lookup), address };
        }
        self.judge_name(&service.full, lookup, port, address)
    }

    fn judge_name(&self, name: &str, lookup: Lookup, port: Port, address: Option<IpAddr>) -> Judgement {
        if !lookup.decision.verdict.passes() {
            return Judgement { decision: lookup.decision, lookup: Some(lookup), address: None };
        }
        let address = address.unwrap_or_else(|| self.assume(name, &lookup, port));
        let mut decision = self.evaluator.connect(address, port, &lookup.allows);
        if decision.verdict.passes() && lookup.decision.verdict == Verdict::WouldBlock {
            decision = lookup.decision;
        }
        Judgement { decision, lookup: Some(lookup), address: Some(address) }
    }

    /// Whether a judgement rests on a pod rule that is only taken to name the pods behind a Service.
    pub fn rests_on_service(&self, to: &Destination, judgement: &Judgement) -> bool {
        let Basis::Rule(id) = judgement.decision.basis else { return false };
        matches!(to.host, Host::Name(_)) && self.evaluator.rule(id).is_some_and(|rule| rule.pods().is_some())
    }

    /// Where a name points: where one of its allows expects it, and of those places an open one.
    fn assume(&self, name: &str, lookup: &Lookup, port: Port) -> IpAddr {
        let evaluator = self.evaluator;
        let facts = &evaluator.compiled().facts;
        let service = facts.service_cidrs.first().map_or(SERVICE, |range| range.addr());
        let usual = if facts.is_cluster_name(name) { service } else { self.ordinary };
        let expected = |id: &RuleId| match &evaluator.rule(*id)?.target {
            Target::Name { within, .. } if !within.is_empty() => {
                let inside = evaluator.addresses(*id);
                let open = Region::new(&inside, &PortSet::single(port)).subtract(evaluator.closed());
                first(&open.addresses()).or(first(&inside))
            }
            _ => Some(usual),
        };
        let mut places: Vec<IpAddr> = lookup.allows.iter().filter_map(expected).collect();
        places.dedup();
        let open = places.iter().find(|address| evaluator.connect(**address, port, &lookup.allows).verdict.passes());
        open.or(places.first()).copied().unwrap_or(usual)
    }

    /// What a judgement of a destination rests on, in words.
    pub fn reason(&self, to: &Destination, judgement: &Judgement) -> String {
        let compiled = self.evaluator.compiled();
        match judgement.decision.basis {
            Basis::Rule(id) => match self.evaluator.rule(id) {
                Some(rule) if self.evaluator.is_tier_rule(id) => format!("{rule} (tier {})", compiled.tier.name),
                Some(rule) => format!("{rule} ({})", rule.location),
                None => String::new(),
            },
            Basis::DefaultAction => {
                let own = compiled.policy.default_action.as_ref().map(|action| action.location.to_string());
                let origin = own.unwrap_or_else(|| format!("tier {}", compiled.tier.name));
                format!("no rule matches, and the default is {} ({origin})", compiled.default_action().as_str())
            }
            Basis::Loopback => "loopback is always allowed".to_owned(),
            Basis::Protected if matches!(to.host, Host::Pod { .. }) => "no pod rule names it on this port".to_owned(),
            Basis::Protected => {
                let by_profile = judgement.address.and_then(|address| compiled.facts.closed_by_profile(address));
                by_profile.unwrap_or("the address is protected, and no rule opens it").to_owned()
            }
            Basis::ClusterDns => "every tier may reach the cluster's DNS".to_owned(),
            Basis::ClusterName => "cluster names resolve when a policy names pods".to_owned(),
            Basis::LeftToCni => "the sidecar leaves pods and Services to the NetworkPolicy".to_owned(),
            Basis::EncryptedDns => "port 853 is closed unless an address rule lists it".to_owned(),
        }
    }
}
