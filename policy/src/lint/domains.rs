//! Finds domain rules that are redundant because of the order of the rules or the default action.

use std::collections::HashMap;

use super::warning::{MAX_COMPARED, covered_warning, makes_redundant, rule_warning};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Basis, Evaluator, NameIndex, RuleId, Verdict};
use crate::model::{Action, Rule, Target};
use crate::names::{DomainPattern, parents};

/// For one action, the last rule that lists each domain exactly, as a wildcard, or by one of its subdomains. A pattern
/// with a `*` inside a label counts as a wildcard over its suffix.
#[derive(Default)]
struct LastRules<'a> {
    exact: HashMap<&'a str, RuleId>,
    wildcard: HashMap<&'a str, RuleId>,
    subdomain: HashMap<&'a str, RuleId>,
}

pub(super) struct DomainChecks<'a> {
    evaluator: &'a Evaluator,
    index: &'a NameIndex,
    allows: LastRules<'a>,
    denies: LastRules<'a>,
    deny_ids: Vec<RuleId>,
}

impl<'a> DomainChecks<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let (allows, denies) = (LastRules::default(), LastRules::default());
        let mut this = Self { evaluator, index: evaluator.name_index(), allows, denies, deny_ids: Vec::new() };
        for (id, rule) in evaluator.rules() {
            let Some(pattern) = rule.pattern() else { continue };
            let last = if rule.action == Action::Allow { &mut this.allows } else { &mut this.denies };
            let base = pattern.suffix();
            let table = if pattern.is_exact() { &mut last.exact } else { &mut last.wildcard };
            table.insert(base, id);
            last.subdomain.extend(parents(base).map(|parent| (parent, id)));
            this.deny_ids.extend((rule.action == Action::Deny).then_some(id));
        }
        this
    }

    /// Returns whether a rule in `last` that comes after `id` may match one of the same domains as `pattern`.
    fn overlapped_later(&self, last: &LastRules<'_>, id: RuleId, pattern: &DomainPattern) -> bool {
        let (base, apex) = (pattern.suffix(), self.evaluator.compiled().policy.wildcard_apex);
        let near = [
            last.exact.get(base).filter(|_| apex || pattern.is_exact()),
            last.wildcard.get(base).filter(|_| apex || !pattern.is_exact()),
            last.subdomain.get(base).filter(|_| !pattern.is_exact()),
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
            (Action::Deny, Some(deny)) => Some(covered_warning(rule, deny)),
            (Action::Allow, None) => self.check_allow(id, rule, pattern, &witness),
            (Action::Deny, None) => self.check_deny(id, rule, pattern, &witness),
        }
    }

    fn check_allow(&self, id: RuleId, rule: &Rule, pattern: &DomainPattern, witness: &str) -> Option<Diagnostic> {
        let has_no_within = matches!(&rule.target, Target::Name { within, .. } if within.is_empty());
        let denied_later = self.overlapped_later(&self.denies, id, pattern);
        // The rule still has an effect if it makes the gateway listen on its ports.
        let adds_gateway_listener = self.evaluator.compiled().gateway_address().is_some() && !rule.ports.is_all();
        if has_no_within
            && !denied_later
            && !adds_gateway_listener
            && self.evaluator.default_verdict() == Verdict::Allowed
        {
            let help = "to allow only what is listed, write `defaultAction: deny`";
            return Some(
                rule_warning(Code::DeadRule, rule, "has no effect: the default action already allows it").help(help),
            );
        }
        // A later allow rule can replace this one only if no deny rule between them can match first.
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
            (outer.covers(&inner) && makes_redundant((*other_id, other), (id, rule), same))
                .then(|| covered_warning(rule, other))
        })
    }

    fn check_deny(&self, id: RuleId, rule: &Rule, pattern: &DomainPattern, witness: &str) -> Option<Diagnostic> {
        // The rule is needed if it decides the requests that an earlier request rule does not match.
        if self.evaluator.request_rules(witness).any(|(other, _)| other < id) {
            return None;
        }
        // After an allow rule has expired, a later deny rule takes effect.
        let is_permanent = |allow: &&RuleId| self.evaluator.rule(**allow).is_some_and(|allow| allow.expires.is_none());
        let first_allows = self.index.matches(witness);
        let first_allow =
            first_allows.filter_map(|matches| matches.allows.iter().take(MAX_COMPARED).find(is_permanent)).min();
        if let Some(allow) = first_allow.filter(|allow| **allow < id).and_then(|allow| self.evaluator.rule(*allow)) {
            let effect = match self.overlapped_later(&self.allows, id, pattern) {
                true => "blocks no domain, and only prevents later allow rules from applying",
                false => "blocks no domain",
            };
            return Some(shadowed(rule, effect, allow));
        }
        let domain = &self.evaluator.compiled().facts.cluster_domain;
        let touches_cluster = self.evaluator.lookup(&format!("*.{domain}")).decision.basis != Basis::DefaultAction
            && (parents(witness).any(|parent| parent == domain) || domain.ends_with(pattern.suffix()));
        let is_redundant = self.evaluator.default_verdict() == Verdict::Blocked
            && !touches_cluster
            && !self.overlapped_later(&self.allows, id, pattern);
        let help = "remove it; a deny rule is needed only to exclude domains from a later wildcard or from \
            `defaultAction: allow`";
        is_redundant.then(|| {
            rule_warning(Code::DeadRule, rule, "has no effect: the default action already blocks it").help(help)
        })
    }
}

fn shadowed(rule: &Rule, effect: &str, by: &Rule) -> Diagnostic {
    rule_warning(Code::ShadowedRule, rule, &format!("{effect}: `{by}` matches first"))
        .at(&by.location, "that rule")
        .help("domain rules are evaluated in order, so move this rule above the other")
}
