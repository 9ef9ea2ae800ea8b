//! Decides whether a DNS lookup is allowed, and which ports its answer then opens.

use std::net::IpAddr;

use super::decision::{Basis, Decision, RuleId, Verdict};
use super::rules::Evaluator;
use crate::addresses::{PortSet, Region};
use crate::model::{Action, Rule};
use crate::names::DomainPattern;

/// The result of evaluating a DNS lookup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lookup {
    pub decision: Decision,
    /// The allow rules that match the name and come before the first matching deny rule, in order.
    pub allows: Vec<RuleId>,
}

impl Evaluator {
    /// Decides a DNS lookup. `name` must be in lower case, with no final dot.
    pub fn lookup(&self, name: &str) -> Lookup {
        let mut lookup = self.own_lookup(name);
        if let Some(pool) = self.pool() {
            let of_pool = pool.lookup(name);
            lookup.decision = self.stricter(lookup.decision, of_pool.decision);
            lookup.allows.extend(of_pool.allows.into_iter().map(|id| self.of_pool(id)));
            if !lookup.decision.verdict.passes() {
                lookup.allows.clear();
            }
        }
        lookup
    }

    pub(super) fn own_lookup(&self, name: &str) -> Lookup {
        let (mut allows, mut deny) = (Vec::new(), None);
        for matches in self.names.matches(name) {
            allows.extend(&matches.allows);
            deny = deny.into_iter().chain(matches.first_deny).min();
        }
        allows.retain(|allow| deny.is_none_or(|deny| *allow < deny));
        allows.sort_unstable();
        let (verdict, basis) = match (allows.first(), deny) {
            (Some(allow), _) => (Verdict::Allowed, Basis::Rule(*allow)),
            (None, Some(deny)) => (Verdict::Blocked, Basis::Rule(deny)),
            (None, None) if !self.pod_rules.is_empty() && self.compiled.facts.is_cluster_name(name) => {
                (Verdict::Allowed, Basis::ClusterName)
            }
            (None, None) => (self.own_default_verdict(), Basis::DefaultAction),
        };
        Lookup { decision: Decision { verdict, basis }, allows }
    }

    /// Returns whether any rule denies a domain. If so, `defaultAction: allow` is safe only for pods with the sidecar.
    pub fn denies_names(&self) -> bool {
        self.rules().any(|(_, rule)| rule.action == Action::Deny && rule.pattern().is_some())
    }

    /// Returns the domain allow rules that can take effect, because no earlier deny rule covers their whole pattern.
    pub fn live_name_allows(&self) -> impl Iterator<Item = (RuleId, &Rule)> {
        self.rules().filter(|(id, rule)| {
            let live =
                |pattern: &DomainPattern| self.names.first_deny(&pattern.witness()).is_none_or(|deny| *id < deny);
            rule.action == Action::Allow && rule.pattern().is_some_and(live)
        })
    }

    /// Returns the ports that a lease opens for `address` when the answer to `lookup` contains that address.
    pub fn leased_ports(&self, lookup: &Lookup, address: IpAddr) -> PortSet {
        let Some(pool) = self.pool() else { return self.own_leased_ports(&lookup.allows, address) };
        // One of the two may allow by the domain what the other allows by the address.
        let (of_claim, of_pool) = self.split(&lookup.allows);
        let (by_claim, by_pool) = (self.own_leased_ports(&of_claim, address), pool.own_leased_ports(&of_pool, address));
        let claim_passes = by_claim.union(&self.ports_without_lookup(address));
        let pool_passes = by_pool.union(&pool.ports_without_lookup(address));
        by_claim.union(&by_pool).intersect(&claim_passes).intersect(&pool_passes)
    }

    /// Returns the ports of `address` that this evaluator's own IP rules and default action let through.
    fn ports_without_lookup(&self, address: IpAddr) -> PortSet {
        let ports = match self.own_default_verdict().passes() && self.public.contains(address) {
            true => PortSet::all(),
            false => self.allowed.ports_at(address).cloned().unwrap_or_default(),
        };
        self.without_closed(ports, address)
    }

    fn without_closed(&self, ports: PortSet, address: IpAddr) -> PortSet {
        self.closed.ports_at(address).map(|closed| ports.subtract(closed)).unwrap_or(ports)
    }

    fn own_leased_ports(&self, allows: &[RuleId], address: IpAddr) -> PortSet {
        let for_address = allows.iter().filter(|id| self.name_addresses(**id).contains(address));
        let ports = PortSet::union_of(for_address.filter_map(|id| self.rule(*id)).map(|rule| &rule.ports));
        self.without_closed(ports, address)
    }

    /// Returns the ports of `address` that are exempt from inspection, because one of `allows` has `inspect: false`.
    pub fn uninspected_ports(&self, allows: &[RuleId], address: IpAddr) -> PortSet {
        let for_address = allows.iter().filter(|id| self.name_addresses(**id).contains(address));
        let exempt = for_address.filter_map(|id| self.rule(*id)).filter(|rule| !rule.inspect);
        PortSet::union_of(exempt.map(|rule| &rule.ports))
    }

    /// Returns every address and port that these domain rules could allow, before denies are applied.
    pub fn name_region(&self, allows: impl IntoIterator<Item = RuleId>) -> Region {
        Region::from_parts(allows.into_iter().filter_map(|id| Some((self.addresses(id), self.rule(id)?.ports.clone()))))
    }
}
