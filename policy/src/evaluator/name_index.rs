//! Finds the domain rules that match a name, in time that does not depend on the number of rules.

use super::decision::RuleId;
use crate::model::Action;
use crate::names::{DomainPattern, PatternMap};

/// The rules that have one pattern.
#[derive(Debug, Default)]
pub(crate) struct Matches {
    /// The allow rules, in rule order.
    pub allows: Vec<RuleId>,
    pub first_deny: Option<RuleId>,
}

#[derive(Debug, Default)]
pub(crate) struct NameIndex(PatternMap<Matches>);

impl NameIndex {
    /// Adds a rule. Rules must be added in order. With `apex`, `*.example.com` also matches `example.com`.
    pub fn add(&mut self, id: RuleId, action: Action, pattern: &DomainPattern, apex: bool) {
        let base = (apex && pattern.wildcard).then(|| pattern.apex());
        for pattern in base.iter().chain([pattern]) {
            let matches = self.0.entry(pattern);
            match action {
                Action::Allow => matches.allows.push(id),
                Action::Deny => matches.first_deny = matches.first_deny.or(Some(id)),
            }
        }
    }

    pub fn matches(&self, name: &str) -> impl Iterator<Item = &Matches> {
        self.0.matches(name)
    }

    pub fn first_deny(&self, name: &str) -> Option<RuleId> {
        self.matches(name).filter_map(|matches| matches.first_deny).min()
    }
}
