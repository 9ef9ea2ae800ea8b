//! Stores a pool's connections by client, and finds an idle connection that can be closed to make room.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::budget::{Budget, ClientAccounts};
use super::slot::{LARGE_BUFFER_BYTES, Slot};

/// Only this many idle connections are compared, so that the cost of a search does not grow during a flood.
const SAMPLE_SIZE: usize = 64;
/// After a search for a client finds nothing, the next one waits this long, because a failed search visits every
/// connection.
const SEARCH_PAUSE: Duration = Duration::from_millis(50);

/// Large buffers are never released, so together they may use only the memory divided by this.
const LARGE_BUFFERS_PART: usize = 8;

struct Entry {
    accounts: ClientAccounts,
    slots: HashMap<u64, Arc<Slot>>,
    failed_search: Option<Instant>,
}

pub struct ConnectionTable {
    memory: Arc<Budget>,
    connections: Arc<Budget>,
    large_buffers: Arc<Budget>,
    clients: HashMap<IpAddr, Entry>,
}

impl ConnectionTable {
    pub fn new(connections: usize, memory: usize) -> Self {
        let large_buffers = Budget::new(memory / LARGE_BUFFERS_PART / LARGE_BUFFER_BYTES);
        Self {
            memory: Budget::new(memory),
            connections: Budget::new(connections),
            large_buffers,
            clients: HashMap::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.clients.values().map(|entry| entry.slots.len()).sum()
    }

    pub fn slots(&self) -> impl Iterator<Item = &Arc<Slot>> {
        self.clients.values().flat_map(|entry| entry.slots.values())
    }

    /// Returns the client's accounts. A client without connections gets new accounts, which are stored with its first
    /// connection.
    pub fn accounts(&self, client: IpAddr) -> ClientAccounts {
        match self.clients.get(&client) {
            Some(entry) => entry.accounts.clone(),
            None => ClientAccounts {
                memory: self.memory.account(),
                connections: self.connections.account(),
                large_buffers: self.large_buffers.account(),
            },
        }
    }

    pub fn insert(&mut self, slot: &Arc<Slot>, accounts: ClientAccounts) {
        let new = || Entry { accounts, slots: HashMap::new(), failed_search: None };
        self.clients.entry(slot.client).or_insert_with(new).slots.insert(slot.key, Arc::clone(slot));
    }

    pub fn remove(&mut self, slot: &Slot) {
        let Some(entry) = self.clients.get_mut(&slot.client) else { return };
        entry.slots.remove(&slot.key);
        if entry.slots.is_empty() {
            self.clients.remove(&slot.client);
        }
    }

    /// Finds an idle connection to close for a client's new work. It prefers the client's own connections, and never
    /// returns `requesting_slot`.
    ///
    /// A connection that has only just arrived is chosen only if its client has at least as many connections as the
    /// requesting client.
    pub fn idle_connection(&mut self, client: IpAddr, requesting_slot: Option<u64>, now: Instant) -> Option<Arc<Slot>> {
        let own = self.clients.get(&client);
        if own.and_then(|own| own.failed_search).is_some_and(|failed| now < failed + SEARCH_PAUSE) {
            return None;
        }
        let held = own.map_or(0, |own| own.slots.len());
        let oldest = |entries: &mut dyn Iterator<Item = &Entry>| {
            let idle = entries.flat_map(|entry| {
                let even_if_new = entry.slots.len() >= held;
                entry
                    .slots
                    .values()
                    .filter(move |slot| Some(slot.key) != requesting_slot && slot.is_idle(now, even_if_new))
            });
            idle.take(SAMPLE_SIZE).min_by_key(|slot| slot.last_active()).cloned()
        };
        let found = oldest(&mut own.into_iter()).or_else(|| oldest(&mut self.clients.values()));
        if let Some(own) = self.clients.get_mut(&client).filter(|_| found.is_none()) {
            own.failed_search = Some(now);
        }
        found
    }
}
