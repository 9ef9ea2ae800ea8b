//! Narrows the allow rules of a joined draft by the denied ports and Cilium `dns` rules of its sources.
//!
//! The policy format can express neither restriction directly. This runs after the join because both also restrict the
//! allow rules of the other sources.

use egress_policy::{Action, Diagnostic, DomainPattern, Location, PortSet, Rule};

use super::draft::{Draft, PortDeny, domain_target, would_widen};
use super::kubernetes::{matches_every_domain, parse_pattern};

pub fn apply(mut draft: Draft) -> Result<Draft, Diagnostic> {
    for deny in std::mem::take(&mut draft.port_denies) {
        remove_denied_ports(&mut draft, deny)?;
    }
    keep_resolvable(&mut draft);
    Ok(draft)
}

/// A domain deny cannot have ports, so the ports are removed from each allow that the deny covers. If the deny covers
/// only part of an allow, its domains are denied on every port instead.
fn remove_denied_ports(draft: &mut Draft, PortDeny { names, ports, location }: PortDeny) -> Result<(), Diagnostic> {
    let mut overlaps_in_part = false;
    for rule in draft.rules.iter_mut().filter(|rule| rule.action == Action::Allow && rule.ports.overlaps(&ports)) {
        if let Some(set) = rule.set() {
            return Err(would_widen(
                &location,
                &format!("the ports of this deny cannot be removed from the domain set `@{set}`"),
            ));
        }
        match (&names, rule.pattern()) {
            (Some(_), None) => {}
            (Some(denied), Some(allowed)) if !denied.covers(&allowed.witness(), false) => {
                overlaps_in_part |= denied.intersection(allowed).is_none_or(|shared| !shared.is_empty());
            }
            _ => rule.ports = PortSet::from_port_ranges(rule.ports.subtract(&ports).port_ranges()),
        }
    }
    if let Some(denied) = names.filter(|_| overlaps_in_part) {
        draft.warn_narrowed(&location, format!("`{denied}` is denied on every port, not just `{ports}`"));
        draft.add(Action::Deny, domain_target(denied), &PortSet::all(), &location);
    }
    Ok(())
}

/// Under Cilium, a domain is reachable only if a `dns` rule allows its lookup. If the input has no `dns` rule at all, a
/// policy outside the input is assumed to allow the lookups.
fn keep_resolvable(draft: &mut Draft) {
    if draft.dns_rules.is_empty() || draft.dns_rules.iter().any(|text| matches_every_domain(text)) {
        return;
    }
    let resolvable: Vec<DomainPattern> = draft.dns_rules.iter().filter_map(|text| parse_pattern(text).ok()).collect();
    let mut narrowed: Vec<(Location, String)> = Vec::new();
    for rule in std::mem::take(&mut draft.rules) {
        let is_fully_resolvable =
            |allowed: &&DomainPattern| resolvable.iter().any(|pattern| pattern.covers(&allowed.witness(), false));
        let Some(allowed) = rule.pattern().filter(|allowed| !is_fully_resolvable(allowed)) else {
            draft.rules.push(rule);
            continue;
        };
        narrowed.push((rule.location.clone(), allowed.describe()));
        for pattern in resolvable.iter().filter_map(|pattern| pattern.intersection(allowed)).flatten() {
            draft.rules.push(Rule::new(rule.action, domain_target(pattern), rule.ports.clone(), rule.location.clone()));
        }
    }
    for (location, allowed) in narrowed {
        draft.warn_narrowed(
            &location,
            format!("`{allowed}` is allowed only as far as the `dns` rules allow its lookups"),
        );
    }
}
