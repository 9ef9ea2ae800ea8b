//! Cuts the names that have request rules or credentials in either of two policies into classes that match the same ones.

use std::collections::BTreeSet;

use egress_policy::{DomainPattern, Evaluator};

/// How many pairs of patterns one comparison may try, and how many classes they may add, which keeps it to seconds.
const MAX_PAIRS: usize = 5_000_000;
const MAX_SHARED: usize = 10_000;

/// A name that stands for each class. `None` if there are too many.
pub fn names(policies: [&Evaluator; 2]) -> Option<BTreeSet<String>> {
    let patterns = patterns(policies);
    let is_ruled =
        |pattern: &&DomainPattern| policies.iter().any(|policy| !policy.request_ports(&pattern.witness()).is_empty());
    let mut classes: BTreeSet<DomainPattern> = patterns.iter().filter(is_ruled).cloned().collect();

    // Only with a star can two patterns overlap while neither holds the other. What they share is then a class too.
    let inexact: Vec<&DomainPattern> = patterns.iter().filter(|pattern| !pattern.is_exact()).collect();
    let starred: Vec<&DomainPattern> = patterns.iter().filter(|pattern| pattern.is_starred()).collect();
    let mut unsplit: Vec<DomainPattern> = classes.iter().filter(|class| !class.is_exact()).cloned().collect();
    let (mut pairs, most_classes) = (0, classes.len() + MAX_SHARED);
    while let Some(class) = unsplit.pop() {
        for pattern in if class.is_starred() { &inexact } else { &starred } {
            unsplit.extend(class.intersection(pattern)?.into_iter().filter(|part| classes.insert(part.clone())));
            pairs += 1;
            if pairs > MAX_PAIRS || classes.len() > most_classes {
                return None;
            }
        }
    }
    Some(classes.iter().map(DomainPattern::witness).collect())
}

/// Those of rules and of credentials, and the base of each wildcard.
fn patterns(policies: [&Evaluator; 2]) -> BTreeSet<DomainPattern> {
    let mut patterns = BTreeSet::new();
    for policy in policies {
        let hosts = policy.compiled().policy.credentials.iter().flat_map(|it| it.hosts.iter().chain(&it.not_hosts));
        for pattern in policy.rules().map(|(_, rule)| rule).chain(hosts).filter_map(|rule| rule.pattern()) {
            patterns.extend([pattern.clone(), pattern.apex()]);
        }
    }
    patterns
}
