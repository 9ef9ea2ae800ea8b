//! Finds rules whose addresses and ports are all denied, or all decided the same way without them.

use std::borrow::Cow;
use std::collections::HashMap;

use ipnet::IpNet;

use super::{MAX_COMPARED, covered, finding, prevails};
use crate::evaluator::spelled_out;
use crate::{Action, AddressSet, Code, Diagnostic, Evaluator, PortSet, Region, Rule, RuleId, Verdict};

pub(super) struct Addresses<'a> {
    evaluator: &'a Evaluator,
    /// All that would be open without address denies.
    openable: Region,
    denies_names: bool,
    /// Whether these addresses and ports are all denied, and all closed. Most name rules ask the same.
    shut: HashMap<(Cow<'a, AddressSet>, &'a PortSet), (bool, bool)>,
}

impl<'a> Addresses<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let mut openable =
            evaluator.allowed().union(&evaluator.name_region(evaluator.live_name_allows().map(|(id, _)| id)));
        if evaluator.default_verdict().passes() {
            openable = openable.union(&Region::new(evaluator.public(), &PortSet::all()));
        }
        Self { evaluator, openable, denies_names: evaluator.denies_names(), shut: HashMap::new() }
    }

    /// Checks an allow of either kind against what closes addresses.
    pub fn check_name(&mut self, id: RuleId, rule: &'a Rule) -> Option<Diagnostic> {
        if rule.action == Action::Deny {
            return None;
        }
        let evaluator = self.evaluator;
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

    pub fn check(&mut self, id: RuleId, rule: &'a Rule, network: &Option<IpNet>) -> Option<Diagnostic> {
        let addresses = self.evaluator.addresses_of(id);
        let dead = |what: &str, help: &str| Some(finding(Code::DeadRule, rule, what).help(help));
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
        let around = self.evaluator.rules_around(*spelled_out(network).first()?).take(MAX_COMPARED);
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
