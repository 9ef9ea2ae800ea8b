//! The names through which one policy reaches more than another.
//!
//! The patterns of both policies cut all names into classes that neither policy can tell apart, so one lookup settles
//! each class: a name that some rule spells out, the other names below a wildcard, and all the rest.

use std::collections::{BTreeMap, HashMap};

use egress_policy::{AddressSet, Code, Diagnostic, Evaluator, PortSet, Region, RuleId, Target, parents};

/// How many matching rules one comparison may visit, which keeps it to seconds.
const MAX_WORK: usize = 60_000_000;
/// What it costs to build a rule's region, against looking at the rule.
const REGION_WORK: usize = 100;

/// What a name gives.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Access {
    /// The name resolves, and under the other policy it does not.
    pub lookup: bool,
    pub connections: BTreeMap<PortSet, AddressSet>,
}

/// A name, `*.name` for every name strictly below it, or `*` for every name; less the patterns in `except`.
pub struct Names {
    pub pattern: String,
    pub except: Vec<String>,
}

/// A class by its base and whether it is a wildcard. That of all other names has no base.
type Class<'a> = (&'a str, bool);

fn pattern((base, wildcard): Class<'_>) -> String {
    match (base, wildcard) {
        ("", _) => "*".to_owned(),
        (_, true) => format!("*.{base}"),
        (_, false) => base.to_owned(),
    }
}

/// Each wildcard comes before the classes inside it.
fn classes<'a>(evaluators: impl Iterator<Item = &'a Evaluator>) -> Vec<Class<'a>> {
    let mut classes = vec![("", true)];
    for evaluator in evaluators {
        classes.push((evaluator.compiled().facts.cluster_domain.as_str(), true));
        for pattern in evaluator.rules().filter_map(|(_, rule)| rule.pattern()) {
            classes.extend([(pattern.base.as_str(), false), (pattern.base.as_str(), pattern.wildcard)]);
        }
    }
    classes.sort_by_cached_key(|(base, wildcard)| (base.rsplit('.').collect::<Vec<_>>().join(" "), *wildcard));
    classes.dedup();
    classes
}

/// Looks names up so that two with the same ports and `within` give equal results, whichever rules they match.
struct Resolver<'a> {
    evaluator: &'a Evaluator,
    first_alike: HashMap<RuleId, RuleId>,
}

impl<'a> Resolver<'a> {
    fn new(evaluator: &'a Evaluator) -> Self {
        let mut first = HashMap::new();
        let first_alike = evaluator.rules().filter_map(|(id, rule)| match &rule.target {
            Target::Name { within, .. } => Some((id, *first.entry((within, &rule.ports)).or_insert(id))),
            _ => None,
        });
        Self { evaluator, first_alike: first_alike.collect() }
    }

    /// `None` if the name does not resolve.
    fn allows(&self, name: &str, work: &mut usize) -> Option<Vec<RuleId>> {
        let lookup = self.evaluator.lookup(name);
        *work += lookup.allows.len();
        let mut allows: Vec<RuleId> = lookup.allows.iter().filter_map(|id| self.first_alike.get(id)).copied().collect();
        allows.sort_unstable();
        allows.dedup();
        lookup.decision.verdict.passes().then_some(allows)
    }

    fn leased(&self, allows: &[RuleId], work: &mut usize) -> Region {
        *work += allows.len() * REGION_WORK;
        self.evaluator.name_region(allows.iter().copied()).subtract(self.evaluator.closed())
    }
}

/// Groups of names, each with what `policy` gives them and `other` does not. `open` is what `other` needs no name for.
pub fn beyond(
    policy: &Evaluator,
    other: Option<&Evaluator>,
    open: &Region,
) -> Result<Vec<(Vec<Names>, Access)>, Diagnostic> {
    let (mine, theirs, mut work) = (Resolver::new(policy), other.map(Resolver::new), 0);
    let (mut known, mut accesses) = (HashMap::new(), BTreeMap::new());
    // A class that gains what the wildcard around it gains is part of that wildcard's entry.
    let mut entries: Vec<(usize, Names)> = Vec::new();
    let mut entry_of_wildcard: HashMap<&str, usize> = HashMap::new();
    for class @ (base, wildcard) in classes([policy].into_iter().chain(other)) {
        // No rule can name the label `*`, so a wildcard's own text is a name of its class.
        let name = pattern(class);
        let lookups = (mine.allows(&name, &mut work), theirs.as_ref().and_then(|it| it.allows(&name, &mut work)));
        let access = *known.entry(lookups).or_insert_with_key(|(my_allows, their_allows)| {
            let mut region = my_allows.as_ref().map(|allows| mine.leased(allows, &mut work)).unwrap_or_default();
            if let Some((theirs, allows)) = theirs.as_ref().zip(their_allows.as_ref()) {
                region = region.subtract(&theirs.leased(allows, &mut work)).subtract(open);
            }
            let access =
                Access { lookup: my_allows.is_some() && their_allows.is_none(), connections: region.by_ports() };
            let next = accesses.len();
            *accesses.entry(access).or_insert(next)
        });
        if work > MAX_WORK {
            return Err(Diagnostic::error(Code::Limit, "too many rules match too many of the same names to compare")
                .at(&policy.compiled().policy.location, "in this policy")
                .help("merge the rules that have the same wildcard"));
        }
        let around = parents(base).chain([""]).find_map(|parent| entry_of_wildcard.get(parent)).copied();
        let (mut entry, own) = (entries.len(), Names { pattern: name, except: Vec::new() });
        match around.and_then(|index| Some((index, entries.get_mut(index)?))) {
            Some((index, (around, _))) if *around == access => entry = index,
            around => {
                around.into_iter().for_each(|(_, (_, names))| names.except.push(own.pattern.clone()));
                entries.push((access, own));
            }
        }
        entry_of_wildcard.extend(wildcard.then_some((base, entry)));
    }
    let gains = accesses.into_iter().filter(|(access, _)| *access != Access::default());
    let mut groups: BTreeMap<usize, _> = gains.map(|(access, index)| (index, (Vec::new(), access))).collect();
    for (access, names) in entries {
        groups.entry(access).and_modify(|(group, _)| group.push(names));
    }
    Ok(groups.into_values().collect())
}
