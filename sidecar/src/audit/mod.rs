//! The audit log: every decision, as JSON lines, counted in the metrics as it is made.

mod deduplicate;
mod event;
mod output;
mod sink;

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use egress_policy::{Basis, DomainPattern, PatternMap};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, RwLock};
use tokio::sync::{Notify, mpsc};

use crate::decision::{Ruling, Snapshot};
use crate::metrics::Metrics;
use deduplicate::Folder;

pub use event::{Event, Layer};
pub use output::open_output;
pub use sink::Sink;

const TICK: Duration = Duration::from_secs(1);
/// How many names get the warning that they may be short for others.
const MAX_POINTED_OUT: usize = 64;

/// A blocked name, and when.
pub type Notice = (String, jiff::Timestamp);

type Observer = Box<dyn Fn(&Event) + Send + Sync>;

pub struct Audit {
    sink: Sink,
    /// One for each client that is being followed, so that each has bounds of its own.
    folders: Mutex<BTreeMap<Option<IpAddr>, Folder>>,
    busy: Notify,
    search: Vec<String>,
    /// From `log_skip.always`.
    muted: RwLock<PatternMap<()>>,
    pointed_out: Mutex<HashSet<String>>,
    webhook: Option<mpsc::Sender<Notice>>,
    observer: OnceLock<Observer>,
    metrics: Arc<Metrics>,
}

impl Audit {
    pub fn new(sink: Sink, search: Vec<String>, webhook: Option<mpsc::Sender<Notice>>, metrics: Arc<Metrics>) -> Self {
        let (folders, muted, pointed_out, observer) = Default::default();
        Self { sink, folders, busy: Notify::new(), search, muted, pointed_out, webhook, observer, metrics }
    }

    /// Shows each line's event to one observer too, even if the line is then lost.
    pub fn observe(&self, observer: impl Fn(&Event) + Send + Sync + 'static) {
        let _ = self.observer.set(Box::new(observer));
    }

    pub fn mute(&self, patterns: &[DomainPattern]) {
        let mut muted = PatternMap::default();
        for pattern in patterns {
            muted.entry(pattern);
            muted.entry(&pattern.apex());
        }
        *self.muted.write() = muted;
    }

    fn is_muted(&self, name: &str) -> bool {
        self.muted.read().matches(name).next().is_some()
    }

    pub fn lookup(&self, snapshot: &Snapshot, name: &str, ruling: &Ruling, client: Option<IpAddr>) {
        let decision = ruling.lookup.decision;
        self.metrics.lookups.count(decision.verdict);
        let event = || {
            let mut event = Event::new(Layer::Dns, decision.verdict, ruling.cause(snapshot));
            (event.host, event.client) = (Some(name.to_owned()), client);
            event
        };
        let write = &mut |event: &Event, count| self.write(event, count);
        let allowed_by_rule = decision.verdict.passes() && matches!(decision.basis, Basis::Rule(_));
        if !allowed_by_rule && deduplicate::stems(name, &self.search).next().is_some() {
            self.folder(client).suspect(name, event, write);
        } else {
            self.folder(client).lookup(name, event, write);
        }
    }

    /// An allowed name does not exist, and these names that a search list makes of it are blocked. They are logged.
    pub fn unresolved(&self, name: &str, blocked: &[String], client: Option<IpAddr>) {
        self.folder(client).unresolved(name);
        let mut pointed_out = self.pointed_out.lock();
        if pointed_out.len() < MAX_POINTED_OUT && pointed_out.insert(name.to_owned()) {
            tracing::warn!(
                "{name} is allowed but does not resolve; a rule covers no search domain, so if that is meant allow {}",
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
        self.folder(event.client).connection(event, &mut |event, count| self.write(event, count));
    }

    /// Writes all that is held back, so that no line stands for decisions of two policies.
    pub fn flush(&self) {
        for mut folder in std::mem::take(&mut *self.folders.lock()).into_values() {
            folder.flush(&self.search, &mut |event, count| self.write(event, count));
        }
    }

    /// The program is ending.
    pub fn close(&self) {
        self.flush();
        self.sink.settle();
    }

    /// Lines that were never written: for want of room in the log's queue, on its disk, or in the kernel's.
    pub fn lost_lines(&self) -> u64 {
        self.sink.lost() + self.metrics.lost_reports.get()
    }

    /// Writes folded repeats each second while there are any, and warns when lines start to be lost.
    pub async fn tick(&self) {
        let (mut lost, mut was_losing) = (0, false);
        loop {
            self.busy.notified().await;
            while !self.folders.lock().is_empty() {
                tokio::time::sleep(TICK).await;
                self.folders.lock().retain(|_, folder| {
                    folder.tick(&self.search, &mut |event, count| self.write(event, count));
                    !folder.is_idle()
                });
                let is_losing = self.sink.lost() > lost;
                lost = self.sink.lost();
                if is_losing && !was_losing {
                    tracing::warn!(
                        "audit lines are being lost ({lost} so far): the log's reader is too slow or its disk is full"
                    );
                }
                was_losing = is_losing;
            }
        }
    }

    /// A client's folder, with the ticks that it is about to need started.
    fn folder(&self, client: Option<IpAddr>) -> MappedMutexGuard<'_, Folder> {
        let folders = self.folders.lock();
        if folders.is_empty() {
            self.busy.notify_one();
        }
        MutexGuard::map(folders, |folders| folders.entry(client).or_default())
    }

    fn write(&self, event: &Event, count: u64) {
        let now = jiff::Timestamp::now();
        if let Some((webhook, host)) = self.webhook.as_ref().zip(event.host.as_ref())
            && !event.verdict.passes()
            && event.layer != Layer::Net
            && webhook.try_send((host.clone(), now)).is_err()
        {
            self.metrics.lost_notices.add(1);
        }
        if !event.host.as_ref().is_some_and(|host| self.is_muted(host)) {
            if let Some(observer) = self.observer.get() {
                observer(event);
            }
            self.sink.push(&event.line(now.as_millisecond(), count));
        }
    }
}
