//! Finds allows for a Service's name or address. A NetworkPolicy sees only the pods behind a Service.

use super::warning::finding;
use crate::addresses::{AddressSet, Point, Port, PortSet};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Evaluator, RuleId};
use crate::model::{Action, Facts, Rule, Target};
use crate::names::DomainPattern;

pub(super) struct Services<'a> {
    evaluator: &'a Evaluator,
    /// The addresses of Services that no rule of the policy can make use of.
    useless: AddressSet,
}

impl<'a> Services<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let facts = &evaluator.compiled().facts;
        let services = facts.matched_by(&facts.service_cidrs);
        let private = evaluator.allowed().addresses().subtract(evaluator.public()).subtract(&services);
        let ports = PortSet::from_ranges(Facts::API_SERVER_PORTS.map(|number| (Port::tcp(number), Port::tcp(number))));
        // A managed cluster's API server may have a public address, which a rule then names alone.
        let hosts = evaluator.rules().filter(|(_, rule)| allows_addresses_on(rule, &ports));
        let hosts = hosts.flat_map(|(id, _)| evaluator.addresses_of(id).ranges().to_vec());
        let hosts = AddressSet::from_ranges(hosts.filter(|(first, last)| first == last)).subtract(&services);
        if !evaluator.allowed().overlaps(&private.union(&hosts), &ports) {
            return Self { evaluator, useless: services };
        }
        // The API server takes two rules: its own address for the NetworkPolicy, and its Service's for the sidecar.
        let api_services = facts.service_cidrs.iter().filter_map(|range| Point::successor(range.network()));
        let useless = services.subtract(&AddressSet::from_ranges(api_services.map(|address| (address, address))));
        Self { evaluator, useless }
    }

    pub fn check(&self, id: RuleId, rule: &Rule) -> Option<Diagnostic> {
        if rule.action == Action::Deny || self.evaluator.compiled().facts.dns.is_none() {
            return None;
        }
        let help = match &rule.target {
            Target::Name { pattern, within } if within.is_empty() && self.names_a_service(pattern) => {
                "a name opens only public addresses; name the pods behind the Service with `pods`"
            }
            Target::Pods(_) => return None,
            _ if self.opens_only_services(id) => {
                "a NetworkPolicy sees the address behind a Service; name its pods with `pods`, or for the API server \
                 also allow the address and port that `kubectl get endpointslice kubernetes -n default` shows"
            }
            _ => return None,
        };
        let help = match rule.is_entry {
            true => {
                "remove it: a list cannot name pods, though the policy that `egress-compile convert` makes of it can"
            }
            false => help,
        };
        Some(finding(Code::UnreachablePods, rule, "reaches no Service").help(help))
    }

    fn opens_only_services(&self, id: RuleId) -> bool {
        let addresses = self.evaluator.addresses_of(id);
        !addresses.is_empty() && self.useless.covers(&addresses)
    }

    fn names_a_service(&self, pattern: &DomainPattern) -> bool {
        self.evaluator.compiled().facts.is_service_name(&pattern.witness())
    }
}

fn allows_addresses_on(rule: &Rule, ports: &PortSet) -> bool {
    rule.action == Action::Allow && rule.pattern().is_none() && rule.pods().is_none() && rule.ports.overlaps(ports)
}
