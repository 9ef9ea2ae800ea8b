//! Partitions the domains that two policies decrypt into classes that match the same patterns.

use std::collections::BTreeSet;

use crate::evaluator::Evaluator;
use crate::names::DomainPattern;

/// How many pairs of patterns one comparison may intersect. The limits keep a comparison down to seconds.
const MAX_PAIRS: usize = 5_000_000;
/// How many classes the intersections may add.
const MAX_INTERSECTIONS: usize = 10_000;

/// Returns one representative domain name for each class of the domains that `is_relevant` selects, or `None` if there
/// are too many classes. The name `*` represents the domains that no pattern matches.
pub fn names(policies: [&Evaluator; 2], is_relevant: impl Fn(&str) -> bool) -> Option<BTreeSet<String>> {
    let patterns = patterns(policies);
    let mut classes: BTreeSet<DomainPattern> =
        patterns.iter().filter(|pattern| is_relevant(&pattern.witness())).cloned().collect();

    // Two patterns can overlap partially only if one has an inner `*`. Their intersection is then another class.
    let inexact: Vec<&DomainPattern> = patterns.iter().filter(|pattern| !pattern.is_exact()).collect();
    let starred: Vec<&DomainPattern> = patterns.iter().filter(|pattern| pattern.is_starred()).collect();
    let mut pending: Vec<DomainPattern> = classes.iter().filter(|class| !class.is_exact()).cloned().collect();
    let (mut pairs, max_classes) = (0, classes.len() + MAX_INTERSECTIONS);
    while let Some(class) = pending.pop() {
        for pattern in if class.is_starred() { &inexact } else { &starred } {
            pending.extend(class.intersection(pattern)?.into_iter().filter(|part| classes.insert(part.clone())));
            pairs += 1;
            if pairs > MAX_PAIRS || classes.len() > max_classes {
                return None;
            }
        }
    }
    Some(classes.iter().map(DomainPattern::witness).chain(is_relevant("*").then(|| "*".to_owned())).collect())
}

/// Returns the patterns of all rules and credentials, and the base domain of each wildcard.
fn patterns(policies: [&Evaluator; 2]) -> BTreeSet<DomainPattern> {
    let mut patterns = BTreeSet::new();
    for policy in policies {
        let hosts = policy
            .compiled()
            .policy
            .credentials
            .iter()
            .flat_map(|credential| credential.hosts.iter().chain(&credential.not_hosts));
        // A domain stays decrypted after its request rules have expired.
        let rules = policy.rules().map(|(_, rule)| rule).chain(policy.compiled().expired_rules());
        for pattern in rules.chain(hosts).filter_map(|rule| rule.pattern()) {
            patterns.extend([pattern.clone(), pattern.apex()]);
        }
    }
    patterns
}
