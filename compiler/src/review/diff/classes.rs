//! Cuts all names into classes that no policy of a comparison can tell apart, so that one lookup settles each.
//!
//! Each pattern of a rule is a class, less the classes inside it. Starred patterns can also overlap in part, and then
//! what they share is a class too, wherever that could change a lookup.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use egress_policy::{Action, Code, Diagnostic, DomainPattern, Evaluator, RuleId, Target, parents};

/// How many matching rules one comparison may visit, which keeps it to seconds.
const MAX_WORK: usize = 60_000_000;
/// What it costs, against looking at a rule, to compare two patterns, and to work out what they share.
const COMPARING_WORK: usize = 5;
const SHARING_WORK: usize = 1000;

#[derive(Default)]
pub struct Work(usize);

impl Work {
    pub fn add(&mut self, work: usize) {
        self.0 += work;
    }

    pub fn is_spent(&self) -> bool {
        self.0 > MAX_WORK
    }
}

pub fn too_many(policy: &Evaluator) -> Diagnostic {
    Diagnostic::error(Code::Limit, "too many rules match too many of the same names to compare")
        .at(&policy.compiled().policy.location, "in this policy")
        .help("merge the rules that have the same wildcard, and use fewer stars")
}

/// Looks names up so that two with the same ports and `within` give equal results, whichever rules they match.
pub struct Resolver<'a> {
    pub evaluator: &'a Evaluator,
    first_alike: HashMap<RuleId, RuleId>,
}

impl<'a> Resolver<'a> {
    pub fn new(evaluator: &'a Evaluator) -> Self {
        let mut first = HashMap::new();
        let first_alike = evaluator.rules().filter_map(|(id, rule)| match &rule.target {
            Target::Name { within, .. } => Some((id, *first.entry((within, &rule.ports)).or_insert(id))),
            _ => None,
        });
        Self { evaluator, first_alike: first_alike.collect() }
    }

    /// `None` if the name does not resolve.
    pub fn allows(&self, name: &str, work: &mut Work) -> Option<Vec<RuleId>> {
        let lookup = self.evaluator.lookup(name);
        work.add(lookup.allows.len());
        let mut allows: Vec<RuleId> = lookup.allows.iter().filter_map(|id| self.first_alike.get(id)).copied().collect();
        allows.sort_unstable();
        allows.dedup();
        lookup.decision.verdict.passes().then_some(allows)
    }
}

/// What matching a pattern can do to a lookup under one policy.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Effect {
    Denies,
    Allows(RuleId),
    /// The cluster's domain.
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

/// Patterns by their reversed suffix, then by the policy that they are in and their effect there.
type Splitters = BTreeMap<String, BTreeMap<(usize, Effect), Vec<DomainPattern>>>;

/// Sorts a domain just before the names below it.
fn reversed(name: &str) -> String {
    name.rsplit('.').flat_map(|label| [label, " "]).collect()
}

/// The classes, by domain. No wildcard among them matches its own base. `None` if there are too many.
pub fn of(resolvers: &[&Resolver<'_>], work: &mut Work) -> Option<Vec<DomainPattern>> {
    let (mut classes, mut splitters) = (BTreeSet::new(), Splitters::new());
    for (side, resolver) in resolvers.iter().enumerate() {
        let mut add = |pattern: DomainPattern, effect| {
            if !pattern.is_exact() {
                let alike = splitters.entry(reversed(pattern.suffix())).or_default().entry((side, effect));
                alike.or_default().push(pattern.clone());
            }
            classes.insert(pattern);
        };
        add(format!("*.{}", resolver.evaluator.compiled().facts.cluster_domain).parse().ok()?, Effect::Resolves);
        for (id, rule) in resolver.evaluator.rules() {
            let Some((pattern, alike)) = rule.pattern().zip(resolver.first_alike.get(&id)) else { continue };
            let effect = if rule.action == Action::Deny { Effect::Denies } else { Effect::Allows(*alike) };
            add(pattern.clone(), effect);
            if pattern.wildcard {
                add(pattern.apex(), effect);
            }
        }
    }
    if classes.iter().any(DomainPattern::is_starred) {
        let mut unsplit: Vec<DomainPattern> = classes.iter().cloned().collect();
        while let Some(class) = unsplit.pop() {
            let parts = parts(&class, &splitters, resolvers, work)?;
            unsplit.extend(parts.into_iter().filter(|part| classes.insert(part.clone())));
        }
    }
    let mut classes: Vec<DomainPattern> = classes.into_iter().collect();
    classes.sort_by_cached_key(|class| (reversed(class.base.as_str()), class.wildcard));
    Some(classes)
}

/// What a class shares with each pattern that could change its lookups.
///
/// Patterns that change nothing one by one change nothing together, so the others need no class.
fn parts(
    class: &DomainPattern,
    splitters: &Splitters,
    resolvers: &[&Resolver<'_>],
    work: &mut Work,
) -> Option<Vec<DomainPattern>> {
    if class.is_exact() {
        return Some(Vec::new());
    }
    let witness = class.witness();
    let lookups: Vec<_> = resolvers.iter().map(|resolver| resolver.allows(&witness, work)).collect();
    let suffix = reversed(class.suffix());
    let above = parents(class.suffix()).filter_map(|parent| splitters.get(&reversed(parent)));
    // A plain wildcard holds whole whatever lies below it.
    let is_near = |key: &String| *key == suffix || (class.is_starred() && key.starts_with(&suffix));
    let near = splitters.range(suffix.clone()..).take_while(|(key, _)| is_near(key)).map(|(_, patterns)| patterns);

    let mut parts = Vec::new();
    for ((side, effect), patterns) in above.chain(near).flatten() {
        work.add(1);
        if !effect.may_change(lookups.get(*side)?.as_ref()) {
            continue;
        }
        for pattern in patterns {
            let mut shared = class.intersection(pattern)?;
            shared.retain(|part| part != class && part != pattern);
            work.add(COMPARING_WORK + shared.len() * SHARING_WORK);
            if work.is_spent() {
                return None;
            }
            parts.extend(shared);
        }
    }
    (!work.is_spent()).then_some(parts)
}
