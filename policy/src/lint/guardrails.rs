//! Warns where an entry of `guardrails.deny` does not work as it reads, and adapts the warnings about other rules to
//! the guardrails.

use super::warning::rule_warning;
use crate::addresses::{PortSet, Region};
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::evaluator::{Evaluator, RuleId, Verdict};
use crate::model::{Action, Layout, Rule, Target};

pub(super) fn check(evaluator: &Evaluator, diagnostics: &mut Diagnostics) {
    let warnings = [denied_domain_by_address(evaluator), denied_pod_addresses(evaluator)];
    warnings.into_iter().flatten().for_each(|warning| diagnostics.push(warning));
}

/// A domain is denied by refusing its lookup, which stops nobody who may connect to any public address.
fn denied_domain_by_address(evaluator: &Evaluator) -> Option<Diagnostic> {
    let (compiled, policy) = (evaluator.compiled(), &evaluator.compiled().policy);
    let denied = compiled.guardrails.first_denied_domain()?;
    let allows_any_address = |rule: &&Rule| {
        rule.action == Action::Allow
            && matches!(rule.target, Target::Addresses { network, .. } if network.is_none_or(|cidr| cidr.prefix_len() == 0))
    };
    let (cause, location) = match evaluator.default_verdict() {
        Verdict::Allowed => {
            let setting = policy.default_action.as_ref().map(|action| &action.location);
            ("default allow".to_owned(), setting.or(policy.tier.as_ref().map(|tier| &tier.location)))
        }
        Verdict::WouldBlock => ("`audit: true`".to_owned(), policy.audit.as_ref()),
        Verdict::Blocked => {
            let rule = evaluator.rules().map(|(_, rule)| rule).find(allows_any_address)?;
            (format!("`{rule}`"), Some(&rule.location))
        }
    };
    let message = format!("{cause} lets the workload reach a domain that the guardrails deny, by its IP address");
    let warning = Diagnostic::warning(Code::Guardrail, message).at(location.unwrap_or(&policy.location), "");
    Some(warning.at(&denied.location, "the first denied domain").help("allow only the domains that the workload needs"))
}

/// A NetworkPolicy cannot subtract IP addresses from a pod rule, so only a sidecar applies a denied range to pods.
fn denied_pod_addresses(evaluator: &Evaluator) -> Option<Diagnostic> {
    let compiled = evaluator.compiled();
    evaluator.pod_rules().next().filter(|_| !compiled.guardrails.deny.is_empty())?;
    let cluster = Region::new(&compiled.facts.cluster_addresses(), &PortSet::all());
    let mut guardrails = evaluator.rules().take_while(|(id, _)| evaluator.is_guardrail(*id));
    let (_, rule) = guardrails
        .find(|(id, rule)| rule.pattern().is_none() && cluster.overlaps(&evaluator.addresses_of(*id), &rule.ports))?;
    let effect = match compiled.layout() {
        Layout::Sidecar => "the sidecar blocks them even if a pod rule allows them",
        Layout::Gateway => "in the gateway layout a pod rule still reaches them",
    };
    let help = match compiled.facts.knows_cluster_ranges() {
        true => "keep the entry outside the pod and Service ranges, and limit pod rules with the ceiling",
        false => "set `podCidrs` and `serviceCidrs` in the profile, and keep the entry outside those ranges",
    };
    let what = format!("covers IP addresses that pods or Services may have, and {effect}");
    Some(rule_warning(Code::Guardrail, rule, &what).help(help))
}

/// Rewords or drops the warning about a rule. `denied` is what the guardrails' IP ranges block.
///
/// A deny rule that a guardrail makes redundant is still needed under other profiles, so it gets no warning.
pub(super) fn adapt(
    evaluator: &Evaluator,
    denied: &Region,
    (id, rule): (RuleId, &Rule),
    warning: Diagnostic,
) -> Option<Diagnostic> {
    let guardrails = &evaluator.compiled().guardrails.deny;
    let is_due_to_guardrail = || match rule.pattern() {
        Some(pattern) => {
            evaluator.name_index().first_deny(&pattern.witness()).is_some_and(|deny| evaluator.is_guardrail(deny))
        }
        None => !denied.is_empty() && rule.pods().is_none() && denied.covers(&evaluator.addresses_of(id), &rule.ports),
    };
    if guardrails.is_empty() || !is_due_to_guardrail() {
        return Some(warning);
    }
    let denied_warning = rule_warning(Code::ShadowedRule, rule, "allows nothing: the profile's guardrails deny it")
        .help("remove the rule; no policy can override `guardrails.deny`");
    (rule.action == Action::Allow).then_some(denied_warning)
}
