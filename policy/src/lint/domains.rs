//! Finds name rules that the order of the rules, or the default action, makes needless.

use std::collections::HashMap;

use super::warning::{MAX_COMPARED, covered, finding, prevails};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Basis, Evaluator, NameIndex, RuleId, Verdict};
use crate::model::{Action, Rule, Target};
use crate::names::{DomainPattern, parents};

/// The last rule of one action at, above and below each name. A starred pattern counts as a wildcard over its suffix.
#[derive(Default)]
struct Last<'a> {
    exact: HashMap<&'a str, RuleId>,
    wildcard: HashMap<&'a str, RuleId>,
    below: HashMap<&'a str, RuleId>,
}

pub(super) struct Names<'a> {
    evaluator: &'a Evaluator,
    index: &'a NameIndex,
    allows: Last<'a>,
    denies: Last<'a>,
    deny_ids: Vec<RuleId>,
}

impl<'a> Names<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let (allows, denies) = (Last::default(), Last::default());
        let mut this = Self { evaluator, index: evaluator.name_index(), allows, denies, deny_ids: Vec::new() };
        for (id, rule) in evaluator.rules() {
            let Some(pattern) = rule.pattern() else { continue };
            let last = if rule.action == Action::Allow { &mut this.allows } else { &mut this.denies };
            let base = pattern.suffix();
            let table = if pattern.is_exact() { &mut last.exact } else { &mut last.wildcard };
            table.insert(base, id);
            last.below.extend(parents(base).map(|parent| (parent, id)));
            this.deny_ids.extend((rule.action == Action::Deny).then_some(id));
        }
        this
    }

    /// Whether a rule in `last` after `id` may share a name with `pattern`.
    fn overlapped_later(&self, last: &Last<'_>, id: RuleId, pattern: &DomainPattern) -> bool {
        let (base, apex) = (pattern.suffix(), self.evaluator.compiled().policy.wildcard_apex);
        let near = [
            last.exact.get(base).filter(|_| apex || pattern.is_exact()),
            last.wildcard.get(base).filter(|_| apex || !pattern.is_exact()),
            last.below.get(base).filter(|_| !pattern.is_exact()),
        ];
        near.into_iter()
            .flatten()
            .chain(parents(base).filter_map(|parent| last.wildcard.get(parent)))
            .any(|other| *other > id)
    }

    pub fn check(&self, id: RuleId, rule: &Rule, pattern: &DomainPattern) -> Option<Diagnostic> {
        let witness = pattern.witness();
        let earlier_deny =
            self.index.first_deny(&witness).filter(|deny| *deny < id).and_then(|deny| self.evaluator.rule(deny));
        match (rule.action, earlier_deny) {
            (Action::Allow, Some(deny)) => Some(shadowed(rule, "never takes effect", deny)),
            (Action::Deny, Some(deny)) => Some(covered(rule, deny)),
            (Action::Allow, None) => self.check_allow(id, rule, pattern, &witness),
            (Action::Deny, None) => self.check_deny(id, rule, pattern, &witness),
        }
    }

    fn check_allow(&self, id: RuleId, rule: &Rule, pattern: &DomainPattern, witness: &str) -> Option<Diagnostic> {
        let unbounded = matches!(&rule.target, Target::Name { within, .. } if within.is_empty());
        let denied_later = self.overlapped_later(&self.denies, id, pattern);
        // It has a gateway listen on its ports.
        let is_listened_for = self.evaluator.compiled().gateway_address().is_some() && !rule.ports.is_all();
        if unbounded && !denied_later && !is_listened_for && self.evaluator.default_verdict() == Verdict::Allowed {
            let help = "to allow only what is listed, write `defaultAction: deny`";
            return Some(
                finding(Code::DeadRule, rule, "changes nothing: the default action allows it already").help(help),
            );
        }
        // A later allow stands in for this one only if no deny between them can end the walk.
        let next_deny = self.deny_ids.get(self.deny_ids.partition_point(|deny| *deny < id)).filter(|_| denied_later);
        let candidates = self.index.matches(witness).flat_map(|matches| matches.allows.iter().take(MAX_COMPARED));
        let mut candidates = candidates.filter(|other| **other != id && next_deny.is_none_or(|deny| *other < deny));
        candidates.find_map(|other_id| {
            let other = self
                .evaluator
                .rule(*other_id)
                .filter(|other| !other.is_implied() && other.ports.covers(&rule.ports))?;
            let (outer, inner) = (self.evaluator.addresses_of(*other_id), self.evaluator.addresses_of(id));
            let same = other.pattern() == Some(pattern) && outer == inner;
            (outer.covers(&inner) && prevails((*other_id, other), (id, rule), same)).then(|| covered(rule, other))
        })
    }

    fn check_deny(&self, id: RuleId, rule: &Rule, pattern: &DomainPattern, witness: &str) -> Option<Diagnostic> {
        // It decides the requests that an earlier allow leaves.
        if self.evaluator.request_rules(witness).any(|(other, _)| other < id) {
            return None;
        }
        let first_allow = self.index.matches(witness).filter_map(|matches| matches.allows.first()).min();
        if let Some(allow) = first_allow.filter(|allow| **allow < id).and_then(|allow| self.evaluator.rule(*allow)) {
            let effect = match self.overlapped_later(&self.allows, id, pattern) {
                true => "blocks no name, and only keeps later allows from applying",
                false => "blocks no name",
            };
            return Some(shadowed(rule, effect, allow));
        }
        let domain = &self.evaluator.compiled().facts.cluster_domain;
        let touches_cluster = self.evaluator.lookup(&format!("*.{domain}")).decision.basis != Basis::DefaultAction
            && (parents(witness).any(|parent| parent == domain) || domain.ends_with(pattern.suffix()));
        let needless = self.evaluator.default_verdict() == Verdict::Blocked
            && !touches_cluster
            && !self.overlapped_later(&self.allows, id, pattern);
        let help = "remove it; a deny is for carving names out of a later wildcard, or out of default allow";
        needless
            .then(|| finding(Code::DeadRule, rule, "changes nothing: the default action blocks it already").help(help))
    }
}

fn shadowed(rule: &Rule, effect: &str, by: &Rule) -> Diagnostic {
    finding(Code::ShadowedRule, rule, &format!("{effect}: `{by}` matches first"))
        .at(&by.location, "that rule")
        .help("name rules are read in order: move this one above the other")
}
