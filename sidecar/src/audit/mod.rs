//! The audit log: every decision, as JSON lines.

mod connections;
mod event;
mod fold;
mod sink;
pub mod webhook;

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;
use std::time::Duration;

use egress_policy::{Basis, Decision, DomainPattern};
use tokio::sync::{Notify, mpsc};

use crate::Sidecar;
use crate::engine::Snapshot;
use crate::metrics::Counter;
use fold::Folder;

pub use connections::report_connections;
pub use event::{Event, Layer, rule_text};

pub use sink::Sink;

const TICK: Duration = Duration::from_secs(1);

pub struct Audit {
    pub sink: Sink,
    pub lost_notices: Counter,
    folder: RefCell<Folder>,
    busy: Notify,
    search: Vec<String>,
    /// Patterns as they are written, from `log_skip.always`.
    muted: RefCell<HashSet<String>>,
    webhook: Option<mpsc::Sender<webhook::Notice>>,
}

impl Audit {
    pub fn new(sink: Sink, search: Vec<String>, webhook: Option<mpsc::Sender<webhook::Notice>>) -> Self {
        Self {
            sink,
            lost_notices: Counter::default(),
            folder: RefCell::default(),
            busy: Notify::new(),
            search,
            muted: RefCell::default(),
            webhook,
        }
    }

    pub fn mute(&self, patterns: &[DomainPattern]) {
        *self.muted.borrow_mut() = patterns.iter().map(ToString::to_string).collect();
    }

    fn is_muted(&self, name: &str) -> bool {
        let muted = self.muted.borrow();
        let mut suffixes = std::iter::successors(Some(name), |name| name.split_once('.').map(|(_, parent)| parent));
        !muted.is_empty() && (muted.contains(name) || suffixes.any(|suffix| muted.contains(&format!("*.{suffix}"))))
    }

    pub fn lookup(&self, snapshot: &Snapshot, name: &str, decision: Decision) {
        let allowed_by_rule = decision.verdict.passes() && matches!(decision.basis, Basis::Rule(_));
        let suspect = !allowed_by_rule && fold::stems(name, &self.search).next().is_some();
        let event = || {
            let rule = if name.contains('\\') {
                "not a host name".into()
            } else {
                rule_text(&snapshot.evaluator, decision.basis)
            };
            let mut event = Event::new(Layer::Dns, decision.verdict, rule);
            event.host = Some(name.to_owned());
            event
        };
        self.folder().lookup(name, suspect, event, &mut |event, count| self.write(event, count));
    }

    pub fn connection(&self, event: &Event) {
        self.folder().connection(event, &mut |event, count| self.write(event, count));
    }

    pub fn flush(&self) {
        self.folder.borrow_mut().flush(&self.search, &mut |event, count| self.write(event, count));
    }

    /// The folder, with the ticks that it is about to need started.
    fn folder(&self) -> std::cell::RefMut<'_, Folder> {
        let folder = self.folder.borrow_mut();
        if folder.is_idle() {
            self.busy.notify_one();
        }
        folder
    }

    fn write(&self, event: &Event, count: u64) {
        let now = jiff::Timestamp::now();
        if let Some((webhook, host)) = self.webhook.as_ref().zip(event.host.as_ref())
            && event.is_blocked()
            && event.layer != Layer::Net
        {
            self.lost_notices.add(webhook.try_send((host.clone(), now)).is_err().into());
        }
        if !event.host.as_ref().is_some_and(|host| self.is_muted(host)) {
            self.sink.push(&event.line(now.as_millisecond(), count));
        }
    }
}

/// Writes folded repeats each second while there are any, and warns when lines start to be lost.
pub async fn tick(sidecar: Rc<Sidecar>) {
    let (audit, mut lost, mut losing) = (&sidecar.audit, 0, false);
    loop {
        audit.busy.notified().await;
        while !audit.folder.borrow().is_idle() {
            tokio::time::sleep(TICK).await;
            audit.folder.borrow_mut().tick(&audit.search, &mut |event, count| audit.write(event, count));
            let grew = std::mem::replace(&mut lost, audit.sink.lost()) < lost;
            if !std::mem::replace(&mut losing, grew) && grew {
                tracing::warn!(
                    "audit lines are being lost ({lost} so far): the log's reader is too slow or its disk is full"
                );
            }
        }
    }
}
