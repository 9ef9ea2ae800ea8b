//! Cuts a joined draft's allows down to what its sources' denied ports and `dns` rules leave of them.
//!
//! No rule can say either, and each holds for the allows of the other sources too.

use egress_policy::{Action, Diagnostic, DomainPattern, Location, PortSet, Rule};

use super::cilium_peers::{is_any_name, pattern};
use super::draft::{Draft, PortDeny, name, widening};

pub fn apply(mut draft: Draft) -> Result<Draft, Diagnostic> {
    for deny in std::mem::take(&mut draft.port_denies) {
        close_ports(&mut draft, deny)?;
    }
    keep_resolvable(&mut draft);
    Ok(draft)
}

/// A name deny takes no ports, so they are taken from the allows that it covers. One that it splits needs the deny whole.
fn close_ports(draft: &mut Draft, PortDeny { names, ports, location }: PortDeny) -> Result<(), Diagnostic> {
    let mut splits_an_allow = false;
    for rule in draft.rules.iter_mut().filter(|rule| rule.action == Action::Allow && rule.ports.overlaps(&ports)) {
        if let Some(set) = rule.set() {
            return Err(widening(&location, &format!("this deny cannot take ports from the set `@{set}`")));
        }
        match (&names, rule.pattern()) {
            (Some(_), None) => {}
            (Some(denied), Some(allowed)) if !denied.covers(&allowed.witness(), false) => {
                splits_an_allow |= denied.intersection(allowed).is_none_or(|shared| !shared.is_empty());
            }
            _ => rule.ports = PortSet::from_port_ranges(rule.ports.subtract(&ports).port_ranges()),
        }
    }
    if let Some(denied) = names.filter(|_| splits_an_allow) {
        draft.narrow(&location, format!("`{denied}` is denied on every port, not just `{ports}`"));
        draft.add(Action::Deny, name(denied), &PortSet::all(), &location);
    }
    Ok(())
}

/// Under Cilium a name opens nothing unless a `dns` rule lets it be looked up. With no such rule, another policy has it.
fn keep_resolvable(draft: &mut Draft) {
    if draft.dns_rules.is_empty() || draft.dns_rules.iter().any(|text| is_any_name(text)) {
        return;
    }
    let resolvable: Vec<DomainPattern> = draft.dns_rules.iter().filter_map(|text| pattern(text).ok()).collect();
    let mut cut: Vec<(Location, String)> = Vec::new();
    for rule in std::mem::take(&mut draft.rules) {
        let is_whole = |allowed: &&DomainPattern| resolvable.iter().any(|it| it.covers(&allowed.witness(), false));
        let Some(allowed) = rule.pattern().filter(|allowed| !is_whole(allowed)) else {
            draft.rules.push(rule);
            continue;
        };
        cut.push((rule.location.clone(), allowed.describe()));
        for pattern in resolvable.iter().filter_map(|it| it.intersection(allowed)).flatten() {
            draft.rules.push(Rule::new(rule.action, name(pattern), rule.ports.clone(), rule.location.clone()));
        }
    }
    for (location, allowed) in cut {
        draft.narrow(&location, format!("of `{allowed}`, only what the `dns` rules let resolve is allowed"));
    }
}
