//! Finds request rules that hold nothing back: those that another rule voids, and those with a way round.

use super::warning::{MAX_COMPARED, finding};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Evaluator, RuleId, Verdict};
use crate::model::{Action, Rule};
use crate::names::DomainPattern;

/// For a rule with `http`.
pub(super) fn check(evaluator: &Evaluator, id: RuleId, rule: &Rule, pattern: &DomainPattern) -> Option<Diagnostic> {
    let witness = pattern.witness();
    let name_deny = evaluator.name_index().first_deny(&witness);
    if let Some(deny) = name_deny.filter(|deny| *deny < id).and_then(|deny| evaluator.rule(deny)) {
        let what = format!("never takes effect: `{deny}` matches first");
        let help = "name rules are read in order: move this one above the other";
        return Some(finding(Code::ShadowedRule, rule, &what).at(&deny.location, "that rule").help(help));
    }
    // An allow may be there to leave some requests out of a later deny.
    let mut later = evaluator.request_rules(&witness).filter(|(other, _)| *other > id);
    let next_deny = later.find(|(_, other)| other.action == Action::Deny).map(|(other, _)| other);
    let voids = |other: &RuleId| match rule.action {
        Action::Allow => next_deny.is_none_or(|deny| *other < deny),
        Action::Deny => *other < id,
    };
    let allows = evaluator.lookup(&witness).allows;
    let mut wider =
        allows.iter().take(MAX_COMPARED).filter(|other| voids(other)).filter_map(|other| evaluator.rule(*other));
    if let Some(allow) = wider.find(|other| other.http.is_empty() && other.ports.overlaps(&rule.ports)) {
        let ports = allow.ports.intersect(&rule.ports);
        let what = format!("holds nothing back on {ports}: `{allow}` lets every request through");
        let help = match rule.action {
            Action::Allow => "remove that rule, or between the two deny this name with `http: [{}]`",
            Action::Deny => "name rules are read in order: move this one above the other",
        };
        return Some(finding(Code::ShadowedRule, rule, &what).at(&allow.location, "that rule").help(help));
    }
    way_round(evaluator, id, rule, name_deny.or(next_deny).is_some())
}

fn way_round(evaluator: &Evaluator, id: RuleId, rule: &Rule, is_denied_later: bool) -> Option<Diagnostic> {
    if evaluator.default_verdict() == Verdict::Allowed {
        let what = match rule.action {
            Action::Allow if !is_denied_later => "holds nothing back: the default action allows every other request",
            _ => "can be got round: the default action lets a client reach the host by its address",
        };
        return Some(
            finding(Code::RequestBypass, rule, what).help("write `defaultAction: deny`, and list what is allowed"),
        );
    }
    let what = "can be got round if the host's address is one that an address rule opens";
    let help = "close these ports in the address rules, or narrow them";
    let is_open = evaluator.allowed().overlaps(&evaluator.addresses_of(id), &rule.ports);
    is_open.then(|| finding(Code::RequestBypass, rule, what).help(help))
}
