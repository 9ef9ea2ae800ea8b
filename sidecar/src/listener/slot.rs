//! One connection as its pool knows it: whose it is, what it holds, and whether a call is in progress on it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::budget::{Account, Charge};
use super::connection_table::ClientAccounts;
use super::{Pool, Work};

/// What any connection may hold: two sockets with a little in their buffers, a task, and its first message.
pub const CONNECTION_BYTES: usize = 32 << 10;
/// What a connection's buffers in this process grow to if they may. They stay that large.
pub(super) const LARGE_BUFFER_BYTES: usize = 192 << 10;
/// A connection that has been used may be about to be used again, so it counts as idle only after this long.
const MIN_IDLE: Duration = Duration::from_secs(1);

pub struct Slot {
    pool: Arc<Pool>,
    pub(super) key: u64,
    pub client: IpAddr,
    accounts: ClientAccounts,
    /// Its memory and its place. Both are given up as soon as it is told to close, for the work that needs the room.
    held: Mutex<Option<[Charge; 2]>>,
    large_buffers: Mutex<Option<[Charge; 2]>>,
    has_large_buffers: AtomicBool,
    opened: Instant,
    /// Milliseconds from `opened` to when it last moved bytes.
    active: AtomicU64,
    is_busy: AtomicBool,
    calls: AtomicUsize,
    has_had_call: AtomicBool,
    is_closing: AtomicBool,
    woken: Notify,
}

/// Keeps a connection from being closed as idle, until it is dropped.
pub struct InProgress(Arc<Slot>);

impl Drop for InProgress {
    fn drop(&mut self) {
        self.0.touch();
        self.0.calls.fetch_sub(1, Ordering::Relaxed);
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
            opened: Instant::now(),
            active: 0.into(),
            is_busy: false.into(),
            calls: 0.into(),
            has_had_call: false.into(),
            is_closing: false.into(),
            woken: Notify::new(),
        }
    }

    fn charges(accounts: &ClientAccounts) -> [Charge; 2] {
        [accounts.memory.charge(CONNECTION_BYTES), accounts.connections.charge(1)]
    }

    /// For a server that does one thing at a time on a connection. A busy connection is never closed to make room.
    pub fn set_busy(&self, busy: bool) {
        self.is_busy.store(busy, Ordering::Relaxed);
        self.touch();
    }

    /// For a server whose calls overlap.
    pub fn begin(self: &Arc<Self>) -> InProgress {
        self.calls.fetch_add(1, Ordering::Relaxed);
        self.has_had_call.store(true, Ordering::Relaxed);
        InProgress(Arc::clone(self))
    }

    pub fn touch(&self) {
        self.active.store(self.opened.elapsed().as_millis() as u64, Ordering::Relaxed);
    }

    /// The memory of the connection's client.
    pub fn memory(&self) -> &Arc<Account> {
        &self.accounts.memory
    }

    /// Takes memory for new work, if need be by closing idle connections. `None` is a refusal, which has been logged.
    pub fn admit(&self, work: Work, bytes: usize) -> Option<Charge> {
        let fits = || self.memory().can_begin(bytes);
        (fits() || self.pool.make_room(work, self.client, Some(self.key), fits)).then(|| self.memory().charge(bytes))
    }

    /// Lets a connection that moves much have large buffers, which are faster, if there is memory to spare.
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

    /// Whether the server is shutting down, and clients should take their next calls elsewhere.
    ///
    /// The connection's task is woken when that begins.
    pub fn is_draining(&self) -> bool {
        self.pool.is_draining.load(Ordering::Relaxed)
    }

    /// Whether it is being closed because it is idle. Its work gets one more turn, in which it can say so.
    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed) && !self.is_in_use()
    }

    fn is_in_use(&self) -> bool {
        self.is_busy.load(Ordering::Relaxed) || self.calls.load(Ordering::Relaxed) > 0
    }

    pub(super) fn last_active(&self) -> Instant {
        self.opened + Duration::from_millis(self.active.load(Ordering::Relaxed))
    }

    /// `even_if_new` also counts a connection that has just come, and has asked for nothing yet.
    pub(super) fn is_idle(&self, now: Instant, even_if_new: bool) -> bool {
        let is_new = !self.has_had_call.load(Ordering::Relaxed);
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

    /// Returns when the connection is to close. If a call has begun since it was told to, it stays.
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

/// Gives a slot back, however its connection ends.
pub struct SlotGuard(pub(super) Arc<Slot>);

impl SlotGuard {
    /// Does a connection's work, until that is done or the connection is closed while idle.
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
