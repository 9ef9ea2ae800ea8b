//! Finds rules whose addresses and ports are all denied, or all decided the same way without them.

use ipnet::IpNet;

use super::{MAX_COMPARED, covered, finding, prevails};
use crate::evaluator::spelled_out;
use crate::{Action, Code, Diagnostic, Evaluator, PortSet, Region, Rule, RuleId, Verdict};

pub(super) struct Addresses<'a> {
    evaluator: &'a Evaluator,
    /// All that would be open without address denies.
    openable: Region,
    denies_names: bool,
}

impl<'a> Addresses<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let mut openable =
            evaluator.allowed().union(&evaluator.name_region(evaluator.live_name_allows().map(|(id, _)| id)));
        if evaluator.default_verdict().passes() {
            openable = openable.union(&Region::new(evaluator.public(), &PortSet::all()));
        }
        Self { evaluator, openable, denies_names: evaluator.denies_names() }
    }

    /// Checks an allow of either kind against what closes addresses.
    pub fn check_name(&self, id: RuleId, rule: &Rule) -> Option<Diagnostic> {
        if rule.action == Action::Deny {
            return None;
        }
        let addresses = self.evaluator.addresses(id);
        if self.evaluator.denied().covers(&addresses, &rule.ports) {
            let help = "an address deny wins wherever it stands; narrow the deny with `except` or `ports`";
            return Some(finding(Code::ShadowedRule, rule, "opens nothing: address denies cover all of it").help(help));
        }
        let help = "port 853 carries DNS past the sidecar, so only an address rule that lists it opens it";
        self.evaluator
            .closed()
            .covers(&addresses, &rule.ports)
            .then(|| finding(Code::DeadRule, rule, "opens nothing").help(help))
    }

    pub fn check(&self, id: RuleId, rule: &Rule, network: &Option<IpNet>) -> Option<Diagnostic> {
        let addresses = self.evaluator.addresses(id);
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
                let outer = self.evaluator.addresses(other_id);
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
