//! Partitions all domain names into equivalence classes, so that one lookup per class decides a comparison.
//!
//! Two names are in the same class if none of the compared policies treats them differently. Each pattern of a rule is
//! a class, minus the classes inside it. Patterns with an inner `*` can also overlap partially. Their intersection is
//! then another class, if it could change the result of a lookup.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::budget::WorkBudget;
use crate::addresses::{PortSet, Region};
use crate::diagnostics::{Code, Diagnostic};
use crate::evaluator::{Evaluator, RuleId};
use crate::model::{Action, Rule, RuleMeaning, Target};
use crate::names::{DomainPattern, parents};

/// The cost of comparing two patterns, in rule visits.
const COMPARISON_COST: usize = 5;
/// The cost of each new class that an intersection produces, in rule visits.
const INTERSECTION_COST: usize = 1000;

pub fn too_complex(policy: &Evaluator) -> Diagnostic {
    Diagnostic::error(
        Code::Limit,
        "the policies cannot be compared, because too many of their rules match the same domains",
    )
    .at(&policy.compiled().policy.location, "in this policy")
    .help("merge rules that have the same wildcard pattern, and use fewer wildcards")
}

/// Looks up domains so that rules with the same ports and `within` count as one rule. Two domains that get the same
/// access then give equal results, whichever rules they match.
pub struct CanonicalLookup<'a> {
    pub evaluator: &'a Evaluator,
    first_equivalent: HashMap<RuleId, RuleId>,
    /// The ports that are compared, for each rule that is the first of its kind.
    ports: HashMap<RuleId, PortSet>,
}

impl<'a> CanonicalLookup<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        Self::with_ports(evaluator, |rule| rule.ports.clone())
    }

    /// Treats each allow rule as if it had only the ports that `ports_of` returns for it.
    pub fn with_ports(evaluator: &'a Evaluator, ports_of: impl Fn(&Rule) -> PortSet) -> Self {
        let mut first = HashMap::new();
        let first_equivalent = evaluator.rules().filter_map(|(id, rule)| {
            // A lookup returns only allows. Inspection, request rules and time have comparisons of their own.
            let RuleMeaning { action: _, target, ports: _, inspect: _, http: _, expires: _ } = rule.meaning();
            let Target::Name { within, .. } = target else { return None };
            Some((id, *first.entry((within, ports_of(rule))).or_insert(id)))
        });
        let first_equivalent = first_equivalent.collect();
        Self { evaluator, first_equivalent, ports: first.into_iter().map(|((_, ports), id)| (id, ports)).collect() }
    }

    /// Returns the addresses and ports that a result of [`Self::allows`] opens.
    pub fn opened_by(&self, allows: &[RuleId]) -> Region {
        let parts = allows.iter().filter_map(|id| Some((self.evaluator.addresses(*id), self.ports.get(id)?.clone())));
        Region::from_parts(parts).subtract(self.evaluator.closed())
    }

    /// Returns the allow rules that match `name`, or `None` if it does not resolve.
    pub fn allows(&self, name: &str, work: &WorkBudget) -> Option<Vec<RuleId>> {
        let lookup = self.evaluator.lookup(name);
        work.add(lookup.allows.len());
        let mut allows: Vec<RuleId> =
            lookup.allows.iter().filter_map(|id| self.first_equivalent.get(id)).copied().collect();
        allows.sort_unstable();
        allows.dedup();
        lookup.decision.verdict.passes().then_some(allows)
    }
}

/// The effect that matching a pattern can have on a lookup under one policy.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Effect {
    Denies,
    Allows(RuleId),
    /// The pattern is the cluster domain, whose names resolve without a rule.
    Resolves,
}

impl Effect {
    fn may_change(self, lookup: Option<&Vec<RuleId>>) -> bool {
        match self {
            Self::Denies => lookup.is_some(),
            Self::Allows(id) => lookup.is_none_or(|allows| !allows.contains(&id)),
            Self::Resolves => lookup.is_none(),
        }
    }
}

/// Groups patterns by their reversed suffix, and then by the index of their policy and their effect in it.
type PatternIndex = BTreeMap<String, BTreeMap<(usize, Effect), Vec<DomainPattern>>>;

/// Reverses the labels of a name, so that a domain sorts directly before its subdomains.
fn reversed(name: &str) -> String {
    name.rsplit('.').flat_map(|label| [label, " "]).collect()
}

/// Returns the classes, sorted by domain, or `None` if there are too many. A wildcard class never includes its base
/// domain.
pub fn partition(lookups_by_policy: &[&CanonicalLookup<'_>], work: &WorkBudget) -> Option<Vec<DomainPattern>> {
    let (mut classes, mut patterns_by_suffix) = (BTreeSet::new(), PatternIndex::new());
    for (side, policy) in lookups_by_policy.iter().enumerate() {
        let mut add = |pattern: DomainPattern, effect| {
            if !pattern.is_exact() {
                let equivalent =
                    patterns_by_suffix.entry(reversed(pattern.suffix())).or_default().entry((side, effect));
                equivalent.or_default().push(pattern.clone());
            }
            classes.insert(pattern);
        };
        add(format!("*.{}", policy.evaluator.compiled().facts.cluster_domain).parse().ok()?, Effect::Resolves);
        for (id, rule) in policy.evaluator.rules() {
            let Some((pattern, equivalent)) = rule.pattern().zip(policy.first_equivalent.get(&id)) else { continue };
            let effect = if rule.action == Action::Deny { Effect::Denies } else { Effect::Allows(*equivalent) };
            add(pattern.clone(), effect);
            if pattern.wildcard {
                add(pattern.apex(), effect);
            }
        }
    }
    if classes.iter().any(DomainPattern::is_starred) {
        let mut pending: Vec<DomainPattern> = classes.iter().cloned().collect();
        while let Some(class) = pending.pop() {
            let parts = parts(&class, &patterns_by_suffix, lookups_by_policy, work)?;
            pending.extend(parts.into_iter().filter(|part| classes.insert(part.clone())));
        }
    }
    let mut classes: Vec<DomainPattern> = classes.into_iter().collect();
    classes.sort_by_cached_key(|class| (reversed(class.base_text()), class.wildcard));
    Some(classes)
}

/// Returns the intersections of a class with each pattern that could change the result of its lookups.
///
/// Patterns that change nothing individually also change nothing together, so the other patterns need no class.
fn parts(
    class: &DomainPattern,
    patterns_by_suffix: &PatternIndex,
    lookups_by_policy: &[&CanonicalLookup<'_>],
    work: &WorkBudget,
) -> Option<Vec<DomainPattern>> {
    if class.is_exact() {
        return Some(Vec::new());
    }
    let witness = class.witness();
    let lookups: Vec<_> = lookups_by_policy.iter().map(|policy| policy.allows(&witness, work)).collect();
    let suffix = reversed(class.suffix());
    let above = parents(class.suffix()).filter_map(|parent| patterns_by_suffix.get(&reversed(parent)));
    // A plain wildcard fully contains every pattern below it, so it cannot overlap those partially.
    let is_near = |key: &String| *key == suffix || (class.is_starred() && key.starts_with(&suffix));
    let near =
        patterns_by_suffix.range(suffix.clone()..).take_while(|(key, _)| is_near(key)).map(|(_, patterns)| patterns);

    let mut parts = Vec::new();
    for ((side, effect), patterns) in above.chain(near).flatten() {
        work.add(1);
        if !effect.may_change(lookups.get(*side)?.as_ref()) {
            continue;
        }
        for pattern in patterns {
            let mut shared = class.intersection(pattern)?;
            shared.retain(|part| part != class && part != pattern);
            work.add(COMPARISON_COST + shared.len() * INTERSECTION_COST);
            if work.is_exhausted() {
                return None;
            }
            parts.extend(shared);
        }
    }
    (!work.is_exhausted()).then_some(parts)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::test_policies::with_rules;

    /// Returns the classes of one policy, without the one for the cluster domain.
    fn classes(rules: &str) -> Vec<String> {
        let policy = with_rules(rules);
        let classes = partition(&[&CanonicalLookup::new(&policy)], &WorkBudget::default()).unwrap();
        classes.iter().map(DomainPattern::describe).filter(|class| class != "*.cluster.local").collect()
    }

    #[test]
    fn a_wildcard_is_split_from_its_base_domain_and_classes_are_sorted_by_domain() {
        let rules =
            "{action: allow, target: b.test}, {action: deny, target: x.a.test}, {action: allow, target: '*.a.test'}";
        assert_eq!(classes(rules), ["a.test", "*.a.test", "x.a.test", "b.test"]);
    }

    #[test]
    fn an_intersection_is_a_class_only_if_it_can_change_a_lookup() {
        let with_second = |action| {
            classes(&format!("{{action: allow, target: 'api*.a.test'}}, {{action: {action}, target: '*-dev.a.test'}}"))
        };
        assert_eq!(with_second("deny"), ["*-dev.a.test", "api*.a.test", "api*-dev.a.test"]);
        assert_eq!(with_second("allow"), ["*-dev.a.test", "api*.a.test"]);
    }
}
