//! Accepts TCP connections up to a limit, at which the idlest one makes way for the new.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

use crate::metrics::Metrics;

/// How long a busy connection must have been silent before it can be closed to make room.
const SILENCE: Duration = Duration::from_secs(30);
const BACKLOG: i32 = 1024;

/// What a connection tells its pool of itself.
pub struct Slot {
    opened: Instant,
    busy: AtomicBool,
    /// Milliseconds from `opened` to when it last moved bytes.
    active: AtomicU64,
    evicted: Notify,
}

impl Slot {
    /// A busy connection is doing something that was allowed. The others are closed first.
    pub fn set_busy(&self, busy: bool) {
        self.busy.store(busy, Ordering::Relaxed);
        self.touch();
    }

    pub fn touch(&self) {
        self.active.store(self.opened.elapsed().as_millis() as u64, Ordering::Relaxed);
    }

    fn is_busy(&self) -> bool {
        self.busy.load(Ordering::Relaxed)
    }

    fn last_active(&self) -> Instant {
        self.opened + Duration::from_millis(self.active.load(Ordering::Relaxed))
    }
}

/// A port that is taken, and that refuses connections until it is opened.
pub struct Bound(Socket);

impl Bound {
    /// `[::]` takes IPv4 too.
    pub fn to(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit these two. The probes find a client that went away without a word.
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(SILENCE).with_interval(SILENCE))?;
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
    limit: usize,
    next_key: AtomicU64,
    open: Mutex<HashMap<u64, Arc<Slot>>>,
    metrics: Arc<Metrics>,
}

/// Gives a slot back, however its connection ends.
struct Place(Arc<Pool>, u64);

impl Drop for Place {
    fn drop(&mut self) {
        self.0.open.lock().remove(&self.1);
    }
}

enum Room {
    Free,
    Made,
    None,
}

impl Pool {
    pub fn new(limit: usize, metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self { limit, next_key: AtomicU64::new(0), open: Mutex::default(), metrics })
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
                // Out of descriptors or memory, which retrying at once would not mend.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            match self.make_room() {
                Room::Free => {}
                // Gives the connections accepted so far their turn to speak, before a flood pushes them out.
                Room::Made => tokio::task::yield_now().await,
                Room::None => continue,
            }
            let (place, slot) = self.enter();
            let work = Box::pin(handle(stream, peer, Arc::clone(&slot)));
            tokio::spawn(async move {
                let _place = place;
                tokio::select! {
                    biased;
                    _ = work => {}
                    () = slot.evicted.notified() => {}
                }
            });
        }
    }

    fn enter(self: &Arc<Self>) -> (Place, Arc<Slot>) {
        let key = self.next_key.fetch_add(1, Ordering::Relaxed);
        let slot =
            Arc::new(Slot { opened: Instant::now(), busy: false.into(), active: 0.into(), evicted: Notify::new() });
        self.open.lock().insert(key, Arc::clone(&slot));
        (Place(Arc::clone(self), key), slot)
    }

    fn make_room(&self) -> Room {
        let mut open = self.open.lock();
        if open.len() < self.limit {
            return Room::Free;
        }
        self.metrics.shed_connections.add(1);
        let now = Instant::now();
        let closable = open.iter().filter(|(_, slot)| !slot.is_busy() || slot.last_active() + SILENCE < now);
        let idlest = closable.min_by_key(|(_, slot)| (slot.is_busy(), slot.last_active())).map(|(key, _)| *key);
        let Some(slot) = idlest.and_then(|key| open.remove(&key)) else { return Room::None };
        slot.evicted.notify_one();
        Room::Made
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_the_limit_the_oldest_idle_connection_goes_and_never_a_busy_one() {
        let pool = Pool::new(3, Arc::default());
        let [busy, older, newer] = [(); 3].map(|()| pool.enter());
        busy.1.set_busy(true);
        newer.1.active.store(5, Ordering::Relaxed);
        assert!(matches!(pool.make_room(), Room::Made));
        assert!(!pool.open.lock().contains_key(&older.0.1));

        let last = pool.enter();
        [&newer, &last].iter().for_each(|(_, slot)| slot.set_busy(true));
        assert!(matches!(pool.make_room(), Room::None));
        assert_eq!(pool.metrics.shed_connections.get(), 2);
        drop(last);
        assert!(matches!(pool.make_room(), Room::Free));
    }
}
