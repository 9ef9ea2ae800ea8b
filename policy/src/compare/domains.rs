//! Finds the domains through which one policy reaches more than another.

use std::collections::{BTreeMap, HashMap};

use super::budget::WorkBudget;
use super::classes::{self, CanonicalLookup};
use crate::addresses::{AddressSet, PortSet, Region};
use crate::diagnostics::Diagnostic;
use crate::evaluator::RuleId;
use crate::names::{DomainPattern, PatternMap};

/// The cost of building one rule's region, in rule visits.
const REGION_COST: usize = 100;

/// The access that one policy gives to a domain and the other policy does not.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Access {
    /// Whether the domain resolves only under this policy.
    pub lookup: bool,
    pub connections: BTreeMap<PortSet, AddressSet>,
}

/// The domains that match `pattern` and none of the patterns in `except`. Here `*.example.com` matches only subdomains,
/// and `*` matches every domain.
pub struct Domains {
    pub pattern: String,
    pub except: Vec<String>,
    /// A sample name that matches `pattern` and no narrower pattern.
    pub(super) witness: String,
}

fn opened_by(lookup: &CanonicalLookup<'_>, allows: &[RuleId], work: &WorkBudget) -> Region {
    work.add(allows.len() * REGION_COST);
    lookup.opened_by(allows)
}

/// Returns groups of domains, each with the access that one policy gives them and the other does not. `open` is
/// what the other allows without any DNS lookup.
pub fn beyond(
    policy_lookup: &CanonicalLookup<'_>,
    other_lookup: Option<&CanonicalLookup<'_>>,
    open: &Region,
) -> Result<Vec<(Vec<Domains>, Access)>, Diagnostic> {
    group(policy_lookup, other_lookup, |allows_here, allows_in_other, work| {
        let mut region = allows_here.map(|allows| opened_by(policy_lookup, allows, work)).unwrap_or_default();
        if let Some((other_lookup, allows)) = other_lookup.zip(allows_in_other) {
            region = region.subtract(&opened_by(other_lookup, allows, work)).subtract(open);
        }
        Access { lookup: allows_here.is_some() && allows_in_other.is_none(), connections: region.by_ports() }
    })
}

/// Returns groups of domains, each with the access that both a claim and its pool give them. One of the two may allow
/// by the domain what the other allows by the address, so `open` has what each allows without any DNS lookup.
pub fn shared(
    [claim, pool]: [&CanonicalLookup<'_>; 2],
    [open_in_claim, open_in_pool]: [&Region; 2],
) -> Result<Vec<(Vec<Domains>, Access)>, Diagnostic> {
    let open_in_both = open_in_claim.intersect(open_in_pool);
    group(claim, Some(pool), |allows_in_claim, allows_in_pool, work| {
        let Some((in_claim, in_pool)) = allows_in_claim.zip(allows_in_pool) else { return Access::default() };
        let (by_claim, by_pool) = (opened_by(claim, in_claim, work), opened_by(pool, in_pool, work));
        let by_one = by_claim.intersect(open_in_pool).union(&by_pool.intersect(open_in_claim));
        let region = by_claim.intersect(&by_pool).union(&by_one.subtract(&open_in_both));
        Access { lookup: true, connections: region.by_ports() }
    })
}

/// Groups all domains by what `access_of` makes of the allow rules that match them in each policy.
fn group(
    policy_lookup: &CanonicalLookup<'_>,
    other_lookup: Option<&CanonicalLookup<'_>>,
    access_of: impl Fn(Option<&[RuleId]>, Option<&[RuleId]>, &WorkBudget) -> Access,
) -> Result<Vec<(Vec<Domains>, Access)>, Diagnostic> {
    let (policy, work) = (policy_lookup.evaluator, WorkBudget::default());
    let policy_lookups: Vec<&CanonicalLookup<'_>> = [policy_lookup].into_iter().chain(other_lookup).collect();
    let patterns = classes::partition(&policy_lookups, &work).ok_or_else(|| classes::too_complex(policy))?;
    let (mut known, mut accesses, mut classes) = (HashMap::new(), BTreeMap::new(), Vec::new());
    for pattern in [None].into_iter().chain(patterns.iter().map(Some)) {
        let name = pattern.map_or_else(|| "*".to_owned(), DomainPattern::witness);
        let lookups = (policy_lookup.allows(&name, &work), other_lookup.and_then(|other| other.allows(&name, &work)));
        let access = *known.entry(lookups).or_insert_with_key(|(allows_here, allows_in_other)| {
            let next = accesses.len();
            *accesses.entry(access_of(allows_here.as_deref(), allows_in_other.as_deref(), &work)).or_insert(next)
        });
        if work.is_exhausted() {
            return Err(classes::too_complex(policy));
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
    /// `None` for the first class, which contains every domain that no pattern matches.
    pattern: Option<&'a DomainPattern>,
    /// An index that is equal for classes that gain the same access.
    access: usize,
}

/// Lists the classes as patterns with exceptions. A class with the same access as an enclosing class is part of that
/// class's entry. Otherwise it is an exception to that entry, and gets its own.
fn entries(classes: &[Class<'_>]) -> Vec<(usize, Domains)> {
    let patterns = || classes.iter().enumerate().filter_map(|(index, class)| Some((index, class.pattern?)));
    let mut index_by_pattern = PatternMap::default();
    for (index, pattern) in patterns() {
        *index_by_pattern.entry(pattern) = index;
    }
    let enclosing = |(index, pattern): (usize, &DomainPattern)| {
        let witness = pattern.witness();
        (
            index,
            index_by_pattern.matches(&witness).copied().filter(|outer| *outer != index).chain([0]).collect::<Vec<_>>(),
        )
    };
    let mut outermost_first: Vec<(usize, Vec<usize>)> = patterns().map(enclosing).collect();
    outermost_first.sort_by_key(|(_, enclosing)| enclosing.len());

    let access = |index: usize| classes.get(index).map_or(0, |class| class.access);
    let mut exceptions: BTreeMap<usize, Vec<usize>> = BTreeMap::from([(0, Vec::new())]);
    let mut excepted_from: HashMap<usize, Vec<usize>> = HashMap::new();
    for (index, enclosing) in outermost_first {
        let excepting_classes: Vec<usize> =
            enclosing.iter().filter_map(|outer| excepted_from.get(outer)).flatten().copied().collect();
        let mut is_covered = false;
        for outer in enclosing.into_iter().filter(|outer| !excepting_classes.contains(outer)) {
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
    let text = |index: usize| {
        classes.get(index).and_then(|class| class.pattern).map_or("*".to_owned(), DomainPattern::describe)
    };
    let entry = |(index, mut except): (usize, Vec<usize>)| {
        except.sort_unstable();
        let witness = classes.get(index).and_then(|class| class.pattern).map_or("*".to_owned(), DomainPattern::witness);
        (access(index), Domains { pattern: text(index), except: except.into_iter().map(text).collect(), witness })
    };
    exceptions.into_iter().map(entry).collect()
}
