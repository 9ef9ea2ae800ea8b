//! Stores each distinct claim once, with the policy that results from it, within a budget of memory.
//!
//! The largest claims are dropped when the budget is full, so large claims, however many, cannot displace smaller ones.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use egress_policy::Time;

use super::Uid;
use super::claim_text::{ClaimHash, ClaimText};
use super::narrowing::{FinishedJob, Job};
use super::queue::Queue;
use crate::decision::PolicySnapshot;

/// The reason why a claim is invalid is cut to this length, because it may quote the claim.
const MAX_REASON: usize = 300;

/// What `/revision` reports about the claim that is enforced for a pod.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EnforcedClaim {
    Absent,
    Valid(ClaimHash),
    Invalid(ClaimHash),
}

/// A claim whose pods are closed, with the reason.
pub struct Refusal {
    pub hash: ClaimHash,
    pub reason: String,
}

enum State {
    /// The snapshot is missing until the claim has been read, and outdated while the claim is in the queue.
    Kept {
        text: Arc<str>,
        snapshot: Option<Arc<PolicySnapshot>>,
    },
    Invalid,
    /// The claim was dropped for lack of memory. It is tried again when one of its pods is next seen.
    Dropped,
}

struct Entry {
    state: State,
    /// The pods that have this claim, or for which it is enforced until their new one has been read.
    users: HashSet<Uid>,
    bytes: usize,
    next_expiry: Option<Time>,
    /// The latest time at which the claim was read, so that setting the clock back restores no rule.
    time: Option<Time>,
}

pub(super) struct Claims {
    entries: HashMap<ClaimHash, Entry>,
    /// The claims that must be read. One stays here until its job has finished.
    queue: Queue<ClaimHash>,
    budget: usize,
    used: usize,
    /// No rule expires before this time.
    next_expiry: Option<Time>,
}

impl Claims {
    pub fn new(budget: usize) -> Self {
        Self { entries: HashMap::new(), queue: Queue::new(), budget, used: 0, next_expiry: None }
    }

    pub fn used_bytes(&self) -> usize {
        self.used
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.next_expiry
    }

    pub fn add_user(&mut self, ClaimText { hash, text }: ClaimText, uid: &Uid) {
        let new = || Entry { state: State::Dropped, users: HashSet::new(), bytes: 0, next_expiry: None, time: None };
        let entry = self.entries.entry(hash).or_insert_with(new);
        entry.users.insert(Arc::clone(uid));
        if matches!(entry.state, State::Dropped) {
            self.queue.insert((text.len(), hash));
            self.used += text.len();
            (entry.bytes, entry.state) = (text.len(), State::Kept { text, snapshot: None });
        }
    }

    pub fn remove_user(&mut self, hash: ClaimHash, uid: &Uid) {
        if self.entries.get_mut(&hash).is_some_and(|entry| entry.users.remove(uid) && entry.users.is_empty()) {
            self.discard(hash, State::Dropped);
            self.entries.remove(&hash);
        }
    }

    pub fn users(&self, hash: ClaimHash) -> Vec<Uid> {
        self.entries.get(&hash).into_iter().flat_map(|entry| entry.users.iter().cloned()).collect()
    }

    /// Returns whether the claim has yet to be read under the current pool and time.
    pub fn is_queued(&self, hash: ClaimHash) -> bool {
        matches!(self.state(hash), Some(State::Kept { text, .. }) if self.queue.contains((text.len(), hash)))
    }

    pub fn has_queue(&self) -> bool {
        self.queue.claims().next().is_some()
    }

    /// Returns whether a claim's policy still results from an earlier pool or time.
    pub fn has_outdated(&self) -> bool {
        self.queue.claims().any(|hash| self.snapshot(hash).is_some())
    }

    pub fn snapshot(&self, hash: ClaimHash) -> Option<&Arc<PolicySnapshot>> {
        match self.state(hash)? {
            State::Kept { snapshot, .. } => snapshot.as_ref(),
            State::Invalid | State::Dropped => None,
        }
    }

    pub fn report(&self, hash: ClaimHash) -> EnforcedClaim {
        match self.state(hash) {
            Some(State::Kept { text, .. }) if text.is_empty() => EnforcedClaim::Absent,
            Some(State::Kept { snapshot: Some(_), .. }) => EnforcedClaim::Valid(hash),
            _ => EnforcedClaim::Invalid(hash),
        }
    }

    fn state(&self, hash: ClaimHash) -> Option<&State> {
        self.entries.get(&hash).map(|entry| &entry.state)
    }

    pub fn queue_all(&mut self) {
        self.queue_if(Queue::insert, |_| true);
    }

    pub fn queue_expired(&mut self, time: Time) {
        if self.next_expiry.is_some_and(|end| end <= time) {
            self.queue_if(Queue::insert_expired, |entry| {
                let has_expired = entry.next_expiry.take_if(|end| *end <= time).is_some();
                entry.time = entry.time.max(has_expired.then_some(time));
                has_expired
            });
            self.next_expiry = self.entries.values().filter_map(|entry| entry.next_expiry).min();
        }
    }

    fn queue_if(
        &mut self,
        insert: fn(&mut Queue<ClaimHash>, (usize, ClaimHash)),
        is_outdated: impl Fn(&mut Entry) -> bool,
    ) {
        for (hash, entry) in &mut self.entries {
            if is_outdated(entry)
                && let State::Kept { text, .. } = &entry.state
            {
                insert(&mut self.queue, (text.len(), *hash));
            }
        }
    }

    pub fn next_job(&mut self, pool: &Arc<PolicySnapshot>, time: Time) -> Option<Job> {
        let hash = self.queue.next()?;
        let entry = self.entries.get_mut(&hash)?;
        let State::Kept { text, .. } = &entry.state else { return None };
        let time = *entry.time.insert(entry.time.map_or(time, |earlier| earlier.max(time)));
        Some(Job { hash, text: Arc::clone(text), pool: Arc::clone(pool), time })
    }

    /// Stores the outcome of a job that ran under the current pool. Returns a refusal if the claim is invalid.
    pub fn finish(&mut self, FinishedJob { job, outcome }: FinishedJob) -> Option<Refusal> {
        let Job { hash, text, .. } = job;
        if !self.queue.remove((text.len(), hash)) {
            return None;
        }
        match outcome {
            Ok(narrowed) => {
                let (entry, bytes) = (self.entries.get_mut(&hash)?, text.len() + narrowed.bytes);
                self.used = self.used - entry.bytes + bytes;
                self.next_expiry = self.next_expiry.into_iter().chain(narrowed.next_expiry).min();
                (entry.bytes, entry.next_expiry) = (bytes, narrowed.next_expiry);
                entry.state = State::Kept { text, snapshot: Some(narrowed.snapshot) };
                None
            }
            Err(mut reason) => {
                reason.truncate(reason.floor_char_boundary(MAX_REASON));
                self.discard(hash, State::Invalid);
                Some(Refusal { hash, reason })
            }
        }
    }

    /// Drops the largest claim if the budget is exceeded.
    pub fn drop_largest(&mut self) -> Option<Refusal> {
        if self.used <= self.budget {
            return None;
        }
        let (hash, _) = self.entries.iter().max_by_key(|(hash, entry)| (entry.bytes, **hash))?;
        let hash = *hash;
        self.discard(hash, State::Dropped);
        let reason = format!("the claims need more than {} MiB, and this one is the largest", self.budget >> 20);
        Some(Refusal { hash, reason })
    }

    fn discard(&mut self, hash: ClaimHash, state: State) {
        let Some(entry) = self.entries.get_mut(&hash) else { return };
        if let State::Kept { text, .. } = std::mem::replace(&mut entry.state, state) {
            self.queue.remove((text.len(), hash));
        }
        self.used -= std::mem::take(&mut entry.bytes);
        entry.next_expiry = None;
    }
}
