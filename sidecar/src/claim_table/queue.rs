//! Chooses which claim to read next.
//!
//! A pod keeps its former policy while its claim waits here, so no claim may wait for ever. Three orders take turns: the
//! claims with an expired rule, the shortest claim, and the claim that has waited longest.

use std::collections::{BTreeSet, VecDeque};

/// The length of a claim's text, and its identifier.
type Key<T> = (usize, T);

const ORDERS: usize = 3;

pub(super) struct Queue<T> {
    /// Every claim that is waiting. The two lists may also have some that no longer are.
    by_length: BTreeSet<Key<T>>,
    by_age: VecDeque<Key<T>>,
    expired: VecDeque<Key<T>>,
    turn: usize,
}

impl<T: Copy + Ord> Queue<T> {
    pub fn new() -> Self {
        Self { by_length: BTreeSet::new(), by_age: VecDeque::new(), expired: VecDeque::new(), turn: 0 }
    }

    pub fn insert(&mut self, key: Key<T>) {
        if self.by_length.insert(key) {
            self.by_age.push_back(key);
        }
    }

    pub fn insert_expired(&mut self, key: Key<T>) {
        self.insert(key);
        self.expired.push_back(key);
    }

    /// Returns whether the claim was waiting.
    pub fn remove(&mut self, key: Key<T>) -> bool {
        let was_waiting = self.by_length.remove(&key);
        for list in [&mut self.by_age, &mut self.expired] {
            while list.pop_front_if(|first| !self.by_length.contains(first)).is_some() {}
        }
        if self.by_length.is_empty() {
            self.turn = 0;
        }
        was_waiting
    }

    /// Returns the claim whose turn it is. It stays in the queue until it is removed.
    pub fn next(&mut self) -> Option<T> {
        let firsts = [self.expired.front(), self.by_length.first(), self.by_age.front()];
        let mut turns = (self.turn..self.turn + ORDERS).map(|turn| turn % ORDERS);
        let (turn, (_, claim)) = turns.find_map(|turn| Some((turn, *(*firsts.get(turn)?)?)))?;
        self.turn = turn + 1;
        Some(claim)
    }

    pub fn contains(&self, key: Key<T>) -> bool {
        self.by_length.contains(&key)
    }

    pub fn claims(&self) -> impl Iterator<Item = T> {
        self.by_length.iter().map(|(_, claim)| *claim)
    }
}
