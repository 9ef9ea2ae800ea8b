//! Writes every decision to the audit log as a JSON line, and counts it in the metrics.

mod advice;
mod deduplicate;
mod event;
mod output;
mod sink;
mod transfers;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use egress_policy::{Basis, DomainPattern, PatternMap};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, RwLock};
use tokio::sync::{Notify, mpsc};

use crate::decision::{ActivePolicy, Client, LookupDecision, PolicySnapshot};
use crate::metrics::{ByteCounts, Metrics};
use deduplicate::Deduplicator;
use event::Amounts;
use transfers::Transfers;

pub use event::{Event, Labels, Layer};
pub use output::open_output;
pub use sink::Sink;

const TICK: Duration = Duration::from_secs(1);
/// The warning about search domains is logged for at most this many different names.
const MAX_SEARCH_WARNINGS: usize = 64;

/// A blocked domain name and the time of the block, as the deny webhook needs them.
pub type BlockedDomain = (String, jiff::Timestamp);

type Observer = Box<dyn Fn(&Event) + Send + Sync>;

pub struct Audit {
    sink: Sink,
    policy: ActivePolicy,
    /// This and `logs_paths` are copied from the policy at each flush, so that a pending count keeps its own policy's
    /// name.
    labels: RwLock<Labels>,
    logs_paths: AtomicBool,
    /// The name that is logged for a policy that sets none.
    default_name: String,
    /// Each active client has its own deduplicator, so that one client cannot fill the tables of another.
    deduplicators: Mutex<BTreeMap<Option<Client>, Deduplicator>>,
    transfers: Mutex<Transfers>,
    has_pending: Notify,
    search: Vec<String>,
    /// The domains of `log_skip.always`, which are left out of the log.
    muted: RwLock<PatternMap<()>>,
    warned_about: Mutex<HashSet<String>>,
    webhook: Option<mpsc::Sender<BlockedDomain>>,
    observers: RwLock<Vec<Observer>>,
    metrics: Arc<Metrics>,
}

impl Audit {
    pub fn new(
        sink: Sink,
        policy: ActivePolicy,
        labels: Labels,
        search: Vec<String>,
        webhook: Option<mpsc::Sender<BlockedDomain>>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (logs_paths, deduplicators, transfers, muted, warned_about, observers) = Default::default();
        let audit = Self {
            sink,
            policy,
            default_name: labels.policy.clone(),
            labels: RwLock::new(labels),
            logs_paths,
            deduplicators,
            transfers,
            has_pending: Notify::new(),
            search,
            muted,
            warned_about,
            webhook,
            observers,
            metrics,
        };
        audit.follow_policy();
        audit
    }

    fn follow_policy(&self) {
        let snapshot = self.policy.get();
        let policy = &snapshot.evaluator.compiled().policy;
        self.labels.write().policy.clone_from(policy.name.as_ref().map_or(&self.default_name, |name| &name.value));
        self.logs_paths.store(policy.log_paths, Ordering::Relaxed);
    }

    pub fn logs_paths(&self) -> bool {
        self.logs_paths.load(Ordering::Relaxed)
    }

    /// Registers an observer. It sees each connection and request as it is decided, and each lookup when its line is
    /// written, even if that line is later lost.
    pub fn observe(&self, observer: impl Fn(&Event) + Send + Sync + 'static) {
        self.observers.write().push(Box::new(observer));
    }

    fn tell_observers(&self, event: &Event) {
        let observers = self.observers.read();
        if !observers.is_empty() && !self.is_muted(event) {
            observers.iter().for_each(|observer| observer(event));
        }
    }

    pub fn mute(&self, patterns: &[DomainPattern]) {
        let mut muted = PatternMap::default();
        for pattern in patterns {
            muted.entry(pattern);
            muted.entry(&pattern.apex());
        }
        *self.muted.write() = muted;
    }

    fn is_muted(&self, event: &Event) -> bool {
        event.host.as_ref().is_some_and(|host| self.muted.read().matches(host).next().is_some())
    }

    pub fn lookup(
        &self,
        snapshot: &PolicySnapshot,
        name: &str,
        lookup_decision: &LookupDecision,
        client: Option<&Client>,
    ) {
        let decision = lookup_decision.lookup.decision;
        self.metrics.lookups.count(decision.verdict);
        let event = || {
            let mut event = Event::new(Layer::Dns, decision.verdict, lookup_decision.cause(snapshot));
            (event.host, event.client) = (Some(name.to_owned()), client.cloned());
            event
        };
        let write = &mut |event: &Event, count| self.write(event, count);
        let allowed_by_rule = decision.verdict.passes() && matches!(decision.basis, Basis::Rule(_));
        let mut deduplicator = self.deduplicator(client);
        deduplicator.follow_policy(snapshot.serial, &self.search, write);
        if !allowed_by_rule && deduplicate::without_search_domains(name, &self.search).next().is_some() {
            deduplicator.search_attempt(name, event, write);
        } else {
            deduplicator.lookup(name, event, write);
        }
    }

    /// Reports that the allowed `name` does not exist, while the names in `blocked`, which are `name` with a search
    /// domain appended, are blocked. Lookups of those names are then logged rather than dropped.
    pub fn unresolved(&self, name: &str, blocked: &[String], client: Option<&Client>) {
        self.deduplicator(client).unresolved(name);
        let mut warned_about = self.warned_about.lock();
        if warned_about.len() < MAX_SEARCH_WARNINGS && warned_about.insert(name.to_owned()) {
            tracing::warn!(
                "{name} is allowed but does not resolve. A rule does not match its domain with a search domain appended; if you meant that, allow {}",
                blocked.join(" or ")
            );
        }
    }

    pub fn connection(&self, event: &Event) {
        match event.layer {
            _ if event.is_delegated => self.metrics.delegated_connections.add(1),
            Layer::Dns => self.metrics.lookups.count(event.verdict),
            Layer::Net => self.metrics.connections.count(event.verdict),
            Layer::Http => self.metrics.requests.count(event.verdict),
        }
        if event.layer != Layer::Dns {
            self.tell_observers(event);
        }
        let event = event.for_log(self.logs_paths());
        self.deduplicator(event.client.as_ref()).connection(&event, &mut |event, count| self.write(event, count));
    }

    /// Returns the counters for the bytes of a connection that `event` allowed. They are logged soon after they are
    /// dropped.
    pub fn begin_transfer(&self, event: &Event) -> Arc<ByteCounts> {
        let mut transfers = self.transfers.lock();
        if transfers.is_empty() {
            self.has_pending.notify_one();
        }
        transfers.begin(event)
    }

    /// Writes all pending counts now, so that no line covers decisions of two different policies.
    pub fn flush(&self) {
        for mut deduplicator in std::mem::take(&mut *self.deduplicators.lock()).into_values() {
            deduplicator.flush(&self.search, &mut |event, count| self.write(event, count));
        }
        self.transfers.lock().flush(&mut |event, amounts| self.write_line(event, jiff::Timestamp::now(), amounts));
        self.follow_policy();
    }

    /// Writes everything that is pending, before the process exits.
    pub fn close(&self) {
        self.flush();
        self.sink.wait_until_written();
    }

    /// Returns how many lines were lost because the log's queue, the disk or the kernel's report queue was full.
    pub fn lost_lines(&self) -> u64 {
        self.sink.lost() + self.metrics.lost_kernel_reports.get()
    }

    /// Runs forever. Every second it writes the counts of repeated events and the bytes of ended connections, and warns
    /// when lines start to be lost.
    pub async fn tick(&self) {
        let (mut lost, mut was_losing) = (0, false);
        loop {
            self.has_pending.notified().await;
            while !self.deduplicators.lock().is_empty() || !self.transfers.lock().is_empty() {
                tokio::time::sleep(TICK).await;
                self.deduplicators.lock().retain(|_, deduplicator| {
                    deduplicator.tick(&self.search, &mut |event, count| self.write(event, count));
                    !deduplicator.is_idle()
                });
                let now = jiff::Timestamp::now();
                self.transfers.lock().tick(&mut |event, amounts| self.write_line(event, now, amounts));
                let is_losing = self.sink.lost() > lost;
                lost = self.sink.lost();
                if is_losing && !was_losing {
                    tracing::warn!(
                        "audit lines are being lost ({lost} so far), because the log's reader is too slow or its disk is full"
                    );
                }
                was_losing = is_losing;
            }
        }
    }

    /// Returns the client's deduplicator, and wakes the task that ticks it.
    fn deduplicator(&self, client: Option<&Client>) -> MappedMutexGuard<'_, Deduplicator> {
        let deduplicators = self.deduplicators.lock();
        if deduplicators.is_empty() {
            self.has_pending.notify_one();
        }
        MutexGuard::map(deduplicators, |deduplicators| deduplicators.entry(client.cloned()).or_default())
    }

    fn write(&self, event: &Event, count: u64) {
        let now = jiff::Timestamp::now();
        if let Some((webhook, host)) = self.webhook.as_ref().zip(event.host.as_ref())
            && !event.verdict.passes()
            && event.layer != Layer::Net
            && webhook.try_send((host.clone(), now)).is_err()
        {
            self.metrics.lost_webhook_calls.add(1);
        }
        if event.layer == Layer::Dns {
            self.tell_observers(event);
        }
        self.write_line(event, now, Amounts::decisions(count));
    }

    fn write_line(&self, event: &Event, now: jiff::Timestamp, amounts: Amounts) {
        if !self.is_muted(event) {
            self.sink.push(&event.line(now.as_millisecond(), &self.labels.read(), amounts));
        }
    }
}
