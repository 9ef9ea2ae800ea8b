//! Keeps three things in step: the policy in force, the leases, and the kernel's table.
//!
//! Only one change is made at a time, so an answer is always leased under the policy that the kernel enforces.
//! A cached answer whose leases are long enough changes nothing, and does not wait for an update.

use std::collections::HashSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard, watch};

use super::ResolveError;
use crate::decision::{ActivePolicy, LookupFilter, PolicySnapshot};
use crate::dns_state::{LeaseChange, Leases};
use crate::firewall::{self, Firewall};
use crate::metrics::Metrics;
use crate::protocol::{Answer, Question};

const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

struct State {
    leases: Leases,
    /// Why the table may not be what it should, until it is written anew.
    firewall_error: Option<String>,
}

/// A policy that the kernel enforces, and that lookups do not follow yet. No lease is granted while this exists.
///
/// Until then a cached answer may name addresses that the kernel has just closed, but no answer opens any.
pub struct InstalledPolicy {
    pub snapshot: PolicySnapshot,
    /// Those that the policy still allows.
    pub leases: Leases,
    _writing: OwnedMutexGuard<()>,
}

pub struct LeaseManager {
    /// Whoever changes the leases or the table holds this. An update holds it for long, so it is awaited.
    writing: Arc<tokio::sync::Mutex<()>>,
    /// Every lookup takes this lock, so no other thread holds it for long.
    state: Mutex<State>,
    policy: watch::Sender<Arc<PolicySnapshot>>,
    firewall: Option<Arc<Firewall>>,
    firewall_failed: Notify,
    metrics: Arc<Metrics>,
}

impl LeaseManager {
    /// The firewall holds this policy and these leases already.
    pub fn new(
        snapshot: PolicySnapshot,
        leases: Leases,
        firewall: Option<Arc<Firewall>>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (state, policy) =
            (Mutex::new(State { leases, firewall_error: None }), watch::Sender::new(Arc::new(snapshot)));
        Self { writing: Arc::default(), state, policy, firewall, firewall_failed: Notify::new(), metrics }
    }

    pub fn policy(&self) -> ActivePolicy {
        ActivePolicy::of(&self.policy)
    }

    pub fn count(&self) -> usize {
        self.state.lock().leases.count()
    }

    /// The names that an address was an answer to, the latest first, expired or not.
    pub fn domains_at(&self, address: IpAddr) -> Vec<Arc<str>> {
        self.state.lock().leases.domains_at(address)
    }

    /// Whether an answer has given this name any address, expired or not.
    pub fn has_address(&self, name: &str) -> bool {
        self.state.lock().leases.has_name(name)
    }

    pub fn firewall_error(&self) -> Option<String> {
        self.state.lock().firewall_error.clone()
    }

    /// Returns when the table has gone from whole to damaged.
    pub async fn firewall_failed(&self) {
        self.firewall_failed.notified().await;
    }

    pub(super) fn is_live(&self, name: &str, address: IpAddr) -> bool {
        self.state.lock().leases.is_live(name, address, Instant::now())
    }

    /// Whether the kernel holds the name's leases for as long as this answer needs.
    pub(super) fn covers(&self, name: &str, answer: &Answer, now: Instant) -> bool {
        let mut state = self.state.lock();
        state.firewall_error.is_none() && state.leases.last_long_enough(name, &answer.addresses, answer.ttl(now), now)
    }

    /// Writes a policy to the kernel, with the leases that it still allows. After an error nothing changed.
    ///
    /// It blocks, and must not be called on a thread that runs tasks.
    pub fn install(&self, snapshot: PolicySnapshot) -> io::Result<InstalledPolicy> {
        let _writing = Arc::clone(&self.writing).blocking_lock_owned();
        let (before, now) = (self.state.lock().leases.clone(), Instant::now());
        let leases = before.carried_over_to(&snapshot, now);
        drop(before);
        if let Some(firewall) = &self.firewall {
            firewall.renew_secret_mark();
            firewall.install(&snapshot, leases.elements(now)).inspect_err(|_| self.metrics.firewall_failures.add(1))?;
        }
        Ok(InstalledPolicy { snapshot, leases, _writing })
    }

    /// Has lookups and the gateway follow an installed policy. Returns the policy and the leases that it replaces.
    pub fn publish(
        &self,
        InstalledPolicy { snapshot, leases, _writing }: InstalledPolicy,
    ) -> (Arc<PolicySnapshot>, Leases) {
        let mut state = self.state.lock();
        let replaced = std::mem::replace(&mut *state, State { leases, firewall_error: None });
        (self.policy.send_replace(Arc::new(snapshot)), replaced.leases)
    }

    /// Leases the addresses of each answer that the policy allows, in one write.
    pub(super) async fn grant(
        &self,
        lookup_filter: &LookupFilter,
        answers: &[(&Question, &Answer)],
    ) -> Vec<Result<(), ResolveError>> {
        let _writing = self.writing.lock().await;
        let (mut state, now) = (self.state.lock(), Instant::now());
        let snapshot = Arc::clone(&self.policy.borrow());
        let mut changes = state.leases.make_room(answers.iter().map(|(_, answer)| answer.addresses.len()).sum());
        let mut granted = Vec::new();
        for (question, answer) in answers {
            let name = lookup_filter.effective_name(&snapshot, &question.name, &answer.aliases);
            let ruling = lookup_filter.decide(&snapshot, name);
            // An answer that opens nothing keeps the verdict that its question got.
            if ruling.passes() || (answer.addresses.is_empty() && name == question.name) {
                let (addresses, ttl) = (&answer.addresses, answer.ttl(now));
                changes.extend(state.leases.grant(&snapshot, name, &ruling.lookup, addresses, ttl, now));
                granted.push(Ok((name, addresses)));
            } else {
                granted.push(Err(ResolveError::Blocked(name.to_owned())));
            }
        }
        self.write(&mut state, &changes);
        let confirm = |(name, addresses): (&str, &Vec<IpAddr>), state: &mut State| {
            if state.firewall_error.is_none() {
                return Ok(());
            }
            state.leases.forget(name, addresses);
            Err(ResolveError::Failed)
        };
        granted.into_iter().map(|outcome| outcome.and_then(|lease| confirm(lease, &mut state))).collect()
    }

    /// Forgets expired leases, again and again. The kernel drops them on time by itself.
    pub async fn sweep(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let _writing = self.writing.lock().await;
            let (mut state, now) = (self.state.lock(), Instant::now());
            if !state.leases.has_expired(now) {
                continue;
            }
            let mut connected = HashSet::new();
            if let Some(firewall) = &self.firewall {
                // Without the list, the next update cuts these connections, which is the safe side.
                let _ = firewall.admitted_flows(|flow| {
                    connected.insert(flow.address);
                });
            }
            let changes = state.leases.sweep(&connected, now);
            self.write(&mut state, &changes);
        }
    }

    /// Writes the whole table anew.
    pub async fn restore(&self) {
        let _writing = self.writing.lock().await;
        self.rewrite(&mut self.state.lock());
    }

    /// Afterwards the kernel holds every lease, these changes included, or `books.damage` says why not.
    fn write(&self, state: &mut State, changes: &[LeaseChange]) {
        let Some(firewall) = &self.firewall else { return };
        if !changes.is_empty() {
            self.metrics.lease_batches.add(1);
        }
        if state.firewall_error.is_some() || firewall.apply(changes).is_err() {
            self.rewrite(state);
        }
    }

    fn rewrite(&self, state: &mut State) {
        let Some(firewall) = &self.firewall else { return };
        let snapshot = Arc::clone(&self.policy.borrow());
        match firewall.install(&snapshot, state.leases.elements(Instant::now())) {
            Ok(()) => {
                self.metrics.restores.add(1);
                state.firewall_error = None;
            }
            Err(error) => {
                self.metrics.firewall_failures.add(1);
                let firewall_error = format!("the table `inet {}` cannot be written: {error}", firewall::TABLE);
                if state.firewall_error.is_none() {
                    tracing::error!(
                        "{firewall_error}; lookups fail until it can; see whether another program owns a table of that name"
                    );
                    self.firewall_failed.notify_one();
                }
                state.firewall_error = Some(firewall_error);
            }
        }
    }
}
