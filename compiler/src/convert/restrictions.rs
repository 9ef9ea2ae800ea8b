//! Narrows the allow rules of a joined draft by the denied ports and Cilium `dns` rules of its sources.
//!
//! The policy format can express neither restriction directly. This runs after the join because both also restrict the
//! allow rules of the other sources.

use egress_policy::{Action, Diagnostic, DomainPattern, Location, PortSet};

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
            let mut narrower = rule.clone();
            narrower.target = domain_target(pattern);
            draft.rules.push(narrower);
        }
    }
    for (location, allowed) in narrowed {
        draft.warn_narrowed(
            &location,
            format!("`{allowed}` is allowed only as far as the `dns` rules allow its lookups"),
        );
    }
}

#[cfg(test)]
mod tests {
    use egress_policy::{Port, Source};

    use super::*;

    /// Builds a draft that allows each domain on ports 22 and 23.
    fn allowing(domains: &[&str]) -> Draft {
        let location = Source::new("test", "").locate(0..0);
        let (mut draft, ports) =
            (Draft::new(&location, Action::Deny), PortSet::from_ranges([(Port::tcp(22), Port::tcp(23))]));
        for domain in domains {
            draft.add(Action::Allow, domain_target(domain.parse().unwrap()), &ports, &location);
        }
        draft
    }

    /// Returns the rules after the restrictions, and the number of warnings.
    fn restricted(draft: Draft) -> (String, usize) {
        let draft = apply(draft).unwrap();
        (draft.rules.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "), draft.warnings.len())
    }

    fn denying_port_22(mut draft: Draft, domain: &str) -> Draft {
        let (names, ports) = (Some(domain.parse().unwrap()), PortSet::single(Port::tcp(22)));
        draft.port_denies.push(PortDeny { names, ports, location: draft.location.clone() });
        draft
    }

    #[test]
    fn a_denied_port_is_removed_from_the_allows_that_the_deny_covers() {
        let draft = denying_port_22(allowing(&["x.a.test", "b.test"]), "*.a.test");
        assert_eq!(restricted(draft), ("allow x.a.test on 23; allow b.test on 22-23".to_owned(), 0));
    }

    #[test]
    fn a_port_deny_inside_a_wildcard_denies_the_whole_domain_with_a_warning() {
        let draft = denying_port_22(allowing(&["*.a.test"]), "x.a.test");
        assert_eq!(restricted(draft), ("allow *.a.test on 22-23; deny x.a.test".to_owned(), 1));
    }

    #[test]
    fn dns_rules_narrow_the_allows_to_the_domains_that_can_be_looked_up() {
        let draft = Draft { dns_rules: vec!["x.a.test".to_owned()], ..allowing(&["*.a.test", "b.test"]) };
        assert_eq!(restricted(draft), ("allow x.a.test on 22-23".to_owned(), 2));
    }
}
