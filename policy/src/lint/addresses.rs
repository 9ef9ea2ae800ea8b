//! Finds rules whose IP addresses and ports are all denied, or would get the same verdict without the rule.

use std::borrow::Cow;
use std::collections::HashMap;

use ipnet::IpNet;

use super::warning::{MAX_COMPARED, covered_warning, makes_redundant, rule_warning};
use crate::addresses::{AddressSet, IpFamilies, PortSet, Region};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Evaluator, RuleId, Verdict};
use crate::model::{Action, Rule, target_networks};

pub(super) struct AddressChecks<'a> {
    evaluator: &'a Evaluator,
    /// Everything that would be allowed if there were no IP deny rules.
    openable: Region,
    denies_names: bool,
    /// Caches whether some addresses and ports are all denied, and whether they are all closed. Most domain rules have
    /// the same addresses and ports.
    fully_blocked: HashMap<(Cow<'a, AddressSet>, &'a PortSet), (bool, bool)>,
    /// Caches whether all the IPv4 addresses of a set are denied on some ports.
    ipv4_denied: HashMap<(Cow<'a, AddressSet>, &'a PortSet), bool>,
}

impl<'a> AddressChecks<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let mut openable =
            evaluator.allowed().union(&evaluator.name_region(evaluator.live_name_allows().map(|(id, _)| id)));
        if evaluator.default_verdict().passes() {
            openable = openable.union(&Region::new(evaluator.public(), &PortSet::all()));
        }
        Self {
            evaluator,
            openable,
            denies_names: evaluator.denies_names(),
            fully_blocked: HashMap::new(),
            ipv4_denied: HashMap::new(),
        }
    }

    /// Finds a domain or IP allow rule whose addresses and ports are all blocked.
    pub fn check_blocked(&mut self, id: RuleId, rule: &'a Rule) -> Option<Diagnostic> {
        if rule.action == Action::Deny {
            return None;
        }
        let evaluator = self.evaluator;
        if let Some(finding) = self.check_family(id, rule) {
            return Some(finding);
        }
        let (denied, closed) = *self.fully_blocked.entry((evaluator.addresses_of(id), &rule.ports)).or_insert_with_key(
            |(addresses, ports)| {
                (evaluator.denied().covers(addresses, ports), evaluator.closed().covers(addresses, ports))
            },
        );
        if denied {
            let help = "an IP deny rule takes precedence regardless of its position; narrow it with `except` or \
                `ports`";
            return Some(
                rule_warning(Code::ShadowedRule, rule, "allows nothing: IP deny rules cover all of it").help(help),
            );
        }
        let help = "port 853 would let DNS queries bypass the sidecar, so only an IP rule that lists the \
            port allows it";
        closed.then(|| rule_warning(Code::DeadRule, rule, "allows nothing").help(help))
    }

    /// Finds an allow rule whose addresses are all in an IP family that the profile leaves out.
    fn check_family(&self, id: RuleId, rule: &Rule) -> Option<Diagnostic> {
        let families = self.evaluator.compiled().facts.ip_families;
        if families == IpFamilies::Both || !self.evaluator.addresses_of(id).is_empty() {
            return None;
        }
        let what = format!("allows nothing: it has no {} address", families.names().join(" or "));
        Some(
            rule_warning(Code::DeadRule, rule, &what)
                .help("the profile's `ipFamilies` blocks the other IP family; remove the rule, or add that family"),
        )
    }

    /// Finds a domain allow rule that is left with only IPv6. This happens when a deny of `0.0.0.0/0` was meant as a
    /// default.
    pub fn check_ipv4(&mut self, id: RuleId, rule: &'a Rule) -> Option<Diagnostic> {
        let evaluator = self.evaluator;
        if rule.action == Action::Deny || evaluator.denied().is_empty() {
            return None;
        }
        let key = (evaluator.addresses_of(id), &rule.ports);
        let denied = *self.ipv4_denied.entry(key).or_insert_with_key(|(addresses, ports)| {
            let ipv4 =
                addresses.intersect(&evaluator.compiled().facts.matched_by(&IpFamilies::Ipv4.addresses().networks()));
            !ipv4.is_empty() && evaluator.denied().covers(&ipv4, ports)
        });
        let help = "an IP deny rule takes precedence regardless of its position; remove it, and let \
            `defaultAction: deny` block the rest";
        denied.then(|| {
            rule_warning(Code::UnreachableName, rule, "allows no IPv4 address: IP deny rules cover them all").help(help)
        })
    }

    pub fn check(&mut self, id: RuleId, rule: &'a Rule, network: &Option<IpNet>) -> Option<Diagnostic> {
        let addresses = self.evaluator.addresses_of(id);
        let dead = |what: &str, help: &str| Some(rule_warning(Code::DeadRule, rule, what).help(help));
        if let Some(finding) = self.check_family(id, rule).filter(|_| rule.action == Action::Allow) {
            return Some(finding);
        }
        if addresses.is_empty() && self.evaluator.compiled().facts.matched_by(target_networks(network)).is_empty() {
            // A deny rule for an unused IP family does no harm, and the same policy may run on other clusters.
            return None;
        }
        if addresses.is_empty() {
            return dead(
                "matches no IP address",
                "`except` and the protected ranges together exclude the whole target",
            );
        }
        if let Some(finding) = self.check_blocked(id, rule) {
            return Some(finding);
        }
        // A rule that lists port 853 opens that port, which a rule without `ports` does not.
        let lists_853 = |rule: &Rule| {
            rule.action == Action::Allow && !rule.ports.is_all() && rule.ports.overlaps(&PortSet::tcp_and_udp(853))
        };
        let containing = self.evaluator.rules_containing(*target_networks(network).first()?).take(MAX_COMPARED);
        for (other_id, other) in
            containing.filter(|other| *other != id).filter_map(|other| Some((other, self.evaluator.rule(other)?)))
        {
            if other.action == rule.action && other.ports.covers(&rule.ports) && (lists_853(other) || !lists_853(rule))
            {
                let outer = self.evaluator.addresses_of(other_id);
                if outer.covers(&addresses) && makes_redundant((other_id, other), (id, rule), outer == addresses) {
                    return Some(covered_warning(rule, other));
                }
            }
        }
        // If any domain is denied, `defaultAction: allow` applies only to pods with the sidecar, while an IP rule
        // applies to all pods.
        let open_anyway =
            self.evaluator.default_verdict() == Verdict::Allowed && !self.denies_names && !lists_853(rule);
        match rule.action {
            Action::Allow if open_anyway && self.evaluator.public().covers(&addresses) => dead(
                "has no effect: the default action already allows it",
                "to allow only what is listed, write `defaultAction: deny`",
            ),
            Action::Deny if !self.openable.overlaps(&addresses, &rule.ports) => dead(
                "has no effect: neither a rule nor the default action allows it",
                "remove it; protected ranges, and anything that no rule allows, are already blocked",
            ),
            _ => None,
        }
    }
}
