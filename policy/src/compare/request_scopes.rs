//! Partitions the connections to one domain by port and IP address, into classes whose requests both policies check
//! against the same rules.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;

use super::budget::WorkBudget;
use super::reach::loopback;
use crate::addresses::{AddressSet, EVERYWHERE, Point, Port, PortSet, Region};
use crate::evaluator::{Evaluator, Lookup, RuleId};
use crate::model::Target;

/// The cost of evaluating one connection, besides its rules, in rule visits.
const CONNECTION_COST: usize = 20;

/// What a policy does with a connection.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Handling {
    Blocked,
    PassedThrough,
    /// Each request is checked against these rules and credentials.
    Decrypted {
        rules: Vec<RuleId>,
        credentials: Vec<usize>,
    },
}

/// For one domain and port, the addresses at which the two policies handle a connection in each way.
pub type Scopes = BTreeMap<[Handling; 2], AddressSet>;

/// The `within` lists of a domain's rules, each with the index of its policy.
type WithinLists<'a> = BTreeSet<(usize, &'a [IpNet])>;

pub struct ScopeFinder<'a> {
    policies: [&'a Evaluator; 2],
    /// The ports at which the effect of IP rules can change.
    ip_rule_edges: BTreeSet<Port>,
    /// The classes of addresses for a port and the `within` lists of a domain, which most domains have in common.
    address_classes: HashMap<(Port, WithinLists<'a>), Vec<AddressSet>>,
    work: &'a WorkBudget,
}

/// Returns the first port of each range, and the first port after it.
fn edges(ports: &PortSet) -> impl Iterator<Item = Port> {
    ports.ranges().iter().flat_map(|(first, last)| [Some(*first), last.successor()]).flatten()
}

impl<'a> ScopeFinder<'a> {
    pub fn new(policies: [&'a Evaluator; 2], work: &'a WorkBudget) -> Self {
        let regions = policies.into_iter().flat_map(|policy| [policy.allowed(), policy.closed()]);
        let port_sets: BTreeSet<PortSet> = regions.flat_map(|region| region.by_ports().into_keys()).collect();
        let ip_rule_edges = port_sets.iter().flat_map(edges).collect();
        Self { policies, ip_rule_edges, address_classes: HashMap::new(), work }
    }

    /// Returns the scopes of a domain for one port of each class in `ports`, or `None` if the budget is exhausted.
    pub fn scopes(&mut self, name: &str, ports: &PortSet) -> Option<Vec<(Port, Scopes)>> {
        let lookups = self.policies.map(|policy| policy.lookup(name));
        let (mut listed, mut within, mut rule_count) = (edges(ports).collect::<BTreeSet<_>>(), BTreeMap::new(), 0);
        for (side, (policy, lookup)) in self.policies.into_iter().zip(&lookups).enumerate() {
            let allows = lookup.allows.iter().filter_map(|id| Some((*id, policy.rule(*id)?)));
            for (id, rule) in allows.chain(policy.request_rules(name)) {
                listed.extend(edges(&rule.ports));
                rule_count += 1;
                if let Target::Name { within: networks, .. } = &rule.target {
                    within.entry((side, networks.as_slice())).or_insert((policy, id));
                }
            }
            for (_, credential) in policy.credentials_for(name) {
                listed.extend(edges(&credential.ports));
                rule_count += 1;
            }
            listed.extend(edges(&policy.decrypted_ports(name)));
        }
        self.work.spend(rule_count + listed.len())?;
        let of_ip_rules = ports.ranges().iter().flat_map(|(first, last)| self.ip_rule_edges.range(first..=last));
        let all: BTreeSet<Port> =
            listed.iter().filter(|port| ports.contains(**port)).chain(of_ip_rules).copied().collect();

        let mut found: Vec<(Port, Scopes)> = Vec::new();
        for port in all {
            let key = (port, within.keys().copied().collect());
            if !self.address_classes.contains_key(&key) {
                let classes = self.split_addresses(port, within.values().map(|(policy, id)| policy.addresses(*id)))?;
                self.address_classes.insert(key.clone(), classes);
            }
            let mut scopes = Scopes::new();
            for class in self.address_classes.get(&key)? {
                self.work.spend(CONNECTION_COST + rule_count + class.ranges().len())?;
                let ([old, new], [before, after], address) = (self.policies, &lookups, class.ranges().first()?.0);
                let pair = [handling(old, name, before, address, port), handling(new, name, after, address, port)];
                if pair != [Handling::Blocked, Handling::Blocked] {
                    let addresses = scopes.entry(pair).or_default();
                    *addresses = addresses.union(class);
                }
            }
            if listed.contains(&port) || found.last().is_none_or(|(_, previous)| !previous.keys().eq(scopes.keys())) {
                found.push((port, scopes));
            }
        }
        Some(found)
    }

    /// Splits all addresses into classes that lie wholly inside or outside each set that can affect a connection.
    fn split_addresses(&self, port: Port, within: impl Iterator<Item = AddressSet>) -> Option<Vec<AddressSet>> {
        let everywhere = AddressSet::from_networks(&EVERYWHERE);
        let on_port = Region::new(&everywhere, &PortSet::single(port));
        let of_policies = self.policies.into_iter().flat_map(|policy| {
            let resolvers = AddressSet::from_ranges(policy.compiled().facts.dns_addresses().map(|one| (one, one)));
            let [allowed, closed] = [policy.allowed(), policy.closed()].map(|region| {
                self.work.add(region.segment_count());
                region.intersect(&on_port).addresses()
            });
            [policy.public().clone(), resolvers, allowed, closed]
        });
        let mut classes = vec![everywhere.subtract(&loopback().addresses())];
        for set in of_policies.chain(within) {
            self.work.spend(classes.iter().map(|class| class.ranges().len() + set.ranges().len()).sum())?;
            let parts = classes.iter().flat_map(|class| [class.intersect(&set), class.subtract(&set)]);
            classes = parts.filter(|part| !part.is_empty()).collect();
        }
        Some(classes)
    }
}

fn handling(policy: &Evaluator, name: &str, lookup: &Lookup, address: IpAddr, port: Port) -> Handling {
    if !lookup.decision.verdict.passes() || !policy.connect(address, port, &lookup.allows).verdict.passes() {
        return Handling::Blocked;
    }
    if !policy.decrypts_on(name, port) {
        return Handling::PassedThrough;
    }
    let scope = policy.request_scope(name, port, Some(address));
    Handling::Decrypted { rules: scope.rules, credentials: scope.credentials }
}
