//! Translates sandbox0's credential rules into credentials with the same effect.
//!
//! In sandbox0 the first rule that matches applies, even if it passes TLS through and sends no secret. A native
//! credential cannot do that, so the hosts of such a rule are removed from the later credentials.

use super::credential_rules::{CredentialRule, Sends};
use super::matching::covers;
use super::values::MAX_COMPARISONS;
use crate::model::{Credential, Rule};
use crate::read::credentials::MAX_CREDENTIALS;

struct Translator {
    /// The policy's `wildcardApex`.
    apex: bool,
    comparisons: usize,
}

/// Returns `None` if the translation would take too many comparisons or produce too many credentials.
pub fn translate(rules: &[CredentialRule], apex: bool) -> Option<Vec<Credential>> {
    let (mut translator, mut credentials) = (Translator { apex, comparisons: 0 }, Vec::new());
    for (index, rule) in rules.iter().enumerate() {
        let Sends::Credential(credential) = &rule.sends else { continue };
        let earlier = || rules.iter().take(index);
        let mut parts = vec![Credential::clone(credential)];
        for passthrough in earlier() {
            parts = translator.exclude_passthrough(parts, passthrough)?;
        }
        for part in parts {
            for first in earlier() {
                credentials.extend(translator.earlier_credential_for(&part, first)?);
            }
            credentials.push(part);
            if credentials.len() > MAX_CREDENTIALS {
                return None;
            }
        }
    }
    Some(credentials)
}

impl Translator {
    fn count_comparisons(&mut self, hosts: &[Rule], others: &[Rule]) -> Option<()> {
        self.comparisons += hosts.len() * others.len().max(1);
        (self.comparisons <= MAX_COMPARISONS).then_some(())
    }

    fn is_among(&self, host: &Rule, others: &[Rule]) -> bool {
        others.iter().any(|other| covers(other, host, self.apex))
    }

    /// If `earlier` passes TLS through, removes its hosts and ports from `parts`. Otherwise returns `parts` unchanged.
    fn exclude_passthrough(&mut self, parts: Vec<Credential>, earlier: &CredentialRule) -> Option<Vec<Credential>> {
        let Sends::NothingTo(passthrough_hosts) = &earlier.sends else { return Some(parts) };
        let mut remaining = Vec::new();
        for part in parts {
            if !part.ports.overlaps(&earlier.ports) {
                remaining.push(part);
                continue;
            }
            self.count_comparisons(&part.hosts, passthrough_hosts)?;
            let mut shared = part.clone();
            shared.hosts.retain(|host| !passthrough_hosts.is_empty() && !self.is_among(host, passthrough_hosts));
            let inside: Vec<Rule> =
                passthrough_hosts.iter().filter(|host| self.is_among(host, &shared.hosts)).cloned().collect();
            if inside.is_empty() && shared.hosts.len() == part.hosts.len() {
                remaining.push(part);
                continue;
            }
            shared.not_hosts.extend(inside);
            shared.ports = part.ports.intersect(&earlier.ports);
            let unshared = Credential { ports: part.ports.subtract(&earlier.ports), ..part };
            remaining
                .extend([shared, unshared].into_iter().filter(|part| !part.hosts.is_empty() && !part.ports.is_empty()));
        }
        (remaining.len() <= MAX_CREDENTIALS).then_some(remaining)
    }

    /// Returns a copy of the `earlier` rule's credential for the hosts and ports on which it takes precedence over
    /// `later`.
    ///
    /// A rule without `ports` becomes a credential for only one port, but in sandbox0 it matches first on every port.
    /// The copy is needed where a later credential lists one of those other ports. The outer `None` means that this
    /// would take too many comparisons.
    fn earlier_credential_for(&mut self, later: &Credential, earlier: &CredentialRule) -> Option<Option<Credential>> {
        let Sends::Credential(first) = &earlier.sends else { return Some(None) };
        let ports = later.ports.intersect(&earlier.ports).subtract(&first.ports);
        if ports.is_empty() {
            return Some(None);
        }
        self.count_comparisons(&later.hosts, &first.hosts)?;
        let mut hosts: Vec<Rule> =
            later.hosts.iter().filter(|host| self.is_among(host, &first.hosts)).cloned().collect();
        let is_narrower = |host: &&Rule| self.is_among(host, &later.hosts) && !self.is_among(host, &hosts);
        hosts.extend(first.hosts.iter().filter(is_narrower).cloned().collect::<Vec<_>>());
        let not_hosts = later.not_hosts.clone();
        Some((!hosts.is_empty()).then(|| Credential { hosts, not_hosts, ports, ..Credential::clone(first) }))
    }
}
