//! Whether two policies that both inspect leave different names out of it.

use egress_policy::{Action, Diagnostic, Evaluator, Port, PortSet, Protocol, Region, Rule};

use super::{Setting, names};

/// The change in what `inspect: false` covers. A name that leaves inspection opens its neighbours, which is wider.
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
    Ok(Some(Setting { key: "uninspected", old: listed(&old), new: listed(&new), widens }))
}

/// The policy whose only allows are the uninspected ones, on the ports where that matters.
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
    let gains = names::beyond(policy, Some(other), &Region::default())?;
    Ok(gains.iter().any(|(_, access)| !access.connections.is_empty()))
}

fn listed(exemptions: &Evaluator) -> String {
    let show = |rule: &Rule| Some(format!("{} on {}", rule.pattern()?.describe(), rule.ports));
    let rules = exemptions.live_name_allows().map(|(_, rule)| rule).filter(|rule| !rule.ports.is_empty());
    let rules: Vec<String> = rules.filter_map(show).collect();
    if rules.is_empty() { "none".to_owned() } else { rules.join("; ") }
}
