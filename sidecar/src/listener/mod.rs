//! Accepts TCP connections while there is room. At a limit it closes idle ones or refuses new ones, and cuts no call.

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
/// The most idle connections that are closed for one piece of new work.
const MAX_CLOSED: usize = 16;

/// What a pool can refuse.
#[derive(Clone, Copy)]
pub enum Work {
    Connection,
    Request,
}

/// A port that is taken, and that refuses connections until it is opened.
pub struct BoundPort(Socket);

impl BoundPort {
    /// `[::]` takes IPv4 too.
    pub fn to(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit these two. The probes find a client that went away without a word.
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

/// The connections of one server, over all of its listeners.
pub struct Pool {
    accepted: AtomicU64,
    table: Mutex<ConnectionTable>,
    refusals: Refusals,
    is_draining: AtomicBool,
    metrics: Arc<Metrics>,
}

impl Pool {
    /// For up to `limit` connections that each hold little.
    pub fn new(limit: usize, metrics: Arc<Metrics>) -> Arc<Self> {
        Self::with_memory(limit, limit * CONNECTION_BYTES, metrics)
    }

    /// For up to `limit` connections, which with all of their buffers may hold so many bytes.
    pub fn with_memory(limit: usize, bytes: usize, metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self {
            accepted: AtomicU64::new(0),
            table: Mutex::new(ConnectionTable::new(limit, bytes)),
            refusals: Refusals::new(Arc::clone(&metrics)),
            is_draining: false.into(),
            metrics,
        })
    }

    /// How many connections are open.
    pub fn count(&self) -> usize {
        self.table.lock().count()
    }

    /// How many have come since the start.
    pub fn accepted(&self) -> u64 {
        self.accepted.load(Ordering::Relaxed)
    }

    /// Closes the connections that are idle now, and has all others ask their clients to go elsewhere.
    pub fn drain(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
        let now = Instant::now();
        for slot in self.table.lock().slots() {
            if slot.is_idle(now, false) { slot.tell_to_close() } else { slot.wake() }
        }
    }

    /// Runs each connection as a task of the runtime that this is called on. It returns only if it cannot start.
    pub async fn serve<F: Future<Output = io::Result<()>> + Send + 'static>(
        self: Arc<Self>,
        listener: std::net::TcpListener,
        handle: impl Fn(TcpStream, SocketAddr, Arc<Slot>) -> F,
    ) -> io::Result<()> {
        let listener = TcpListener::from_std(listener)?;
        loop {
            let Ok((stream, peer)) = listener.accept().await else {
                // Out of descriptors or memory, which retrying at once would not fix.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let Some((guard, was_full)) = self.enter(peer.ip().to_canonical()) else {
                // An orderly close could pass for an empty response.
                let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
                continue;
            };
            let work = Box::pin(handle(stream, peer, Arc::clone(&guard.0)));
            tokio::spawn(guard.run_until_closed(work));
            if was_full {
                // Gives the connections accepted so far their turn to speak, before a flood pushes them out.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Also returns whether other connections had to make way.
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

    /// Closes idle connections until the work fits. If it never does, records a refusal and returns false.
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
    async fn connection_between_two_calls_is_idle_only_after_a_pause() {
        let pool = Pool::new(100, Arc::default());
        let (slot, later) = (flood(&pool, 1, 1, false).remove(0), Instant::now() + Duration::from_secs(60));
        let call = slot.0.begin();
        assert!(!slot.0.is_idle(later, true));
        drop(call);
        assert!(slot.0.is_idle(later, false) && !slot.0.is_idle(slot.0.last_active(), true));
    }
}
