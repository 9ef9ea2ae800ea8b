//! Keeps the active policy, the leases and the kernel's nftables table consistent with each other.
//!
//! Changes are made one at a time, so an answer is always leased under the policy that the kernel enforces. A cached
//! answer whose leases last long enough needs no change, and does not wait for an update.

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
    /// The error of the last write to the kernel. While it is set, the table may be incomplete, and must be rewritten.
    firewall_error: Option<String>,
}

/// A policy that the kernel already enforces, but that lookups do not use yet. No lease is granted while this value
/// exists.
///
/// During that time a cached answer may contain IP addresses that the kernel has just blocked, but no answer can open
/// any.
pub struct InstalledPolicy {
    pub snapshot: PolicySnapshot,
    /// The leases that the new policy still allows.
    pub leases: Leases,
    _writing: OwnedMutexGuard<()>,
}

pub struct LeaseManager {
    /// This lock serializes changes to the leases and the table. It is asynchronous, because an update keeps it for a
    /// long time.
    writing: Arc<tokio::sync::Mutex<()>>,
    /// Every lookup takes this lock, so no other thread may keep it for long.
    state: Mutex<State>,
    policy: watch::Sender<Arc<PolicySnapshot>>,
    firewall: Option<Arc<Firewall>>,
    firewall_failed: Notify,
    metrics: Arc<Metrics>,
}

impl LeaseManager {
    /// The firewall must already contain this policy and these leases.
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

    /// Returns the domains that resolved to this IP address, most recent first, including those whose lease has
    /// expired.
    pub fn domains_at(&self, address: IpAddr) -> Vec<Arc<str>> {
        self.state.lock().leases.domains_at(address)
    }

    /// Returns a domain that had a lease on this IP address until a policy update denied it, if it is still blocked.
    pub fn denied_domain_at(&self, address: IpAddr) -> Option<Arc<str>> {
        let domain = self.state.lock().leases.denied_domain_at(address);
        domain.filter(|domain| !self.policy().get().evaluator.lookup(domain).decision.verdict.passes())
    }

    /// Returns whether this domain has a lease on any IP address, even an expired one.
    pub fn has_address(&self, name: &str) -> bool {
        self.state.lock().leases.has_name(name)
    }

    pub fn firewall_error(&self) -> Option<String> {
        self.state.lock().firewall_error.clone()
    }

    /// Returns when a write to the table has failed after earlier writes succeeded.
    pub async fn firewall_failed(&self) {
        self.firewall_failed.notified().await;
    }

    pub(super) fn is_live(&self, name: &str, address: IpAddr) -> bool {
        self.state.lock().leases.is_live(name, address, Instant::now())
    }

    /// Returns whether the domain's leases in the kernel last as long as this answer requires.
    pub(super) fn covers(&self, name: &str, answer: &Answer, now: Instant) -> bool {
        let mut state = self.state.lock();
        state.firewall_error.is_none() && state.leases.last_long_enough(name, &answer.addresses, answer.ttl(now), now)
    }

    /// Writes a policy to the kernel, with the leases that it still allows. After an error, nothing has changed. This
    /// function blocks, and must not be called on a thread that runs asynchronous tasks.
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

    /// Makes an installed policy the active one for lookups and the proxy. Returns the previous policy and leases.
    pub fn publish(
        &self,
        InstalledPolicy { snapshot, leases, _writing }: InstalledPolicy,
    ) -> (Arc<PolicySnapshot>, Leases) {
        let mut state = self.state.lock();
        let replaced = std::mem::replace(&mut *state, State { leases, firewall_error: None });
        (self.policy.send_replace(Arc::new(snapshot)), replaced.leases)
    }

    /// Leases the IP addresses of each answer that the policy allows, with a single write to the kernel.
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
            let lookup_decision = lookup_filter.decide(&snapshot, name);
            // An answer without IP addresses opens nothing, so the earlier decision on its question still applies.
            if lookup_decision.passes() || (answer.addresses.is_empty() && name == question.name) {
                let (addresses, ttl) = (&answer.addresses, answer.ttl(now));
                changes.extend(state.leases.grant(&snapshot, name, &lookup_decision.lookup, addresses, ttl, now));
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

    /// Runs forever, and periodically forgets expired leases. The kernel expires its own elements without this.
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
                // If listing fails, the domains of these connections are forgotten and the next update closes them,
                // which fails safe.
                let _ = firewall.admitted_flows(|flow| {
                    connected.insert(flow.address);
                });
            }
            let changes = state.leases.sweep(&connected, now);
            self.write(&mut state, &changes);
        }
    }

    /// Rewrites the whole table.
    pub async fn restore(&self) {
        let _writing = self.writing.lock().await;
        self.rewrite(&mut self.state.lock());
    }

    /// Applies changes to the kernel. Afterwards the kernel has every lease, or `state.firewall_error` says why it does
    /// not.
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
                        "{firewall_error}; DNS lookups fail until it can be written; check whether another program owns a table with that name"
                    );
                    self.firewall_failed.notify_one();
                }
                state.firewall_error = Some(firewall_error);
            }
        }
    }
}
