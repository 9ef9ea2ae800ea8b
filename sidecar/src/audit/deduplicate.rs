//! Merges repeated events into one line with a count, and drops lookups that only come from a client's DNS search list.
//!
//! This module reads no clock. The caller calls [`Deduplicator::tick`] at a fixed interval.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;

use super::Event;

/// The maximum number of distinct events in each table. Further events are written at once, without deduplication.
const MAX_TRACKED: usize = 4096;
/// An event stays tracked for this many ticks after its last occurrence.
const TRACKED_TICKS: u8 = 2;

/// Returns what remains of `name` after removing each search domain that it ends in.
pub fn without_search_domains<'a>(name: &'a str, search: &'a [String]) -> impl Iterator<Item = &'a str> {
    search.iter().filter_map(move |domain| name.strip_suffix(domain.as_str())?.strip_suffix('.'))
}

struct Tracked {
    event: Event,
    /// The number of occurrences that have not been written yet.
    count: u64,
    ticks: u8,
    /// Whether the name does not exist. If so, the client may really have wanted the name with a search domain
    /// appended.
    is_unresolved: bool,
}

/// Writes the first occurrence of an event at once, and its repeats as one line at the next tick.
#[derive(Default)]
pub struct Deduplicator {
    lookups: HashMap<String, Tracked>,
    connections: HashMap<Event, Tracked>,
    /// Lookups of names that end in a search domain. Each is dropped if the name without that domain is looked up too.
    /// Otherwise it is written after a short delay.
    search_attempts: HashMap<String, Tracked>,
    /// The serial number of the policy that decided the tracked lookups.
    policy: Option<u64>,
}

/// Says when the first occurrence of an event is written.
#[derive(PartialEq)]
enum FirstWrite {
    AtOnce,
    Later,
}

fn record<K, Q>(
    table: &mut HashMap<K, Tracked>,
    key: &Q,
    first: FirstWrite,
    event: impl FnOnce() -> Event,
    write: &mut impl FnMut(&Event, u64),
) where
    K: Borrow<Q> + Eq + Hash,
    Q: ToOwned<Owned = K> + Eq + Hash + ?Sized,
{
    if let Some(tracked) = table.get_mut(key) {
        tracked.count += 1;
        return;
    }
    let (event, has_room) = (event(), table.len() < MAX_TRACKED);
    if first == FirstWrite::AtOnce || !has_room {
        write(&event, 1);
    }
    if has_room {
        let count = u64::from(first == FirstWrite::Later);
        table.insert(key.to_owned(), Tracked { event, count, ticks: 0, is_unresolved: false });
    }
}

impl Deduplicator {
    /// Writes all pending events if the client's policy has changed. Lookups are tracked by name alone, so a blocked one
    /// would otherwise count as a repeat of an allowed one.
    pub fn follow_policy(&mut self, serial: u64, search: &[String], write: &mut impl FnMut(&Event, u64)) {
        if self.policy.replace(serial).is_some_and(|former| former != serial) {
            self.flush(search, write);
        }
    }

    /// Records a lookup. `event` is called only for a name that is not tracked yet, so a repeat allocates nothing.
    pub fn lookup(&mut self, name: &str, event: impl FnOnce() -> Event, write: &mut impl FnMut(&Event, u64)) {
        record(&mut self.lookups, name, FirstWrite::AtOnce, event, write);
    }

    /// Records a lookup that the client may have made only because of its search list.
    pub fn search_attempt(&mut self, name: &str, event: impl FnOnce() -> Event, write: &mut impl FnMut(&Event, u64)) {
        record(&mut self.search_attempts, name, FirstWrite::Later, event, write);
    }

    pub fn unresolved(&mut self, name: &str) {
        if let Some(tracked) = self.lookups.get_mut(name) {
            tracked.is_unresolved = true;
        }
    }

    pub fn connection(&mut self, event: &Event, write: &mut impl FnMut(&Event, u64)) {
        record(&mut self.connections, event, FirstWrite::AtOnce, || event.clone(), write);
    }

    pub fn is_idle(&self) -> bool {
        self.lookups.is_empty() && self.connections.is_empty() && self.search_attempts.is_empty()
    }

    pub fn tick(&mut self, search: &[String], write: &mut impl FnMut(&Event, u64)) {
        let is_only_search_attempt = |name: &str, search_attempt: &Tracked| {
            let mut without_search_domains = without_search_domains(name, search)
                .filter_map(|stem| self.lookups.get(stem).or(self.search_attempts.get(stem)));
            without_search_domains.any(|stem| !stem.is_unresolved || search_attempt.event.verdict.passes())
        };
        let attempts =
            self.search_attempts.iter().filter(|(name, search_attempt)| is_only_search_attempt(name, search_attempt));
        for name in attempts.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.search_attempts.remove(&name);
        }
        self.search_attempts.retain(|_, search_attempt| {
            search_attempt.ticks += 1;
            if search_attempt.ticks == TRACKED_TICKS {
                write(&search_attempt.event, search_attempt.count);
            }
            search_attempt.ticks < TRACKED_TICKS
        });
        let mut keep = |tracked: &mut Tracked| {
            tracked.ticks += 1;
            if tracked.count > 0 {
                write(&tracked.event, std::mem::take(&mut tracked.count));
                tracked.ticks = 0;
            }
            tracked.ticks < TRACKED_TICKS
        };
        self.lookups.retain(|_, tracked| keep(tracked));
        self.connections.retain(|_, tracked| keep(tracked));
    }

    /// Writes and forgets all pending events. It is called when the policy changes and when the process exits.
    pub fn flush(&mut self, search: &[String], write: &mut impl FnMut(&Event, u64)) {
        while !self.is_idle() {
            self.tick(search, write);
        }
    }
}

#[cfg(test)]
mod tests {
    use egress_policy::Verdict;

    use super::*;
    use crate::audit::Layer;
    use crate::decision::Reason;

    /// Returns the lines that are logged for a client that looks up `db.lan.test` once and then `db` three times.
    fn lines(db_exists: bool) -> Vec<(String, u64)> {
        let event = |name: &str, verdict| {
            let mut event = Event::new(Layer::Dns, verdict, Reason::DefaultDeny);
            event.host = Some(name.to_owned());
            || event
        };
        let (mut deduplicator, mut lines) = (Deduplicator::default(), Vec::new());
        let write = &mut |event: &Event, count| lines.push((event.host.clone().unwrap(), count));
        deduplicator.search_attempt("db.lan.test", event("db.lan.test", Verdict::Blocked), write);
        (0..3).for_each(|_| deduplicator.lookup("db", event("db", Verdict::Allowed), write));
        if !db_exists {
            deduplicator.unresolved("db");
        }
        deduplicator.flush(&["lan.test".to_owned()], write);
        lines
    }

    #[test]
    fn search_list_lookup_is_logged_only_when_the_name_itself_does_not_resolve() {
        assert_eq!(lines(true), [("db".to_owned(), 1), ("db".to_owned(), 2)]);
        assert_eq!(lines(false), [("db".to_owned(), 1), ("db".to_owned(), 2), ("db.lan.test".to_owned(), 1)]);
    }
}
