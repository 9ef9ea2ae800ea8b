//! Splits time at the expiries of two policies, and says during which period a difference exists.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::hash::Hash;

use crate::evaluator::Evaluator;
use crate::model::Expiry;

/// The policies are compared again after each expiry, so this limits the number of expiries times the number of rules.
const MAX_RULE_COMPARISONS: usize = 1_000_000;

/// Returns the distinct expiries of the rules of `policies` in order, or `None` if there are too many to compare the
/// policies in `compared` after each.
pub fn expiries(policies: &[&Evaluator], compared: &[&Evaluator]) -> Option<Vec<Expiry>> {
    let written = policies.iter().flat_map(|policy| policy.rules()).filter_map(|(_, rule)| rule.expires);
    let by_end: BTreeMap<_, Expiry> = written.map(|expiry| (expiry.end(), expiry)).collect();
    let rules = compared.iter().flat_map(|policy| policy.rules());
    let size: usize = rules.map(|(_, rule)| rule.http.len().max(1)).sum();
    (by_end.len().saturating_mul(size) <= MAX_RULE_COMPARISONS).then(|| by_end.into_values().collect())
}

/// The time between two expiries. Without `after` it has already begun, and without `until` it never ends.
#[derive(Clone, Copy)]
pub struct Period {
    pub after: Option<Expiry>,
    pub until: Option<Expiry>,
}

/// Formats the period as `after 2027-01-31 until 2027-06-30`. A period without limits is an empty text.
impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.after, self.until) {
            (None, None) => Ok(()),
            (Some(after), None) => write!(f, "after {after}"),
            (None, Some(until)) => write!(f, "until {until}"),
            (Some(after), Some(until)) => write!(f, "after {after} until {until}"),
        }
    }
}

/// Lists each item once for each run of consecutive stages that contain it. The stages are in order, and each is given
/// as the expiry after which it begins and its items.
pub fn with_periods<T: Clone + Eq + Hash>(
    stages: impl IntoIterator<Item = (Option<Expiry>, Vec<T>)>,
) -> Vec<(T, Period)> {
    let (mut runs, mut ongoing): (Vec<(T, Period)>, HashMap<T, usize>) = Default::default();
    for (after, items) in stages {
        let mut previous = std::mem::take(&mut ongoing);
        for item in items {
            ongoing.entry(item).or_insert_with_key(|item| {
                previous.remove(item).unwrap_or_else(|| {
                    runs.push((item.clone(), Period { after, until: None }));
                    runs.len() - 1
                })
            });
        }
        for ended in previous.into_values() {
            if let Some((_, period)) = runs.get_mut(ended) {
                period.until = after;
            }
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_gets_one_period_for_each_run_of_stages() {
        let stages =
            [(None, vec!['a', 'b', 'c']), (Some("2027-01-31"), vec!['a', 'd']), (Some("2027-06-30"), vec!['a', 'c'])];
        let runs = with_periods(stages.map(|(after, items)| (after.map(|date| date.parse().unwrap()), items)));
        assert_eq!(
            runs.iter().map(|(item, period)| format!("{item}: {period}")).collect::<Vec<_>>(),
            [
                "a: ",
                "b: until 2027-01-31",
                "c: until 2027-01-31",
                "d: after 2027-01-31 until 2027-06-30",
                "c: after 2027-06-30"
            ]
        );
    }
}
