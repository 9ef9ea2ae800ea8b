//! The names through which one policy reaches more than another.

use std::collections::{BTreeMap, HashMap};

use egress_policy::{AddressSet, Diagnostic, DomainPattern, Evaluator, PatternMap, PortSet, Region, RuleId};

use super::classes::{self, Resolver, Work};

/// What it costs to build a rule's region, against looking at the rule.
const REGION_WORK: usize = 100;

/// What a name gives.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Access {
    /// The name resolves, and under the other policy it does not.
    pub lookup: bool,
    pub connections: BTreeMap<PortSet, AddressSet>,
}

/// A name or starred pattern, `*.name` for every name strictly below it, or `*` for every name; less the patterns in `except`.
pub struct Names {
    pub pattern: String,
    pub except: Vec<String>,
}

fn leased(resolver: &Resolver<'_>, allows: &[RuleId], work: &mut Work) -> Region {
    work.add(allows.len() * REGION_WORK);
    resolver.evaluator.name_region(allows.iter().copied()).subtract(resolver.evaluator.closed())
}

/// Groups of names, each with what `policy` gives them and `other` does not. `open` is what `other` needs no name for.
pub fn beyond(
    policy: &Evaluator,
    other: Option<&Evaluator>,
    open: &Region,
) -> Result<Vec<(Vec<Names>, Access)>, Diagnostic> {
    let (mine, theirs, mut work) = (Resolver::new(policy), other.map(Resolver::new), Work::default());
    let resolvers: Vec<&Resolver<'_>> = [&mine].into_iter().chain(&theirs).collect();
    let patterns = classes::of(&resolvers, &mut work).ok_or_else(|| classes::too_many(policy))?;
    let (mut known, mut accesses, mut classes) = (HashMap::new(), BTreeMap::new(), Vec::new());
    for pattern in [None].into_iter().chain(patterns.iter().map(Some)) {
        let name = pattern.map_or_else(|| "*".to_owned(), DomainPattern::witness);
        let lookups = (mine.allows(&name, &mut work), theirs.as_ref().and_then(|it| it.allows(&name, &mut work)));
        let access = *known.entry(lookups).or_insert_with_key(|(my_allows, their_allows)| {
            let mut region = my_allows.as_ref().map(|allows| leased(&mine, allows, &mut work)).unwrap_or_default();
            if let Some((theirs, allows)) = theirs.as_ref().zip(their_allows.as_ref()) {
                region = region.subtract(&leased(theirs, allows, &mut work)).subtract(open);
            }
            let access =
                Access { lookup: my_allows.is_some() && their_allows.is_none(), connections: region.by_ports() };
            let next = accesses.len();
            *accesses.entry(access).or_insert(next)
        });
        if work.is_spent() {
            return Err(classes::too_many(policy));
        }
        classes.push(Class { pattern, access });
    }
    let gains = accesses.into_iter().filter(|(access, _)| *access != Access::default());
    let mut groups: BTreeMap<usize, _> = gains.map(|(access, index)| (index, (Vec::new(), access))).collect();
    for (access, names) in entries(&classes) {
        groups.entry(access).and_modify(|(group, _)| group.push(names));
    }
    Ok(groups.into_values().collect())
}

struct Class<'a> {
    /// `None` for all other names, which is the first class.
    pattern: Option<&'a DomainPattern>,
    /// Classes that gain the same have the same number.
    access: usize,
}

/// A class that gains what a class around it gains is part of that one's entry. Any other is an exception to it.
fn entries(classes: &[Class<'_>]) -> Vec<(usize, Names)> {
    let patterns = || classes.iter().enumerate().filter_map(|(index, class)| Some((index, class.pattern?)));
    let mut places = PatternMap::default();
    for (index, pattern) in patterns() {
        *places.entry(pattern) = index;
    }
    let around = |(index, pattern): (usize, &DomainPattern)| {
        let witness = pattern.witness();
        (index, places.matches(&witness).copied().filter(|outer| *outer != index).chain([0]).collect::<Vec<_>>())
    };
    let mut outermost_first: Vec<(usize, Vec<usize>)> = patterns().map(around).collect();
    outermost_first.sort_by_key(|(_, around)| around.len());

    let access = |index: usize| classes.get(index).map_or(0, |class| class.access);
    let mut exceptions: BTreeMap<usize, Vec<usize>> = BTreeMap::from([(0, Vec::new())]);
    let mut excepted_from: HashMap<usize, Vec<usize>> = HashMap::new();
    for (index, around) in outermost_first {
        let left: Vec<usize> = around.iter().filter_map(|outer| excepted_from.get(outer)).flatten().copied().collect();
        let mut is_covered = false;
        for outer in around.into_iter().filter(|outer| !left.contains(outer)) {
            match exceptions.get_mut(&outer) {
                Some(_) if access(outer) == access(index) => is_covered = true,
                Some(except) => {
                    except.push(index);
                    excepted_from.entry(index).or_default().push(outer);
                }
                None => {}
            }
        }
        if !is_covered {
            exceptions.insert(index, Vec::new());
        }
    }
    let text =
        |index: usize| classes.get(index).and_then(|it| it.pattern).map_or("*".to_owned(), DomainPattern::describe);
    let entry = |(index, mut except): (usize, Vec<usize>)| {
        except.sort_unstable();
        (access(index), Names { pattern: text(index), except: except.into_iter().map(text).collect() })
    };
    exceptions.into_iter().map(entry).collect()
}
