//! Tracks a pool's pods on a gateway, and gives each of them the pool's policy narrowed by its claim.
//!
//! Pod events, announcements, finished jobs and the time go in. Each pod's policy comes out on a channel of its own, so
//! that a change to one pod wakes only that pod's connections. This module does no I/O and reads no clock.

mod claim_text;
mod claims;
mod directory;
mod narrowing;
mod queue;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::Time;
use tokio::sync::watch;

use crate::decision::{ActivePolicy, PolicySnapshot};
use crate::protocol::announcement::PodStatus;
use claim_text::ClaimHash;
use claims::{Claims, Refusal};

pub use claim_text::ClaimText;
pub use claims::EnforcedClaim;
pub use directory::Directory;
pub use narrowing::{FinishedJob, Job, Pool};

/// Every client is closed once the table has not been known to be current for this long.
pub const MAX_AGE: Duration = Duration::from_secs(30);
/// At most this many refusals wait to be logged.
const MAX_WARNINGS: usize = 16;

pub type Uid = Arc<str>;

/// A pod of the pool that has not finished, and that has a network namespace of its own.
pub struct Pod {
    pub uid: Uid,
    pub name: Arc<str>,
    pub addresses: Vec<IpAddr>,
    pub claim: ClaimText,
}

struct Entry {
    name: Arc<str>,
    addresses: Vec<IpAddr>,
    claim: ClaimHash,
    /// The claim that `policy` results from. It differs from `claim` until that has been read, and is `None` while the
    /// pod is closed whatever its claim.
    enforced: Option<ClaimHash>,
    /// Whether another pod has announced itself at one of the addresses. No announcement undoes this, because its
    /// sender could otherwise select this pod's claim.
    is_displaced: bool,
    /// Whether the pod has been seen since the last list began.
    is_listed: bool,
    policy: watch::Sender<Arc<PolicySnapshot>>,
}

pub struct ClaimTable {
    pool: Pool,
    pods: HashMap<Uid, Entry>,
    holders: HashMap<IpAddr, Vec<Uid>>,
    claims: Claims,
    directory: Arc<Directory>,
    unknown: watch::Sender<Arc<PolicySnapshot>>,
    /// The last time at which the table was known to be current.
    confirmed: Option<Instant>,
    is_stale: bool,
    warnings: Vec<String>,
}

impl ClaimTable {
    /// Returns a table in which every client is closed. The claims may use `budget` bytes.
    pub fn new(pool: Pool, budget: usize) -> Self {
        let unknown = watch::Sender::new(Arc::clone(&pool.for_unknown_client));
        Self {
            pool,
            pods: HashMap::new(),
            holders: HashMap::new(),
            claims: Claims::new(budget),
            directory: Arc::new(Directory::new(ActivePolicy::of(&unknown))),
            unknown,
            confirmed: None,
            is_stale: true,
            warnings: Vec::new(),
        }
    }

    pub fn directory(&self) -> Arc<Directory> {
        Arc::clone(&self.directory)
    }

    /// Adds a pod, or updates it.
    pub fn put(&mut self, Pod { uid, name, addresses, claim }: Pod) {
        // A pod whose addresses have changed has a new network namespace, and so counts as a new client.
        if self.pods.get(&uid).is_some_and(|entry| entry.addresses != addresses) {
            self.remove(&uid);
        }
        let hash = claim.hash;
        self.claims.add_user(claim, &uid);
        if let Some(entry) = self.pods.get_mut(&uid) {
            entry.is_listed = true;
            let former = std::mem::replace(&mut entry.claim, hash);
            self.release_if_unused(former, &uid);
        } else {
            let policy = watch::Sender::new(Arc::clone(&self.pool.for_unknown_client));
            addresses.iter().for_each(|address| self.holders.entry(*address).or_default().push(Arc::clone(&uid)));
            let entry = Entry {
                name,
                addresses: addresses.clone(),
                claim: hash,
                enforced: None,
                is_displaced: false,
                is_listed: true,
                policy,
            };
            self.pods.insert(Arc::clone(&uid), entry);
            addresses.into_iter().for_each(|address| self.refresh_address(address));
        }
        self.keep_to_budget();
        self.refresh(&uid);
    }

    pub fn remove(&mut self, uid: &str) {
        let Some((uid, entry)) = self.pods.remove_entry(uid) else { return };
        publish(&entry.policy, &self.pool.for_unknown_client);
        for hash in entry.enforced.into_iter().chain([entry.claim]) {
            self.claims.remove_user(hash, &uid);
        }
        for address in entry.addresses {
            self.holders.entry(address).or_default().retain(|holder| *holder != uid);
            self.refresh_address(address);
        }
    }

    /// Starts a complete list, whose pods then arrive through [`Self::put`].
    pub fn begin_list(&mut self) {
        self.pods.values_mut().for_each(|entry| entry.is_listed = false);
    }

    /// Removes the pods that the list did not contain.
    pub fn end_list(&mut self) {
        let unlisted = self.pods.iter().filter(|(_, entry)| !entry.is_listed).map(|(uid, _)| Arc::clone(uid));
        unlisted.collect::<Vec<_>>().iter().for_each(|uid| self.remove(uid));
    }

    /// Records that the table was current at this time, or with `None` that it must not be trusted any more. It takes
    /// effect at the next [`Self::tick`].
    pub fn confirm(&mut self, at: Option<Instant>) {
        self.confirmed = at;
    }

    /// Closes or reopens all clients by the table's age, and queues the claims that have an expired rule. Returns how
    /// long it is until the next of these changes.
    pub fn tick(&mut self, now: Instant, time: Time) -> Option<Duration> {
        let until_stale = self.confirmed.and_then(|at| (at + MAX_AGE).checked_duration_since(now));
        self.claims.queue_expired(time);
        if std::mem::replace(&mut self.is_stale, until_stale.is_none()) != self.is_stale {
            self.refresh_all();
        }
        until_stale.into_iter().chain(self.claims.next_expiry().map(|end| time.until(end))).min()
    }

    /// Replaces the pool's policy. Each pod keeps its current policy until its claim has been read again.
    pub fn set_pool(&mut self, pool: Pool) {
        self.pool = pool;
        publish(&self.unknown, &self.pool.for_unknown_client);
        self.claims.queue_all();
        self.refresh_all();
    }

    /// Returns the next claim to read. It stays in the queue until its job has been passed to [`Self::finish`].
    pub fn next_job(&mut self, time: Time) -> Option<Job> {
        self.claims.next_job(&self.pool.snapshot, time)
    }

    pub fn finish(&mut self, finished: FinishedJob) {
        if !Arc::ptr_eq(&finished.job.pool, &self.pool.snapshot) {
            return;
        }
        let hash = finished.job.hash;
        if let Some(refusal) = self.claims.finish(finished) {
            self.warn_of(&refusal);
        }
        self.keep_to_budget();
        self.refresh_users(hash);
    }

    /// Handles a start gate's statement that the pod with this UID is at `sender`. The statement is not trusted: it
    /// closes every other pod at that address, and opens nothing.
    pub fn announce(&mut self, sender: IpAddr, uid: &str) -> PodStatus {
        let holders = self.holders.get(&sender).cloned().unwrap_or_default();
        for other in holders.iter().filter(|holder| ***holder != *uid) {
            let Some(entry) = self.pods.get_mut(other).filter(|entry| !entry.is_displaced) else { continue };
            entry.is_displaced = true;
            entry.addresses.clone().into_iter().for_each(|address| self.refresh_address(address));
        }
        match self.pods.get(uid).filter(|entry| entry.addresses.contains(&sender)) {
            _ if self.is_stale => PodStatus::WatchBroken,
            None => PodStatus::Unknown,
            Some(entry) if entry.is_displaced => PodStatus::Displaced,
            Some(entry) if self.shares_an_address(entry) => PodStatus::SharedAddress,
            Some(entry) if entry.enforced != Some(entry.claim) => PodStatus::Unknown,
            Some(_) => PodStatus::Known,
        }
    }

    pub fn enforced_claim(&self, uid: &str) -> Option<EnforcedClaim> {
        Some(self.claims.report(self.pods.get(uid)?.enforced?))
    }

    pub fn enforced_claims(&self) -> impl Iterator<Item = (&Uid, EnforcedClaim)> {
        self.pods.iter().filter_map(|(uid, entry)| Some((uid, self.claims.report(entry.enforced?))))
    }

    pub fn pod_count(&self) -> usize {
        self.pods.len()
    }

    pub fn claim_bytes(&self) -> usize {
        self.claims.used_bytes()
    }

    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    pub fn has_jobs(&self) -> bool {
        self.claims.has_queue()
    }

    /// Returns whether every pod's policy results from this policy of the pool.
    pub fn enforces(&self, pool: &Arc<PolicySnapshot>) -> bool {
        Arc::ptr_eq(pool, &self.pool.snapshot) && !self.claims.has_outdated()
    }

    /// Returns a message for each claim that was refused since the last call.
    pub fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    fn warn_of(&mut self, Refusal { hash, reason }: &Refusal) {
        let users = self.claims.users(*hash);
        let name = users.iter().filter_map(|uid| self.pods.get(uid)).map(|entry| &entry.name).min();
        if let Some(name) = name.filter(|_| self.warnings.len() < MAX_WARNINGS) {
            self.warnings.push(format!("the pod {name} is closed, because its claim cannot be used: {reason}"));
        }
    }

    fn keep_to_budget(&mut self) {
        while let Some(refusal) = self.claims.drop_largest() {
            self.warn_of(&refusal);
            self.refresh_users(refusal.hash);
        }
    }

    fn release_if_unused(&mut self, hash: ClaimHash, uid: &Uid) {
        if self.pods.get(uid).is_some_and(|entry| entry.claim != hash && entry.enforced != Some(hash)) {
            self.claims.remove_user(hash, uid);
        }
    }

    fn shares_an_address(&self, entry: &Entry) -> bool {
        entry.addresses.iter().any(|address| self.holders.get(address).is_some_and(|holders| holders.len() > 1))
    }

    /// Updates the pods that have an address, and its entry in the directory.
    fn refresh_address(&mut self, address: IpAddr) {
        let holders = self.holders.get(&address).cloned().unwrap_or_default();
        holders.iter().for_each(|uid| self.refresh(uid));
        let only_holder = match holders.as_slice() {
            [uid] => self.pods.get(uid).filter(|entry| !entry.is_displaced),
            _ => None,
        };
        self.directory.set(address, only_holder.map(|pod| (Arc::clone(&pod.name), ActivePolicy::of(&pod.policy))));
        if holders.is_empty() {
            self.holders.remove(&address);
        }
    }

    fn refresh_users(&mut self, hash: ClaimHash) {
        self.claims.users(hash).iter().for_each(|uid| self.refresh(uid));
    }

    fn refresh_all(&mut self) {
        self.pods.keys().cloned().collect::<Vec<_>>().iter().for_each(|uid| self.refresh(uid));
    }

    /// Publishes the policy that a pod should have now. A closed pod opens only with an up-to-date reading of its
    /// current claim.
    fn refresh(&mut self, uid: &Uid) {
        let Some(entry) = self.pods.get(uid) else { return };
        let enforced = match self.is_stale || entry.is_displaced || self.shares_an_address(entry) {
            true => None,
            false if self.claims.is_queued(entry.claim) => entry.enforced,
            false => Some(entry.claim),
        };
        let snapshot = match enforced {
            Some(hash) => self.claims.snapshot(hash).unwrap_or(&self.pool.for_invalid_claim),
            None if self.is_stale => &self.pool.for_broken_watch,
            None => &self.pool.for_unknown_client,
        };
        publish(&entry.policy, snapshot);
        if let Some(former) = self.pods.get_mut(uid).and_then(|entry| std::mem::replace(&mut entry.enforced, enforced))
        {
            self.release_if_unused(former, uid);
        }
    }
}

/// Wakes the pod's connections only if its policy has changed.
fn publish(policy: &watch::Sender<Arc<PolicySnapshot>>, snapshot: &Arc<PolicySnapshot>) {
    if !Arc::ptr_eq(&policy.borrow(), snapshot) {
        policy.send_replace(Arc::clone(snapshot));
    }
}
