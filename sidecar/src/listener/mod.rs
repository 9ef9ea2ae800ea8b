//! Accepts TCP connections up to a limit, at which one client's flood still leaves room for the others.

mod book;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

use crate::metrics::Metrics;
use book::{Book, Room};

/// How long a busy connection must have been silent before it can be closed to make room.
const SILENCE: Duration = Duration::from_secs(30);
const BACKLOG: i32 = 4096;
/// How many connections of a pool may hold large buffers at once, and how soon a silent one makes way for another.
const MAX_LARGE: usize = 1024;
const LARGE_SILENCE: Duration = Duration::from_secs(1);

/// What a connection tells its pool of itself.
pub struct Slot {
    pool: Arc<Pool>,
    key: u64,
    pub client: IpAddr,
    opened: Instant,
    is_large: AtomicBool,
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

    /// Asks for room to hold more than a few kilobytes. After an error, the connection must end.
    pub fn grow(self: &Arc<Self>) -> io::Result<()> {
        if self.is_large.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        match self.pool.enter(&self.pool.large, self) {
            Room::Free | Room::Made => Ok(()),
            Room::None => Err(io::ErrorKind::OutOfMemory.into()),
        }
    }

    pub fn shrink(&self) {
        if self.is_large.swap(false, Ordering::Relaxed) {
            self.pool.large.lock().leave(self);
        }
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
    accepted: AtomicU64,
    open: Mutex<Book>,
    large: Mutex<Book>,
    metrics: Arc<Metrics>,
}

/// Gives a slot back, however its connection ends.
struct Place(Arc<Slot>);

impl Drop for Place {
    fn drop(&mut self) {
        self.0.shrink();
        self.0.pool.open.lock().leave(&self.0);
    }
}

impl Pool {
    pub fn new(limit: usize, metrics: Arc<Metrics>) -> Arc<Self> {
        let (open, large) = (Book::new(limit, SILENCE), Book::new(MAX_LARGE, LARGE_SILENCE));
        Arc::new(Self { accepted: AtomicU64::new(0), open: open.into(), large: large.into(), metrics })
    }

    /// How many connections are open.
    pub fn count(&self) -> usize {
        self.open.lock().count()
    }

    /// How many have come since the start.
    pub fn accepted(&self) -> u64 {
        self.accepted.load(Ordering::Relaxed)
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
            let place = Place(self.slot(peer.ip().to_canonical()));
            let room = self.enter(&self.open, &place.0);
            if room == Room::None {
                continue;
            }
            let work = Box::pin(handle(stream, peer, Arc::clone(&place.0)));
            tokio::spawn(async move {
                let place = place;
                tokio::select! {
                    biased;
                    _ = work => {}
                    () = place.0.evicted.notified() => {}
                }
            });
            if room == Room::Made {
                // Gives the connections accepted so far their turn to speak, before a flood pushes them out.
                tokio::task::yield_now().await;
            }
        }
    }

    fn slot(self: &Arc<Self>, client: IpAddr) -> Arc<Slot> {
        Arc::new(Slot {
            pool: Arc::clone(self),
            key: self.accepted.fetch_add(1, Ordering::Relaxed),
            client,
            opened: Instant::now(),
            is_large: false.into(),
            busy: false.into(),
            active: 0.into(),
            evicted: Notify::new(),
        })
    }

    fn enter(&self, book: &Mutex<Book>, slot: &Arc<Slot>) -> Room {
        let room = book.lock().enter(slot, Instant::now());
        if room != Room::Free {
            self.metrics.shed_connections.add(1);
        }
        room
    }
}
