//! Limits how many lookups wait for the upstream resolvers, so that a flood from one requester cannot starve the
//! others.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use egress_policy::RuleId;
use parking_lot::Mutex;

/// Once half of this limit is in use, a requester may have only [`FAIR_SHARE`] lookups waiting.
const MAX_WAITING: usize = 2048;
const FAIR_SHARE: usize = 32;

/// The unit of fairness: a rule of the single workload's policy, or a client pod of a gateway.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Requester {
    Rule(Option<RuleId>),
    Client(IpAddr),
}

#[derive(Default)]
struct Counts {
    total: usize,
    by_requester: BTreeMap<Requester, usize>,
}

#[derive(Default)]
pub struct LookupLimit(Arc<Mutex<Counts>>);

/// A guard that counts as one waiting lookup.
pub struct LookupPermit(Arc<Mutex<Counts>>, Requester);

impl LookupLimit {
    pub fn permit(&self, requester: Requester) -> Option<LookupPermit> {
        let mut counts = self.0.lock();
        let own = counts.by_requester.get(&requester).copied().unwrap_or_default();
        if counts.total >= MAX_WAITING || (counts.total >= MAX_WAITING / 2 && own >= FAIR_SHARE) {
            return None;
        }
        counts.total += 1;
        counts.by_requester.insert(requester, own + 1);
        Some(LookupPermit(Arc::clone(&self.0), requester))
    }
}

impl Drop for LookupPermit {
    fn drop(&mut self) {
        let mut counts = self.0.lock();
        counts.total -= 1;
        if let Some(own @ 2..) = counts.by_requester.remove(&self.1) {
            counts.by_requester.insert(self.1, own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flood_under_one_rule_leaves_room_for_another() {
        let lookup_limit = LookupLimit::default();
        let take =
            |rule| std::iter::from_fn(|| lookup_limit.permit(Requester::Rule(Some(RuleId(rule))))).collect::<Vec<_>>();
        let (flood, other) = (take(0), take(1));
        assert_eq!((flood.len(), other.len()), (MAX_WAITING / 2, FAIR_SHARE));
        drop((flood, other));
        assert!(lookup_limit.0.lock().by_requester.is_empty());
    }
}
