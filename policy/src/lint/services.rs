//! Finds allow rules for a Service's domain name or IP address. They do not work, because a NetworkPolicy sees only the
//! pods behind a Service.

use super::warning::rule_warning;
use crate::addresses::{AddressSet, Point, Port, PortSet};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Evaluator, RuleId};
use crate::model::{Action, Facts, Rule, Target};
use crate::names::DomainPattern;

pub(super) struct ServiceChecks<'a> {
    evaluator: &'a Evaluator,
    /// The Service addresses that are unreachable even if a rule allows them.
    unreachable: AddressSet,
}

impl<'a> ServiceChecks<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let facts = &evaluator.compiled().facts;
        let services = facts.matched_by(&facts.service_cidrs);
        let private = evaluator.allowed().addresses().subtract(evaluator.public()).subtract(&services);
        let ports = PortSet::from_ranges(Facts::API_SERVER_PORTS.map(|number| (Port::tcp(number), Port::tcp(number))));
        // A managed cluster's API server may have a public address, which a rule then allows as a single IP address.
        let hosts = evaluator.rules().filter(|(_, rule)| allows_addresses_on(rule, &ports));
        let hosts = hosts.flat_map(|(id, _)| evaluator.addresses_of(id).ranges().to_vec());
        let hosts = AddressSet::from_ranges(hosts.filter(|(first, last)| first == last)).subtract(&services);
        if !evaluator.allowed().overlaps(&private.union(&hosts), &ports) {
            return Self { evaluator, unreachable: services };
        }
        // The API server needs two rules: one for its real address, which the NetworkPolicy sees, and one for its
        // Service's address, which the sidecar sees.
        let api_services = facts.service_cidrs.iter().filter_map(|range| Point::successor(range.network()));
        let unreachable = services.subtract(&AddressSet::from_ranges(api_services.map(|address| (address, address))));
        Self { evaluator, unreachable }
    }

    pub fn check(&self, id: RuleId, rule: &Rule) -> Option<Diagnostic> {
        if rule.action == Action::Deny || self.evaluator.compiled().facts.dns.is_none() {
            return None;
        }
        let help = match &rule.target {
            Target::Name { pattern, within } if within.is_empty() && self.is_service_name(pattern) => {
                "a domain rule allows only public IP addresses; select the pods behind the Service with \
                    `pods`"
            }
            Target::Pods(_) => return None,
            _ if self.opens_only_services(id) => {
                "a NetworkPolicy sees only the address behind a Service; select its pods with `pods`, or \
                    for the API server also allow the address and port that `kubectl get endpointslice \
                    kubernetes -n default` shows"
            }
            _ => return None,
        };
        let help = match rule.is_entry {
            true => {
                "remove it, since an allowlist cannot select pods; `egress-compile convert` turns the \
                    list into a policy, which can"
            }
            false => help,
        };
        Some(rule_warning(Code::UnreachablePods, rule, "does not allow connections to a Service").help(help))
    }

    fn opens_only_services(&self, id: RuleId) -> bool {
        let addresses = self.evaluator.addresses_of(id);
        !addresses.is_empty() && self.unreachable.covers(&addresses)
    }

    fn is_service_name(&self, pattern: &DomainPattern) -> bool {
        self.evaluator.compiled().facts.is_service_name(&pattern.witness())
    }
}

fn allows_addresses_on(rule: &Rule, ports: &PortSet) -> bool {
    rule.action == Action::Allow && rule.pattern().is_none() && rule.pods().is_none() && rule.ports.overlaps(ports)
}
