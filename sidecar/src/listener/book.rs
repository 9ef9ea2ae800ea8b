//! Connections by client, and which of them makes way at a bound.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Slot;

/// How many connections are compared to find an idle one, which keeps a flood from costing more as the book fills.
const SAMPLE: usize = 64;

#[derive(Debug, PartialEq, Eq)]
pub enum Room {
    Free,
    Made,
    None,
}

pub struct Book {
    limit: usize,
    /// How long a busy connection must have been silent before it can be closed to make room.
    silence: Duration,
    count: usize,
    by_client: HashMap<IpAddr, HashMap<u64, Arc<Slot>>>,
}

impl Book {
    pub fn new(limit: usize, silence: Duration) -> Self {
        Self { limit, silence, count: 0, by_client: HashMap::new() }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// No client gets this last part of the places, and one that holds more than this can be made to give some up.
    fn reserve(&self) -> usize {
        self.limit / 32
    }

    /// Enters a connection, if need be in the place of another, which is told to end.
    pub fn enter(&mut self, slot: &Arc<Slot>, now: Instant) -> Room {
        let held = self.by_client.get(&slot.client).map_or(0, HashMap::len);
        let mut room = Room::Free;
        if held >= self.limit - self.reserve() || self.count >= self.limit {
            let Some(victim) = self.victim(slot.client, held, now) else { return Room::None };
            self.leave(&victim);
            victim.evicted.notify_one();
            room = Room::Made;
        }
        self.by_client.entry(slot.client).or_default().insert(slot.key, Arc::clone(slot));
        self.count += 1;
        room
    }

    pub fn leave(&mut self, slot: &Slot) {
        let Some(slots) = self.by_client.get_mut(&slot.client) else { return };
        if slots.remove(&slot.key).is_some() {
            self.count -= 1;
        }
        if slots.is_empty() {
            self.by_client.remove(&slot.client);
        }
    }

    /// A client can take a place from one that holds more, and otherwise only from itself.
    fn victim(&self, newcomer: IpAddr, held: usize, now: Instant) -> Option<Arc<Slot>> {
        let is_closable = |slot: &&Arc<Slot>| !slot.is_busy() || slot.last_active() + self.silence < now;
        let greediest = self.by_client.values().max_by_key(|slots| slots.len())?;
        if greediest.len() > self.reserve().max(held + 1) {
            return idlest(greediest.values().filter(is_closable)).or_else(|| idlest(greediest.values()));
        }
        if held > self.reserve() {
            return idlest(self.by_client.get(&newcomer)?.values().filter(is_closable));
        }
        idlest(self.by_client.values().flat_map(HashMap::values).filter(is_closable))
    }
}

fn idlest<'a>(slots: impl Iterator<Item = &'a Arc<Slot>>) -> Option<Arc<Slot>> {
    slots.take(SAMPLE).min_by_key(|slot| (slot.is_busy(), slot.last_active())).cloned()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::listener::Pool;

    fn enter(book: &mut Book, pool: &Arc<Pool>, client: u8, busy: bool) -> (Room, Arc<Slot>) {
        let slot = pool.slot(IpAddr::from([10, 0, 0, client]));
        slot.set_busy(busy);
        (book.enter(&slot, Instant::now()), slot)
    }

    #[test]
    fn at_the_limit_an_idle_connection_goes_and_never_the_clients_own_busy_one() {
        let (mut book, pool) = (Book::new(2, Duration::from_secs(30)), Pool::new(0, Arc::default()));
        let (busy, _idle) = (enter(&mut book, &pool, 1, true).1, enter(&mut book, &pool, 1, false));
        assert_eq!(enter(&mut book, &pool, 1, true).0, Room::Made);
        assert_eq!(enter(&mut book, &pool, 1, true).0, Room::None);
        assert_eq!(book.enter(&pool.slot(busy.client), Instant::now() + Duration::from_secs(31)), Room::Made);
        assert_eq!(book.count(), 2);
    }

    #[test]
    fn floods_of_busy_connections_end_in_equal_shares_and_take_nothing_from_a_modest_client() {
        let (mut book, pool) = (Book::new(320, Duration::from_secs(30)), Pool::new(0, Arc::default()));
        let mut flood =
            |client, count, busy| (0..count).filter(|_| enter(&mut book, &pool, client, busy).0 != Room::None).count();
        assert_eq!(flood(1, 1000, true), 310);
        assert_eq!(flood(9, 4, false), 4);
        assert_eq!([flood(2, 1000, true), flood(1, 1000, true), flood(8, 2, true)], [158, 0, 2]);
        let held = |client| book.by_client[&IpAddr::from([10, 0, 0, client])].len();
        assert_eq!([1, 2, 8, 9].map(held), [157, 157, 2, 4]);
    }
}
