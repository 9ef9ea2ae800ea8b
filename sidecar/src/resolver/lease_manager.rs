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

use super::Refusal;
use crate::decision::{InForce, Names, Snapshot};
use crate::dns_state::{Change, Leases};
use crate::firewall::{self, Firewall};
use crate::metrics::Metrics;
use crate::protocol::{Answer, Question};

const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

struct Books {
    leases: Leases,
    /// Why the table may not be what it should, until it is written anew.
    damage: Option<String>,
}

/// A policy that the kernel enforces, and that lookups do not follow yet. No lease is granted while this exists.
///
/// Until then a cached answer may name addresses that the kernel has just closed, but no answer opens any.
pub struct Installed {
    pub snapshot: Snapshot,
    /// Those that the policy still allows.
    pub leases: Leases,
    _writing: OwnedMutexGuard<()>,
}

pub struct Ledger {
    /// Whoever changes the leases or the table holds this. An update holds it for long, so it is awaited.
    writing: Arc<tokio::sync::Mutex<()>>,
    /// Every lookup takes this lock, so no other thread holds it for long.
    books: Mutex<Books>,
    policy: watch::Sender<Arc<Snapshot>>,
    firewall: Option<Arc<Firewall>>,
    damaged: Notify,
    metrics: Arc<Metrics>,
}

impl Ledger {
    /// The firewall holds this policy and these leases already.
    pub fn new(snapshot: Snapshot, leases: Leases, firewall: Option<Arc<Firewall>>, metrics: Arc<Metrics>) -> Self {
        let (books, policy) = (Mutex::new(Books { leases, damage: None }), watch::Sender::new(Arc::new(snapshot)));
        Self { writing: Arc::default(), books, policy, firewall, damaged: Notify::new(), metrics }
    }

    pub fn policy(&self) -> InForce {
        InForce::of(&self.policy)
    }

    pub fn count(&self) -> usize {
        self.books.lock().leases.count()
    }

    /// The names that an address was an answer to, the latest first, expired or not.
    pub fn names(&self, address: IpAddr) -> Vec<Arc<str>> {
        self.books.lock().leases.names(address)
    }

    /// Whether an answer has given this name any address, expired or not.
    pub fn has_address(&self, name: &str) -> bool {
        self.books.lock().leases.has_name(name)
    }

    pub fn damage(&self) -> Option<String> {
        self.books.lock().damage.clone()
    }

    /// Returns when the table has gone from whole to damaged.
    pub async fn damaged(&self) {
        self.damaged.notified().await;
    }

    pub(super) fn is_live(&self, name: &str, address: IpAddr) -> bool {
        self.books.lock().leases.is_live(name, address, Instant::now())
    }

    /// Whether the kernel holds the name's leases for as long as this answer needs.
    pub(super) fn covers(&self, name: &str, answer: &Answer, now: Instant) -> bool {
        let mut books = self.books.lock();
        books.damage.is_none() && books.leases.suffice(name, &answer.addresses, answer.ttl(now), now)
    }

    /// Writes a policy to the kernel, with the leases that it still allows. After an error nothing changed.
    ///
    /// It blocks, and must not be called on a thread that runs tasks.
    pub fn install(&self, snapshot: Snapshot) -> io::Result<Installed> {
        let _writing = Arc::clone(&self.writing).blocking_lock_owned();
        let (before, now) = (self.books.lock().leases.clone(), Instant::now());
        let leases = before.under(&snapshot, now);
        drop(before);
        if let Some(firewall) = &self.firewall {
            firewall.renew_pass();
            firewall.install(&snapshot, leases.elements(now)).inspect_err(|_| self.metrics.firewall_failures.add(1))?;
        }
        Ok(Installed { snapshot, leases, _writing })
    }

    /// Has lookups and the gateway follow an installed policy. Returns the policy and the leases that it replaces.
    pub fn publish(&self, Installed { snapshot, leases, _writing }: Installed) -> (Arc<Snapshot>, Leases) {
        let mut books = self.books.lock();
        let replaced = std::mem::replace(&mut *books, Books { leases, damage: None });
        (self.policy.send_replace(Arc::new(snapshot)), replaced.leases)
    }

    /// Leases the addresses of each answer that the policy allows, in one write.
    pub(super) async fn grant(&self, names: &Names, answers: &[(&Question, &Answer)]) -> Vec<Result<(), Refusal>> {
        let _writing = self.writing.lock().await;
        let (mut books, now) = (self.books.lock(), Instant::now());
        let snapshot = Arc::clone(&self.policy.borrow());
        let mut changes = books.leases.make_room(answers.iter().map(|(_, answer)| answer.addresses.len()).sum());
        let mut granted = Vec::new();
        for (question, answer) in answers {
            let name = names.meant(&snapshot, &question.name, &answer.aliases);
            let ruling = names.judge(&snapshot, name);
            // An answer that opens nothing keeps the verdict that its question got.
            if ruling.passes() || (answer.addresses.is_empty() && name == question.name) {
                let (addresses, ttl) = (&answer.addresses, answer.ttl(now));
                changes.extend(books.leases.grant(&snapshot, name, &ruling.lookup, addresses, ttl, now));
                granted.push(Ok((name, addresses)));
            } else {
                granted.push(Err(Refusal::Blocked(name.to_owned())));
            }
        }
        self.write(&mut books, &changes);
        let confirm = |(name, addresses): (&str, &Vec<IpAddr>), books: &mut Books| {
            if books.damage.is_none() {
                return Ok(());
            }
            books.leases.forget(name, addresses);
            Err(Refusal::Failed)
        };
        granted.into_iter().map(|outcome| outcome.and_then(|lease| confirm(lease, &mut books))).collect()
    }

    /// Forgets expired leases, again and again. The kernel drops them on time by itself.
    pub async fn sweep(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let _writing = self.writing.lock().await;
            let (mut books, now) = (self.books.lock(), Instant::now());
            if !books.leases.has_expired(now) {
                continue;
            }
            let mut connected = HashSet::new();
            if let Some(firewall) = &self.firewall {
                // Without the list, the next update cuts these connections, which is the safe side.
                let _ = firewall.admitted_flows(|flow| {
                    connected.insert(flow.address);
                });
            }
            let changes = books.leases.sweep(&connected, now);
            self.write(&mut books, &changes);
        }
    }

    /// Writes the whole table anew.
    pub async fn restore(&self) {
        let _writing = self.writing.lock().await;
        self.rewrite(&mut self.books.lock());
    }

    /// Afterwards the kernel holds every lease, these changes included, or `books.damage` says why not.
    fn write(&self, books: &mut Books, changes: &[Change]) {
        let Some(firewall) = &self.firewall else { return };
        if !changes.is_empty() {
            self.metrics.lease_batches.add(1);
        }
        if books.damage.is_some() || firewall.apply(changes).is_err() {
            self.rewrite(books);
        }
    }

    fn rewrite(&self, books: &mut Books) {
        let Some(firewall) = &self.firewall else { return };
        let snapshot = Arc::clone(&self.policy.borrow());
        match firewall.install(&snapshot, books.leases.elements(Instant::now())) {
            Ok(()) => {
                self.metrics.restores.add(1);
                books.damage = None;
            }
            Err(error) => {
                self.metrics.firewall_failures.add(1);
                let damage = format!("the table `inet {}` cannot be written: {error}", firewall::TABLE);
                if books.damage.is_none() {
                    tracing::error!(
                        "{damage}; lookups fail until it can; see whether another program owns a table of that name"
                    );
                    self.damaged.notify_one();
                }
                books.damage = Some(damage);
            }
        }
    }
}
