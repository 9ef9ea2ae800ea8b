//! Folds repeated events into counts, and keeps a resolver's search list out of the log. It reads no clock.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;

use super::Event;

/// How many distinct events of a kind are followed at once. Others are written as they come.
const MAX_FOLLOWED: usize = 4096;
/// How many ticks an event is followed after its last occurrence.
const MEMORY: u8 = 2;

/// What `name` could be an expansion of, by a domain of the search list.
pub fn stems<'a>(name: &'a str, search: &'a [String]) -> impl Iterator<Item = &'a str> {
    search.iter().filter_map(move |domain| name.strip_suffix(domain.as_str())?.strip_suffix('.'))
}

struct Followed {
    event: Event,
    /// Occurrences that are not written yet.
    count: u64,
    ticks: u8,
    /// The name does not exist, so what the search list made of it may be what was wanted.
    is_unresolved: bool,
}

/// The first occurrence of an event is written at once, and its repeats as one line at the next tick.
#[derive(Default)]
pub struct Folder {
    lookups: HashMap<String, Followed>,
    connections: HashMap<Event, Followed>,
    /// Names under a search domain. Each is dropped if its stem is looked up too, and otherwise written a little late.
    suspects: HashMap<String, Followed>,
}

/// When an event's first occurrence is written.
#[derive(PartialEq)]
enum First {
    AtOnce,
    Later,
}

fn record<K, Q>(
    table: &mut HashMap<K, Followed>,
    key: &Q,
    first: First,
    event: impl FnOnce() -> Event,
    write: &mut impl FnMut(&Event, u64),
) where
    K: Borrow<Q> + Eq + Hash,
    Q: ToOwned<Owned = K> + Eq + Hash + ?Sized,
{
    if let Some(followed) = table.get_mut(key) {
        followed.count += 1;
        return;
    }
    let (event, has_room) = (event(), table.len() < MAX_FOLLOWED);
    if first == First::AtOnce || !has_room {
        write(&event, 1);
    }
    if has_room {
        let count = u64::from(first == First::Later);
        table.insert(key.to_owned(), Followed { event, count, ticks: 0, is_unresolved: false });
    }
}

impl Folder {
    /// `event` is called only for a name that is not being followed, so a repeat costs no allocation.
    pub fn lookup(&mut self, name: &str, event: impl FnOnce() -> Event, write: &mut impl FnMut(&Event, u64)) {
        record(&mut self.lookups, name, First::AtOnce, event, write);
    }

    /// A lookup that may only be a search list's try at another name.
    pub fn suspect(&mut self, name: &str, event: impl FnOnce() -> Event, write: &mut impl FnMut(&Event, u64)) {
        record(&mut self.suspects, name, First::Later, event, write);
    }

    pub fn unresolved(&mut self, name: &str) {
        if let Some(followed) = self.lookups.get_mut(name) {
            followed.is_unresolved = true;
        }
    }

    pub fn connection(&mut self, event: &Event, write: &mut impl FnMut(&Event, u64)) {
        record(&mut self.connections, event, First::AtOnce, || event.clone(), write);
    }

    pub fn is_idle(&self) -> bool {
        self.lookups.is_empty() && self.connections.is_empty() && self.suspects.is_empty()
    }

    pub fn tick(&mut self, search: &[String], write: &mut impl FnMut(&Event, u64)) {
        let is_mere_try = |name: &str, suspect: &Followed| {
            let mut stems = stems(name, search).filter_map(|stem| self.lookups.get(stem).or(self.suspects.get(stem)));
            stems.any(|stem| !stem.is_unresolved || suspect.event.verdict.passes())
        };
        let tries = self.suspects.iter().filter(|(name, suspect)| is_mere_try(name, suspect));
        for name in tries.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.suspects.remove(&name);
        }
        self.suspects.retain(|_, suspect| {
            suspect.ticks += 1;
            if suspect.ticks == MEMORY {
                write(&suspect.event, suspect.count);
            }
            suspect.ticks < MEMORY
        });
        let mut keep = |followed: &mut Followed| {
            followed.ticks += 1;
            if followed.count > 0 {
                write(&followed.event, std::mem::take(&mut followed.count));
                followed.ticks = 0;
            }
            followed.ticks < MEMORY
        };
        self.lookups.retain(|_, followed| keep(followed));
        self.connections.retain(|_, followed| keep(followed));
    }

    /// Writes all that is held and forgets it: the policy has changed, or the program is ending.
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

    /// The lines for a client that tries `db.lan.test`, and then `db` three times.
    fn lines(db_exists: bool) -> Vec<(String, u64)> {
        let event = |name: &str, verdict| {
            let mut event = Event::new(Layer::Dns, verdict, Reason::DefaultDeny);
            event.host = Some(name.to_owned());
            || event
        };
        let (mut folder, mut lines) = (Folder::default(), Vec::new());
        let write = &mut |event: &Event, count| lines.push((event.host.clone().unwrap(), count));
        folder.suspect("db.lan.test", event("db.lan.test", Verdict::Blocked), write);
        (0..3).for_each(|_| folder.lookup("db", event("db", Verdict::Allowed), write));
        if !db_exists {
            folder.unresolved("db");
        }
        folder.flush(&["lan.test".to_owned()], write);
        lines
    }

    #[test]
    fn search_lists_try_is_logged_only_when_the_name_itself_does_not_resolve() {
        assert_eq!(lines(true), [("db".to_owned(), 1), ("db".to_owned(), 2)]);
        assert_eq!(lines(false), [("db".to_owned(), 1), ("db".to_owned(), 2), ("db.lan.test".to_owned(), 1)]);
    }
}
