//! Compares the domains that two policies exempt from inspection with `inspect: false`.

use egress_policy::{Action, Diagnostic, Evaluator, Port, PortSet, Protocol, Region, Rule};

use super::domains;
use super::setting::Setting;

/// Returns the change in the exemptions, if both policies inspect. A new exemption widens the policy, because other
/// domains that share the IP address become reachable.
pub fn change(old: &Evaluator, new: &Evaluator) -> Result<Option<Setting>, Diagnostic> {
    let has_exemptions = |evaluator: &Evaluator| evaluator.rules().any(|(_, rule)| !rule.inspect);
    if !(old.inspects() && new.inspects() && (has_exemptions(old) || has_exemptions(new))) {
        return Ok(None);
    }
    let (old, new) = (exemptions(old)?, exemptions(new)?);
    let widens = exceeds(&new, &old)?;
    if !widens && !exceeds(&old, &new)? {
        return Ok(None);
    }
    Ok(Some(Setting { key: "uninspected", old: describe(&old), new: describe(&new), widens }))
}

/// Returns a policy that allows only the exempt domains, and only on the ports that inspection applies to.
fn exemptions(evaluator: &Evaluator) -> Result<Evaluator, Diagnostic> {
    let inspected = [Port::tcp(80), Port::tcp(443), Port::new(Protocol::Udp, 443)].map(PortSet::single);
    let inspected = PortSet::union_of(&inspected);
    let mut compiled = evaluator.compiled().clone();
    compiled.policy.rules.retain(|rule| rule.action == Action::Deny || !rule.inspect);
    for rule in compiled.policy.rules.iter_mut().filter(|rule| !rule.inspect) {
        rule.ports = rule.ports.intersect(&inspected);
    }
    Evaluator::new(compiled)
}

fn exceeds(policy: &Evaluator, other: &Evaluator) -> Result<bool, Diagnostic> {
    let gains = domains::beyond(policy, Some(other), &Region::default())?;
    Ok(gains.iter().any(|(_, access)| !access.connections.is_empty()))
}

fn describe(exemptions: &Evaluator) -> String {
    let show = |rule: &Rule| Some(format!("{} on {}", rule.pattern()?.describe(), rule.ports));
    let rules = exemptions.live_name_allows().map(|(_, rule)| rule).filter(|rule| !rule.ports.is_empty());
    let rules: Vec<String> = rules.filter_map(show).collect();
    if rules.is_empty() { "none".to_owned() } else { rules.join("; ") }
}
