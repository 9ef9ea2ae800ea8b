//! Warns about rules that can never take effect, that change nothing, or that a client can bypass.

mod addresses;
mod domains;
mod expiry;
mod guardrails;
mod includes;
mod pods;
mod policy;
mod protocols;
mod requests;
pub mod risks;
mod services;
mod sets;
mod warning;

use std::collections::HashMap;

use crate::diagnostics::{Code, Diagnostics};
use crate::evaluator::{Evaluator, RuleId};
use crate::model::{Rule, Target};
use warning::rule_warning;

/// Reports the warnings that both the compiler and the sidecar give, at most one for each rule. A credential whose host
/// is blocked is reported as an error.
pub fn lint(evaluator: &Evaluator, diagnostics: &mut Diagnostics) {
    let names = domains::DomainChecks::new(evaluator);
    let mut addresses = addresses::AddressChecks::new(evaluator);
    let services = services::ServiceChecks::new(evaluator);
    let mut pods: HashMap<Option<&str>, Vec<RuleId>> = HashMap::new();
    for (id, rule) in evaluator.pod_rules() {
        pods.entry(rule.pods().and_then(|selector| pods::namespace(evaluator, selector))).or_default().push(id);
    }

    let mut findings = Vec::new();
    let mut seen: HashMap<_, &Rule> = HashMap::new();
    let denied_by_guardrails = evaluator.denied_by_guardrails();
    let is_from_profile = |id: RuleId| evaluator.is_tier_rule(id) || evaluator.is_guardrail(id);
    for (id, rule) in evaluator.rules().filter(|(id, rule)| !is_from_profile(*id) && !rule.is_implied()) {
        let first = *seen.entry(rule.meaning()).or_insert(rule);
        let finding = match &rule.target {
            _ if !std::ptr::eq(first, rule) => Some(
                rule_warning(Code::DuplicateRule, rule, "repeats an earlier rule")
                    .at(&first.location, "the earlier rule")
                    .help("remove it"),
            ),
            Target::Name { pattern, .. } if !rule.http.is_empty() => requests::check(evaluator, id, rule, pattern),
            Target::Name { pattern, .. } => names
                .check(id, rule, pattern)
                .or_else(|| addresses.check_blocked(id, rule))
                .or_else(|| addresses.check_ipv4(id, rule)),
            Target::Addresses { network, .. } => addresses.check(id, rule, network),
            Target::Pods(selector) => pods::check(evaluator, id, rule, selector, &pods),
        };
        let finding = finding.filter(|found| !(found.code == Code::DeadRule && rule.limits_additions()));
        let finding = finding.or_else(|| services.check(id, rule));
        let finding = finding.and_then(|found| guardrails::adapt(evaluator, &denied_by_guardrails, (id, rule), found));
        findings.push((rule, finding.and_then(|found| includes::adapt(evaluator, (id, rule), found))));
    }
    sets::report(findings, diagnostics);
    evaluator.blocked_credentials().into_iter().for_each(|error| diagnostics.push(error));
    protocols::check(evaluator, diagnostics);
    policy::check(evaluator, diagnostics);
    guardrails::check(evaluator, diagnostics);
}
