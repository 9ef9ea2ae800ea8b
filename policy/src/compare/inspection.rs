//! Compares the connections that two policies allow without checking their SNI or `Host`.

use super::classes::CanonicalLookup;
use super::domains;
use super::reach::without_lookup;
use super::setting::Setting;
use crate::addresses::{Port, PortSet, Protocol, Region, web_ports};
use crate::diagnostics::Diagnostic;
use crate::evaluator::Evaluator;
use crate::model::Rule;

/// Returns the change in the exemptions, if both policies inspect. A new exemption widens the policy, because other
/// domains that share the IP address become reachable.
pub fn exemption_change(old: &Evaluator, new: &Evaluator) -> Result<Option<Setting>, Diagnostic> {
    if !(old.inspects() && new.inspects() && (has_exemptions(old) || has_exemptions(new))) {
        return Ok(None);
    }
    let [before, after] = [old, new].map(|policy| CanonicalLookup::with_ports(policy, exempt_ports));
    let widens = exceeds(&after, &before, &Region::default())?;
    if !widens && !exceeds(&before, &after, &Region::default())? {
        return Ok(None);
    }
    Ok(Some(Setting { key: "uninspected", old: describe(old), new: describe(new), widens }))
}

/// Returns a row if `policy` leaves a connection uninspected that `ceiling` would inspect.
pub fn excess(policy: &Evaluator, ceiling: &Evaluator) -> Result<Option<Setting>, Diagnostic> {
    // A gateway with a gateway address checks the SNI or `Host` whatever the policy says.
    let inspects = policy.inspects() || policy.compiled().gateway_address().is_some();
    if !ceiling.inspects() || (inspects && !has_exemptions(policy)) {
        return Ok(None);
    }
    let uninspected = CanonicalLookup::with_ports(policy, if inspects { exempt_ports } else { inspectable_ports });
    if !exceeds(&uninspected, &CanonicalLookup::with_ports(ceiling, exempt_ports), &without_lookup(ceiling))? {
        return Ok(None);
    }
    Ok(Some(match inspects {
        true => Setting { key: "uninspected", old: describe(ceiling), new: describe(policy), widens: true },
        false => Setting { key: "inspect", old: true.to_string(), new: false.to_string(), widens: true },
    }))
}

/// Returns whether inspection would apply to any connection that a policy's domain rules allow.
pub fn has_inspectable_domains(policy: &Evaluator) -> bool {
    policy.live_name_allows().any(|(_, rule)| !inspectable_ports(rule).is_empty())
}

fn has_exemptions(policy: &Evaluator) -> bool {
    policy.rules().any(|(_, rule)| !rule.inspect)
}

/// Returns the ports of a rule that inspection applies to. They include QUIC, which inspection blocks.
fn inspectable_ports(rule: &Rule) -> PortSet {
    rule.ports.intersect(&web_ports().union(&PortSet::single(Port::new(Protocol::Udp, 443))))
}

fn exempt_ports(rule: &Rule) -> PortSet {
    if rule.inspect { PortSet::default() } else { inspectable_ports(rule) }
}

/// Returns whether `policy` allows a connection to a domain that neither `other` allows nor `open` contains.
fn exceeds(policy: &CanonicalLookup<'_>, other: &CanonicalLookup<'_>, open: &Region) -> Result<bool, Diagnostic> {
    let gains = domains::beyond(policy, Some(other), open)?;
    Ok(gains.iter().flat_map(|(_, access)| &access.connections).any(|(ports, to)| !open.covers(to, ports)))
}

fn describe(policy: &Evaluator) -> String {
    let show = |rule: &Rule| {
        let ports = Some(exempt_ports(rule)).filter(|ports| !ports.is_empty())?;
        Some(format!("{} on {ports}", rule.pattern()?.describe()))
    };
    let rules: Vec<String> = policy.live_name_allows().filter_map(|(_, rule)| show(rule)).collect();
    if rules.is_empty() { "none".to_owned() } else { rules.join("; ") }
}
