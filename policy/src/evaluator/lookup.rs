//! Whether a name resolves, and what its addresses then open.

use std::net::IpAddr;

use super::decision::{Basis, Decision, RuleId, Verdict};
use super::rules::Evaluator;
use crate::addresses::{PortSet, Region};
use crate::model::{Action, Rule};
use crate::names::DomainPattern;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lookup {
    pub decision: Decision,
    /// The allows that match before the first deny, in order.
    pub allows: Vec<RuleId>,
}

impl Evaluator {
    /// Decides a lookup. `name` is in lower case, with no final dot.
    pub fn lookup(&self, name: &str) -> Lookup {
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
            (None, None) => (self.default_verdict(), Basis::DefaultAction),
        };
        Lookup { decision: Decision { verdict, basis }, allows }
    }

    /// Whether any rule denies a name. If so, default allow is safe only behind the sidecar.
    pub fn denies_names(&self) -> bool {
        self.rules().any(|(_, rule)| rule.action == Action::Deny && rule.pattern().is_some())
    }

    /// The name allows that some name can collect: no earlier deny covers them whole.
    pub fn live_name_allows(&self) -> impl Iterator<Item = (RuleId, &Rule)> {
        self.rules().filter(|(id, rule)| {
            let live =
                |pattern: &DomainPattern| self.names.first_deny(&pattern.witness()).is_none_or(|deny| *id < deny);
            rule.action == Action::Allow && rule.pattern().is_some_and(live)
        })
    }

    /// The ports that open on `address` when it comes in the answer to a lookup.
    pub fn leased_ports(&self, lookup: &Lookup, address: IpAddr) -> PortSet {
        let admitting = lookup.allows.iter().filter(|id| self.name_addresses(**id).contains(address));
        let ports = PortSet::union_of(admitting.filter_map(|id| self.rule(*id)).map(|rule| &rule.ports));
        self.closed.ports_at(address).map(|closed| ports.subtract(closed)).unwrap_or(ports)
    }

    /// The ports on which inspection leaves `address` alone, because one of these allows has `inspect: false`.
    pub fn uninspected_ports(&self, allows: &[RuleId], address: IpAddr) -> PortSet {
        let admitting = allows.iter().filter(|id| self.name_addresses(**id).contains(address));
        let exempt = admitting.filter_map(|id| self.rule(*id)).filter(|rule| !rule.inspect);
        PortSet::union_of(exempt.map(|rule| &rule.ports))
    }

    /// All that some name allows could open, before denies.
    pub fn name_region(&self, allows: impl IntoIterator<Item = RuleId>) -> Region {
        Region::from_parts(allows.into_iter().filter_map(|id| Some((self.addresses(id), self.rule(id)?.ports.clone()))))
    }
}
