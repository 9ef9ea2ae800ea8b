//! Finds rules whose addresses and ports are all denied, or all decided the same way without them.

use std::borrow::Cow;
use std::collections::HashMap;

use ipnet::IpNet;

use super::warning::{MAX_COMPARED, covered, finding, prevails};
use crate::addresses::{AddressSet, IpFamilies, PortSet, Region};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Evaluator, RuleId, Verdict};
use crate::model::{Action, Rule, target_networks};

pub(super) struct Addresses<'a> {
    evaluator: &'a Evaluator,
    /// All that would be open without address denies.
    openable: Region,
    denies_names: bool,
    /// Whether these addresses and ports are all denied, and all closed. Most name rules ask the same.
    shut: HashMap<(Cow<'a, AddressSet>, &'a PortSet), (bool, bool)>,
    /// Whether the IPv4 part of these addresses is all denied on these ports.
    ipv4_denied: HashMap<(Cow<'a, AddressSet>, &'a PortSet), bool>,
}

impl<'a> Addresses<'a> {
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
            shut: HashMap::new(),
            ipv4_denied: HashMap::new(),
        }
    }

    /// Checks an allow of either kind against what closes addresses.
    pub fn check_name(&mut self, id: RuleId, rule: &'a Rule) -> Option<Diagnostic> {
        if rule.action == Action::Deny {
            return None;
        }
        let evaluator = self.evaluator;
        if let Some(finding) = self.check_family(id, rule) {
            return Some(finding);
        }
        let (denied, closed) =
            *self.shut.entry((evaluator.addresses_of(id), &rule.ports)).or_insert_with_key(|(at, ports)| {
                (evaluator.denied().covers(at, ports), evaluator.closed().covers(at, ports))
            });
        if denied {
            let help = "an address deny wins wherever it stands; narrow the deny with `except` or `ports`";
            return Some(finding(Code::ShadowedRule, rule, "opens nothing: address denies cover all of it").help(help));
        }
        let help = "port 853 carries DNS past the sidecar, so only an address rule that lists it opens it";
        closed.then(|| finding(Code::DeadRule, rule, "opens nothing").help(help))
    }

    /// Finds an allow whose every address is of a family that the profile closes.
    fn check_family(&self, id: RuleId, rule: &Rule) -> Option<Diagnostic> {
        let families = self.evaluator.compiled().facts.ip_families;
        if families == IpFamilies::Both || !self.evaluator.addresses_of(id).is_empty() {
            return None;
        }
        let what = format!("opens nothing: it has no {} address", families.names().join(" or "));
        Some(finding(Code::DeadRule, rule, &what).help("the profile's `ipFamilies` closes the other family"))
    }

    /// Finds a name allow that is left with IPv6 alone, as beside a deny of `0.0.0.0/0` meant as a default.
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
        let help = "an address deny wins wherever it stands; remove it, and let `defaultAction: deny` block the rest";
        denied.then(|| {
            finding(Code::UnreachableName, rule, "opens no IPv4 address: address denies cover them all").help(help)
        })
    }

    pub fn check(&mut self, id: RuleId, rule: &'a Rule, network: &Option<IpNet>) -> Option<Diagnostic> {
        let addresses = self.evaluator.addresses_of(id);
        let dead = |what: &str, help: &str| Some(finding(Code::DeadRule, rule, what).help(help));
        if let Some(finding) = self.check_family(id, rule).filter(|_| rule.action == Action::Allow) {
            return Some(finding);
        }
        if addresses.is_empty() && self.evaluator.compiled().facts.matched_by(target_networks(network)).is_empty() {
            // A deny of a closed family does no harm, and the same policy may run on other clusters.
            return None;
        }
        if addresses.is_empty() {
            return dead("matches no address", "`except` and the protected ranges leave nothing of the target");
        }
        if let Some(finding) = self.check_name(id, rule) {
            return Some(finding);
        }
        // Listing port 853 has an effect that a rule for every port lacks.
        let lists_853 = |rule: &Rule| {
            rule.action == Action::Allow && !rule.ports.is_all() && rule.ports.overlaps(&PortSet::tcp_and_udp(853))
        };
        let around = self.evaluator.rules_around(*target_networks(network).first()?).take(MAX_COMPARED);
        for (other_id, other) in
            around.filter(|other| *other != id).filter_map(|other| Some((other, self.evaluator.rule(other)?)))
        {
            if other.action == rule.action && other.ports.covers(&rule.ports) && (lists_853(other) || !lists_853(rule))
            {
                let outer = self.evaluator.addresses_of(other_id);
                if outer.covers(&addresses) && prevails((other_id, other), (id, rule), outer == addresses) {
                    return Some(covered(rule, other));
                }
            }
        }
        // When a name is denied, default allow needs the sidecar, and an address allow does not.
        let open_anyway =
            self.evaluator.default_verdict() == Verdict::Allowed && !self.denies_names && !lists_853(rule);
        match rule.action {
            Action::Allow if open_anyway && self.evaluator.public().covers(&addresses) => dead(
                "changes nothing: the default action allows it already",
                "to allow only what is listed, write `defaultAction: deny`",
            ),
            Action::Deny if !self.openable.overlaps(&addresses, &rule.ports) => dead(
                "changes nothing: no rule or default opens it",
                "remove it; protected ranges and whatever no rule allows are blocked already",
            ),
            _ => None,
        }
    }
}
