//! Accepts TCP connections within limits on memory and open files.
//!
//! At a limit it closes idle connections or refuses new ones. It never closes a connection that has a request in
//! progress.

mod budget;
mod connection_table;
mod refusals;
mod slot;
mod socket_buffers;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream};

use crate::metrics::Metrics;
use connection_table::ConnectionTable;
use refusals::Refusals;
use slot::SlotGuard;

pub use budget::Charge;
pub use slot::{CONNECTION_BYTES, InProgress, Slot};
pub use socket_buffers::SocketBuffers;

const KEEPALIVE: Duration = Duration::from_secs(30);
const BACKLOG: i32 = 4096;
/// At most this many idle connections are closed to make room for one new connection or request.
const MAX_CLOSED: usize = 16;

/// The kinds of new work that a pool can refuse.
#[derive(Clone, Copy)]
pub enum Work {
    Connection,
    Request,
}

/// A TCP port that is bound but not yet listening. It refuses connections until it is opened.
pub struct BoundPort(Socket);

impl BoundPort {
    /// Binds the port. A socket on `[::]` accepts IPv4 too.
    pub fn to(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit these two options. Keepalive probes detect a client that disappeared without
        // closing.
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
        socket.bind(&address.into())?;
        Ok(Self(socket))
    }

    pub fn open(self) -> io::Result<std::net::TcpListener> {
        self.0.listen(BACKLOG)?;
        Ok(self.0.into())
    }
}

/// Tracks the connections of one server, across all of its listeners.
pub struct Pool {
    accepted: AtomicU64,
    table: Mutex<ConnectionTable>,
    refusals: Refusals,
    is_draining: AtomicBool,
    metrics: Arc<Metrics>,
}

impl Pool {
    /// Creates a pool for up to `limit` connections that each need little memory.
    pub fn new(limit: usize, metrics: Arc<Metrics>) -> Arc<Self> {
        Self::with_memory(limit, limit * CONNECTION_BYTES, metrics)
    }

    /// Creates a pool for up to `limit` connections, which together may use `bytes` of memory for their buffers.
    pub fn with_memory(limit: usize, bytes: usize, metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self {
            accepted: AtomicU64::new(0),
            table: Mutex::new(ConnectionTable::new(limit, bytes)),
            refusals: Refusals::new(Arc::clone(&metrics)),
            is_draining: false.into(),
            metrics,
        })
    }

    /// Returns the number of open connections.
    pub fn count(&self) -> usize {
        self.table.lock().count()
    }

    /// Returns the number of connections that have been accepted since the start.
    pub fn accepted(&self) -> u64 {
        self.accepted.load(Ordering::Relaxed)
    }

    /// Closes the idle connections, and makes the others tell their clients to reconnect elsewhere.
    pub fn drain(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
        let now = Instant::now();
        for slot in self.table.lock().slots() {
            if slot.is_idle(now, false) { slot.tell_to_close() } else { slot.wake() }
        }
    }

    /// Accepts connections, and runs each as a task on the current runtime. It returns only if it cannot start.
    pub async fn serve<F: Future<Output = io::Result<()>> + Send + 'static>(
        self: Arc<Self>,
        listener: std::net::TcpListener,
        handle: impl Fn(TcpStream, SocketAddr, Arc<Slot>) -> F,
    ) -> io::Result<()> {
        let listener = TcpListener::from_std(listener)?;
        loop {
            let Ok((stream, peer)) = listener.accept().await else {
                // The process is out of file descriptors or memory, and retrying at once would not help.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let Some((guard, was_full)) = self.enter(peer.ip().to_canonical()) else {
                // The connection is reset, because the client could mistake a graceful close for an empty response.
                let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
                continue;
            };
            let work = Box::pin(handle(stream, peer, Arc::clone(&guard.0)));
            tokio::spawn(guard.run_until_closed(work));
            if was_full {
                // Let the accepted connections send their first request, before a flood gets them closed as idle.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Registers a new connection, or returns `None` if there is no room. The flag says whether idle connections had to
    /// be closed.
    fn enter(self: &Arc<Self>, client: IpAddr) -> Option<(SlotGuard, bool)> {
        let key = self.accepted.fetch_add(1, Ordering::Relaxed);
        let accounts = self.table.lock().accounts(client);
        let fits = || accounts.connections.can_begin(1) && accounts.memory.can_begin(CONNECTION_BYTES);
        let was_full = !fits();
        if was_full && !self.make_room(Work::Connection, client, None, fits) {
            return None;
        }
        let slot = Arc::new(Slot::new(Arc::clone(self), key, client, accounts.clone()));
        self.table.lock().insert(&slot, accounts);
        Some((SlotGuard(slot), was_full))
    }

    /// Closes idle connections until `fits` is true. If that never happens, it records a refusal and returns false.
    fn make_room(&self, work: Work, client: IpAddr, requesting_slot: Option<u64>, fits: impl Fn() -> bool) -> bool {
        for _ in 0..MAX_CLOSED {
            let mut table = self.table.lock();
            let Some(idle) = table.idle_connection(client, requesting_slot, Instant::now()) else { break };
            idle.tell_to_close();
            self.metrics.shed_connections.add(1);
            if fits() {
                return true;
            }
        }
        self.refusals.record(work, client);
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flood(pool: &Arc<Pool>, client: u8, count: usize, is_busy: bool) -> Vec<SlotGuard> {
        let enter = |_| pool.enter(IpAddr::from([10, 0, 0, client])).map(|(guard, _)| guard);
        (0..count).filter_map(enter).inspect(|guard| guard.0.set_busy(is_busy)).collect()
    }

    #[tokio::test]
    async fn floods_are_refused_and_counted_and_no_busy_connection_is_closed_for_anyone() {
        let metrics = Arc::new(Metrics::default());
        let pool = Pool::new(100, Arc::clone(&metrics));
        let held = [(1, 200), (2, 200), (3, 3)].map(|(client, count)| flood(&pool, client, count, true));
        assert_eq!(held.each_ref().map(Vec::len), [80, 16, 3]);
        assert_eq!([metrics.refused_connections.get(), metrics.shed_connections.get()], [304, 304]);
    }

    #[tokio::test]
    async fn flood_of_silent_connections_closes_its_own_and_not_a_neighbours_new_ones() {
        let pool = Pool::new(100, Arc::default());
        let (neighbour, silent) = (flood(&pool, 2, 5, false), flood(&pool, 1, 200, false));
        let closing = |connections: &[SlotGuard]| connections.iter().filter(|guard| guard.0.is_closing()).count();
        assert_eq!([silent.len(), closing(&silent), closing(&neighbour)], [200, 124, 0]);
    }

    #[tokio::test]
    async fn connection_between_two_requests_is_idle_only_after_a_pause() {
        let pool = Pool::new(100, Arc::default());
        let (slot, later) = (flood(&pool, 1, 1, false).remove(0), Instant::now() + Duration::from_secs(60));
        let in_progress = slot.0.begin();
        assert!(!slot.0.is_idle(later, true));
        drop(in_progress);
        assert!(slot.0.is_idle(later, false) && !slot.0.is_idle(slot.0.last_active(), true));
    }
}
