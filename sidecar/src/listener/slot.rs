//! Tracks one connection of a pool: its client, the memory that it uses, and whether it has a request in progress.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::budget::{Account, Charge, ClientAccounts};
use super::{Pool, Work};
use crate::metrics::ByteCounts;

/// The base cost of every connection: two sockets with a little buffered data, a task, and its first message.
pub const CONNECTION_BYTES: usize = 32 << 10;
/// A connection's buffers in this process grow to this size if it may use large buffers. They never shrink again.
pub(super) const LARGE_BUFFER_BYTES: usize = 192 << 10;
/// A connection that has been used counts as idle only after this long, because it may be about to be reused.
const MIN_IDLE: Duration = Duration::from_secs(1);

pub struct Slot {
    pool: Arc<Pool>,
    pub(super) key: u64,
    pub client: IpAddr,
    accounts: ClientAccounts,
    /// The connection's charges for memory and for the connection count. They are released as soon as it is told to
    /// close, so that new work can use them.
    held: Mutex<Option<[Charge; 2]>>,
    large_buffers: Mutex<Option<[Charge; 2]>>,
    has_large_buffers: AtomicBool,
    /// The counters of the destination that the connection currently forwards to.
    byte_counts: Mutex<Arc<ByteCounts>>,
    opened: Instant,
    /// The time at which the connection last moved data, in milliseconds since `opened`.
    active: AtomicU64,
    is_busy: AtomicBool,
    active_requests: AtomicUsize,
    has_had_request: AtomicBool,
    is_closing: AtomicBool,
    woken: Notify,
}

/// A guard that keeps a connection from being closed as idle.
pub struct InProgress(Arc<Slot>);

impl Drop for InProgress {
    fn drop(&mut self) {
        self.0.touch();
        self.0.active_requests.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Slot {
    pub(super) fn new(pool: Arc<Pool>, key: u64, client: IpAddr, accounts: ClientAccounts) -> Self {
        Self {
            pool,
            key,
            client,
            held: Mutex::new(Some(Self::charges(&accounts))),
            accounts,
            large_buffers: Mutex::new(None),
            has_large_buffers: false.into(),
            byte_counts: Mutex::default(),
            opened: Instant::now(),
            active: 0.into(),
            is_busy: false.into(),
            active_requests: 0.into(),
            has_had_request: false.into(),
            is_closing: false.into(),
            woken: Notify::new(),
        }
    }

    fn charges(accounts: &ClientAccounts) -> [Charge; 2] {
        [accounts.memory.charge(CONNECTION_BYTES), accounts.connections.charge(1)]
    }

    /// Marks the connection as busy, for servers that handle one request at a time. A busy connection is never closed
    /// to make room.
    pub fn set_busy(&self, busy: bool) {
        self.is_busy.store(busy, Ordering::Relaxed);
        self.touch();
    }

    /// Marks a request as in progress until the guard is dropped, for servers whose requests can overlap.
    pub fn begin(self: &Arc<Self>) -> InProgress {
        self.active_requests.fetch_add(1, Ordering::Relaxed);
        self.has_had_request.store(true, Ordering::Relaxed);
        InProgress(Arc::clone(self))
    }

    pub fn touch(&self) {
        self.active.store(self.opened.elapsed().as_millis() as u64, Ordering::Relaxed);
    }

    /// Makes the server connections that are opened from now on add their bytes to these counters.
    pub fn count_bytes_in(&self, byte_counts: Arc<ByteCounts>) {
        *self.byte_counts.lock() = byte_counts;
    }

    pub fn byte_counts(&self) -> Arc<ByteCounts> {
        Arc::clone(&self.byte_counts.lock())
    }

    /// Returns the memory account of the connection's client.
    pub fn memory(&self) -> &Arc<Account> {
        &self.accounts.memory
    }

    /// Reserves memory for new work, and closes idle connections if necessary. `None` is a refusal, which has already
    /// been logged.
    pub fn admit(&self, work: Work, bytes: usize) -> Option<Charge> {
        let fits = || self.memory().can_begin(bytes);
        (fits() || self.pool.make_room(work, self.client, Some(self.key), fits)).then(|| self.memory().charge(bytes))
    }

    /// Allows a connection with bulk traffic to use large buffers, which are faster, if there is spare memory.
    pub fn ask_for_large_buffers(&self) {
        let ClientAccounts { memory, large_buffers, .. } = &self.accounts;
        if !self.has_large_buffers() && large_buffers.can_begin(1) && memory.spare(0) >= LARGE_BUFFER_BYTES {
            *self.large_buffers.lock() = Some([memory.charge(LARGE_BUFFER_BYTES), large_buffers.charge(1)]);
            self.has_large_buffers.store(true, Ordering::Relaxed);
        }
    }

    pub fn has_large_buffers(&self) -> bool {
        self.has_large_buffers.load(Ordering::Relaxed)
    }

    /// Returns whether the server is shutting down, so that clients should send their next requests elsewhere. The
    /// connection's task is woken when the shutdown begins.
    pub fn is_draining(&self) -> bool {
        self.pool.is_draining.load(Ordering::Relaxed)
    }

    /// Returns whether the connection is being closed as idle. Its task is polled once more, so that it can tell the
    /// client.
    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed) && !self.is_in_use()
    }

    fn is_in_use(&self) -> bool {
        self.is_busy.load(Ordering::Relaxed) || self.active_requests.load(Ordering::Relaxed) > 0
    }

    pub(super) fn last_active(&self) -> Instant {
        self.opened + Duration::from_millis(self.active.load(Ordering::Relaxed))
    }

    /// Returns whether the connection may be closed as idle. With `even_if_new`, that includes a new connection that
    /// has made no request yet.
    pub(super) fn is_idle(&self, now: Instant, even_if_new: bool) -> bool {
        let is_new = !self.has_had_request.load(Ordering::Relaxed);
        let is_quiet = (even_if_new && is_new) || self.last_active() + MIN_IDLE <= now;
        is_quiet && !self.is_in_use() && !self.is_closing.load(Ordering::Relaxed)
    }

    pub(super) fn tell_to_close(&self) {
        *self.held.lock() = None;
        self.is_closing.store(true, Ordering::Relaxed);
        self.wake();
    }

    pub(super) fn wake(&self) {
        self.woken.notify_one();
    }

    /// Returns when the connection must close. If a request has started since it was told to close, it stays open.
    async fn closed_while_idle(&self) {
        loop {
            self.woken.notified().await;
            if self.is_closing() {
                return;
            }
            if self.is_closing.swap(false, Ordering::Relaxed) {
                *self.held.lock() = Some(Self::charges(&self.accounts));
            }
        }
    }
}

/// A guard that removes a slot from its pool, however the connection ends.
pub struct SlotGuard(pub(super) Arc<Slot>);

impl SlotGuard {
    /// Runs a connection's work until it completes, or until the connection is closed as idle.
    pub async fn run_until_closed(self, work: impl Future) {
        tokio::select! {
            biased;
            _ = work => {}
            () = self.0.closed_while_idle() => {}
        }
    }
}

impl Drop for SlotGuard {
    fn drop(&mut self) {
        self.0.pool.table.lock().remove(&self.0);
    }
}
