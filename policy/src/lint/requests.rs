//! Finds request rules that restrict nothing, because another rule overrides them or a client can bypass them.

use super::warning::{MAX_COMPARED, rule_warning};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Evaluator, RuleId, Verdict};
use crate::model::{Action, Rule};
use crate::names::DomainPattern;

/// Checks a rule that has `http`.
pub(super) fn check(evaluator: &Evaluator, id: RuleId, rule: &Rule, pattern: &DomainPattern) -> Option<Diagnostic> {
    let witness = pattern.witness();
    let name_deny = evaluator.name_index().first_deny(&witness);
    if let Some(deny) = name_deny.filter(|deny| *deny < id).and_then(|deny| evaluator.rule(deny)) {
        let what = format!("never takes effect: `{deny}` matches first");
        let help = "domain rules are evaluated in order, so move this rule above the other";
        return Some(rule_warning(Code::ShadowedRule, rule, &what).at(&deny.location, "that rule").help(help));
    }
    // An allow rule may exist only to exclude some requests from a later deny rule.
    let mut later = evaluator.request_rules(&witness).filter(|(other, _)| *other > id);
    let next_deny = later.find(|(_, other)| other.action == Action::Deny).map(|(other, _)| other);
    let overrides = |other: &RuleId| match rule.action {
        Action::Allow => next_deny.is_none_or(|deny| *other < deny),
        Action::Deny => *other < id,
    };
    let allows = evaluator.lookup(&witness).allows;
    let mut wider =
        allows.iter().take(MAX_COMPARED).filter(|other| overrides(other)).filter_map(|other| evaluator.rule(*other));
    let allows_all =
        |other: &&Rule| other.http.is_empty() && other.ports.overlaps(&rule.ports) && other.lasts_as_long_as(rule);
    if let Some(allow) = wider.find(allows_all) {
        let ports = allow.ports.intersect(&rule.ports);
        let what = format!("restricts nothing on {ports}: `{allow}` allows every request");
        let help = match rule.action {
            Action::Allow => "remove that rule, or add a deny rule for this domain with `http: [{}]` between the two",
            Action::Deny => "domain rules are evaluated in order, so move this rule above the other",
        };
        return Some(rule_warning(Code::ShadowedRule, rule, &what).at(&allow.location, "that rule").help(help));
    }
    check_bypass(evaluator, id, rule, name_deny.or(next_deny).is_some())
}

fn check_bypass(evaluator: &Evaluator, id: RuleId, rule: &Rule, is_denied_later: bool) -> Option<Diagnostic> {
    if evaluator.default_verdict() == Verdict::Allowed {
        let what = match rule.action {
            Action::Allow if !is_denied_later => "restricts nothing: the default action allows every other request",
            _ => "can be bypassed: the default action lets a client connect to the server's IP address",
        };
        return Some(
            rule_warning(Code::RequestBypass, rule, what).help("write `defaultAction: deny`, and list what is allowed"),
        );
    }
    let what = "can be bypassed if an IP rule allows the server's IP address";
    let help = "remove these ports from the IP rules, or narrow their ranges";
    let is_open = evaluator.allowed().overlaps(&evaluator.addresses_of(id), &rule.ports);
    is_open.then(|| rule_warning(Code::RequestBypass, rule, what).help(help))
}
