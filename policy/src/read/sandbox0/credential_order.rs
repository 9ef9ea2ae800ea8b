//! From credential rules of which the first match wins even if it sends nothing, to credentials with the same effect.

use super::credential_rules::{CredentialRule, Sends};
use super::matching::covers;
use super::values::MAX_COMPARISONS;
use crate::model::{Credential, Rule};
use crate::read::credentials::MAX_CREDENTIALS;

struct Order {
    /// The policy's `wildcardApex`.
    apex: bool,
    comparisons: usize,
}

/// `None` if that takes too much work, or too many credentials.
pub fn translate(rules: &[CredentialRule], apex: bool) -> Option<Vec<Credential>> {
    let (mut order, mut credentials) = (Order { apex, comparisons: 0 }, Vec::new());
    for (place, rule) in rules.iter().enumerate() {
        let Sends::Credential(credential) = &rule.sends else { continue };
        let earlier = || rules.iter().take(place);
        let mut parts = vec![Credential::clone(credential)];
        for passthrough in earlier() {
            parts = order.leave_out(parts, passthrough)?;
        }
        for part in parts {
            for first in earlier() {
                credentials.extend(order.take_over(&part, first)?);
            }
            credentials.push(part);
            if credentials.len() > MAX_CREDENTIALS {
                return None;
            }
        }
    }
    Some(credentials)
}

impl Order {
    fn count(&mut self, hosts: &[Rule], others: &[Rule]) -> Option<()> {
        self.comparisons += hosts.len() * others.len().max(1);
        (self.comparisons <= MAX_COMPARISONS).then_some(())
    }

    fn is_among(&self, host: &Rule, others: &[Rule]) -> bool {
        others.iter().any(|other| covers(other, host, self.apex))
    }

    /// What is left of some credentials after an earlier rule, if that one passes TLS through.
    fn leave_out(&mut self, parts: Vec<Credential>, earlier: &CredentialRule) -> Option<Vec<Credential>> {
        let Sends::NothingTo(passed) = &earlier.sends else { return Some(parts) };
        let mut left = Vec::new();
        for part in parts {
            if !part.ports.overlaps(&earlier.ports) {
                left.push(part);
                continue;
            }
            self.count(&part.hosts, passed)?;
            let mut shared = part.clone();
            shared.hosts.retain(|host| !passed.is_empty() && !self.is_among(host, passed));
            let inside: Vec<Rule> = passed.iter().filter(|host| self.is_among(host, &shared.hosts)).cloned().collect();
            if inside.is_empty() && shared.hosts.len() == part.hosts.len() {
                left.push(part);
                continue;
            }
            shared.not_hosts.extend(inside);
            shared.ports = part.ports.intersect(&earlier.ports);
            let unshared = Credential { ports: part.ports.subtract(&earlier.ports), ..part };
            left.extend([shared, unshared].into_iter().filter(|it| !it.hosts.is_empty() && !it.ports.is_empty()));
        }
        (left.len() <= MAX_CREDENTIALS).then_some(left)
    }

    /// An earlier rule with no `ports` is given one port here, but in sandbox0 it comes first on the others too.
    /// So where a later credential names one of those, this is the earlier one's credential for the hosts of both.
    fn take_over(&mut self, later: &Credential, earlier: &CredentialRule) -> Option<Option<Credential>> {
        let Sends::Credential(first) = &earlier.sends else { return Some(None) };
        let ports = later.ports.intersect(&earlier.ports).subtract(&first.ports);
        if ports.is_empty() {
            return Some(None);
        }
        self.count(&later.hosts, &first.hosts)?;
        let mut hosts: Vec<Rule> =
            later.hosts.iter().filter(|host| self.is_among(host, &first.hosts)).cloned().collect();
        let is_narrower = |host: &&Rule| self.is_among(host, &later.hosts) && !self.is_among(host, &hosts);
        hosts.extend(first.hosts.iter().filter(is_narrower).cloned().collect::<Vec<_>>());
        let not_hosts = later.not_hosts.clone();
        Some((!hosts.is_empty()).then(|| Credential { hosts, not_hosts, ports, ..Credential::clone(first) }))
    }
}
