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
}

/// The first occurrence of an event is written at once, and its repeats as one line at the next tick.
#[derive(Default)]
pub struct Folder {
    lookups: HashMap<String, Followed>,
    connections: HashMap<Event, Followed>,
    /// Names under a search domain. Each is dropped if its stem is looked up too, and otherwise written a little late.
    suspects: HashMap<String, Followed>,
}

fn record<K, Q>(
    table: &mut HashMap<K, Followed>,
    key: &Q,
    held: bool,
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
    let (event, room) = (event(), table.len() < MAX_FOLLOWED);
    if !held || !room {
        write(&event, 1);
    }
    if room {
        table.insert(key.to_owned(), Followed { event, count: held.into(), ticks: 0 });
    }
}

impl Folder {
    /// `event` is called only for a name that is not being followed, so a repeat costs no allocation.
    pub fn lookup(
        &mut self,
        name: &str,
        suspect: bool,
        event: impl FnOnce() -> Event,
        write: &mut impl FnMut(&Event, u64),
    ) {
        record(if suspect { &mut self.suspects } else { &mut self.lookups }, name, suspect, event, write);
    }

    pub fn connection(&mut self, event: &Event, write: &mut impl FnMut(&Event, u64)) {
        record(&mut self.connections, event, false, || event.clone(), write);
    }

    pub fn is_idle(&self) -> bool {
        self.lookups.is_empty() && self.connections.is_empty() && self.suspects.is_empty()
    }

    pub fn tick(&mut self, search: &[String], write: &mut impl FnMut(&Event, u64)) {
        let looked_up = |stem: &str| self.lookups.contains_key(stem) || self.suspects.contains_key(stem);
        let expansions: Vec<String> =
            self.suspects.keys().filter(|name| stems(name, search).any(looked_up)).cloned().collect();
        expansions.iter().for_each(|name| drop(self.suspects.remove(name)));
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
