//! Checks a suggested rule against the profile's ceiling and its forbidden warnings.

use super::no_rule::NoRule;
use super::suggestion::Suggestion;
use crate::evaluator::{Evaluator, RuleId};
use crate::guardrails::{excess, forbidden_warnings};
use crate::model::Target;
use crate::requests::Request;

/// Fails if the guardrails would reject the policy with this rule added. It compiles and compares the whole policy, so
/// do not call it for each request of a workload.
pub fn check_guardrails(policy: &Evaluator, suggestion: &Suggestion) -> Result<(), NoRule> {
    let guardrails = &policy.compiled().guardrails;
    if guardrails.ceiling.is_none() && guardrails.forbid.is_empty() {
        return Ok(());
    }
    let mut amended = policy.compiled().clone();
    let position = if suggestion.is_exception { 0 } else { amended.policy.rules.len() };
    amended.policy.rules.insert(position, suggestion.rule.clone());
    let amended = policy.with_compiled(amended).map_err(|_| NoRule::Ceiling)?;
    if guardrails.ceiling.iter().any(|ceiling| !excess(&amended, ceiling).is_ok_and(|rows| rows.is_empty())) {
        return Err(NoRule::Ceiling);
    }
    let forbidden = |policy: &Evaluator| forbidden_warnings(policy, guardrails, |_| {}).len();
    if forbidden(&amended) > forbidden(policy) { Err(NoRule::Forbidden) } else { Ok(()) }
}

/// Fails if the ceiling blocks the traffic that the rule is for.
pub(super) fn check_against_ceiling(
    policy: &Evaluator,
    suggestion: &Suggestion,
    request: Option<&Request>,
) -> Result<(), NoRule> {
    let Some(ceiling) = policy.lasting_ceiling() else { return Ok(()) };
    let (ceiling, port) = (ceiling.map_err(|_| NoRule::Ceiling)?, suggestion.port);
    let require = |is_allowed: bool| if is_allowed { Ok(()) } else { Err(NoRule::Ceiling) };
    let name = match &suggestion.rule.target {
        Target::Name { pattern, .. } => pattern.base_text(),
        Target::Addresses { network, .. } => {
            return require(network.is_some_and(|network| ceiling.connect(network.addr(), port, &[]).verdict.passes()));
        }
        Target::Pods(_) => return Ok(()),
    };
    let lookup = ceiling.lookup(name);
    let address = suggestion.within().first().map(|network| network.addr());
    let connects = match address {
        Some(address) => ceiling.connect(address, port, &lookup.allows).verdict.passes(),
        None => ceiling.default_verdict().passes() || reaches_every_public_address(ceiling, &lookup.allows, suggestion),
    };
    require(lookup.decision.verdict.passes() && connects)?;
    match request.filter(|_| !suggestion.rule.http.is_empty()) {
        _ if !ceiling.request_ports(name).contains(port) => Ok(()),
        Some(request) => require(ceiling.request(name, port, address, request).decision.verdict.passes()),
        None => Err(NoRule::NeedsRequest),
    }
}

fn reaches_every_public_address(ceiling: &Evaluator, allows: &[RuleId], suggestion: &Suggestion) -> bool {
    let (public, ports) = (ceiling.public(), &suggestion.rule.ports);
    let by_domain = ceiling.name_region(allows.iter().copied());
    by_domain.covers(public, ports) || ceiling.allowed().covers(public, ports)
}
