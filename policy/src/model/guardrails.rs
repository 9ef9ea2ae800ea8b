//! Defines the guardrails, which are the limits that a profile puts on every policy.

use std::collections::BTreeSet;

use super::policy::{Policy, Tier};
use super::rule::Rule;
use crate::diagnostics::Code;

/// The limits that no policy, flag or write to the sidecar's API can exceed.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Guardrails {
    /// Domain and IP deny rules that come before every other rule.
    pub deny: Vec<Rule>,
    /// The most that a policy may allow.
    pub ceiling: Option<Box<Ceiling>>,
    /// The codes of the warnings that are errors.
    pub forbid: BTreeSet<Code>,
    /// Whether every policy inspects, because the ceiling has request rules. Without inspection, a client could avoid
    /// them through another allowed domain on the same IP address.
    pub(crate) turns_on_inspection: bool,
}

/// A policy with its tier, which other policies are compared with. Its domain sets are expanded.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Ceiling {
    pub policy: Policy,
    pub tier: Tier,
}

impl Guardrails {
    pub(crate) fn new(deny: Vec<Rule>, ceiling: Option<Ceiling>, forbid: BTreeSet<Code>) -> Self {
        let turns_on_inspection =
            ceiling.iter().flat_map(|ceiling| &ceiling.policy.rules).any(|rule| !rule.http.is_empty());
        Self { deny, ceiling: ceiling.map(Box::new), forbid, turns_on_inspection }
    }

    /// Adds other guardrails to these. If both have a ceiling, only this one's is kept, so the caller must check a
    /// policy against each.
    #[doc(hidden)]
    pub fn add(&mut self, other: &Self) {
        self.deny.extend(other.deny.iter().cloned());
        self.ceiling = self.ceiling.take().or_else(|| other.ceiling.clone());
        self.forbid.extend(&other.forbid);
        self.turns_on_inspection |= other.turns_on_inspection;
    }

    pub fn is_empty(&self) -> bool {
        self.deny.is_empty() && self.ceiling.is_none() && self.forbid.is_empty()
    }

    /// Returns the guardrails without those that reject a policy. What is left still changes what a policy allows.
    #[doc(hidden)]
    pub fn only_denies(&self) -> Self {
        Self { deny: self.deny.clone(), turns_on_inspection: self.turns_on_inspection, ..Self::default() }
    }

    /// Returns the first deny rule for a domain, if there is one.
    #[doc(hidden)]
    pub fn first_denied_domain(&self) -> Option<&Rule> {
        self.deny.iter().find(|rule| rule.pattern().is_some())
    }
}

impl Ceiling {
    /// Builds a ceiling from the parts of a policy that decide what it allows.
    #[doc(hidden)]
    pub fn new(policy: Policy, tier: Tier) -> Self {
        let Policy { default_action, rules, wildcard_apex, audit, inspect, decrypt, location, .. } = policy;
        let policy =
            Policy { default_action, rules, wildcard_apex, audit, inspect, decrypt, ..Policy::empty(location) };
        Self { policy, tier }
    }
}
