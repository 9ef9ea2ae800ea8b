//! Accepts TCP connections up to a limit, at which one client's flood still leaves room for the others.

mod book;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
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
/// How many connections of a pool may bear each load at once, and how soon a silent one makes way for another.
const MAX_STREAMS: usize = 1024;
const MAX_HEADS: usize = 128;
const MAX_PLAIN: usize = 4096;
const LARGE_SILENCE: Duration = Duration::from_secs(1);
/// How many streams get large buffers, which are faster.
const MAX_ROOMY: usize = 32;
/// One connection in this many may be decrypted, since each can hold 200 KiB for a client that does not read.
/// The first few of those get wide HTTP/2 windows.
const TLS_SHARE: usize = 6;
const MAX_WIDE: usize = 8;
/// For each connection that a pool may hold: what it has for requests that share a connection.
const SHARED_BYTES: usize = 16 << 10;

/// Why a connection holds more than a few kilobytes.
#[derive(Clone, Copy)]
pub enum Load {
    /// A long message is passing through.
    Stream,
    /// A large HTTP head has been parsed.
    Head,
    /// It speaks plain HTTP, for which hyper keeps buffers on both sides.
    Plain,
    /// Its TLS ends here.
    Tls,
}

const LOADS: [Load; 4] = [Load::Stream, Load::Head, Load::Plain, Load::Tls];

/// One value for each load.
#[derive(Default)]
struct ByLoad<T>([T; LOADS.len()]);

impl<T> ByLoad<T> {
    fn of(&self, load: Load) -> &T {
        let [stream, head, plain, tls] = &self.0;
        match load {
            Load::Stream => stream,
            Load::Head => head,
            Load::Plain => plain,
            Load::Tls => tls,
        }
    }
}

/// What a connection tells its pool of itself.
pub struct Slot {
    pool: Arc<Pool>,
    key: u64,
    pub client: IpAddr,
    opened: Instant,
    bears: ByLoad<AtomicBool>,
    is_roomy: AtomicBool,
    is_wide: AtomicBool,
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

    /// Asks for room. After an error, the connection must end.
    pub fn grow(self: &Arc<Self>, load: Load) -> io::Result<()> {
        let (is_held, book) = (self.bears.of(load), self.pool.bearing.of(load));
        if is_held.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        if self.pool.enter(book, self) == Room::None {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        match load {
            Load::Stream => self.is_roomy.store(book.lock().count() <= MAX_ROOMY, Ordering::Relaxed),
            Load::Tls => self.is_wide.store(book.lock().count() <= MAX_WIDE, Ordering::Relaxed),
            Load::Head | Load::Plain => {}
        }
        Ok(())
    }

    pub fn shrink(&self, load: Load) {
        let (is_held, book) = (self.bears.of(load), self.pool.bearing.of(load));
        if is_held.swap(false, Ordering::Relaxed) {
            book.lock().leave(self);
        }
    }

    pub fn is_roomy(&self) -> bool {
        self.bears.of(Load::Stream).load(Ordering::Relaxed) && self.is_roomy.load(Ordering::Relaxed)
    }

    pub fn is_wide(&self) -> bool {
        self.is_wide.load(Ordering::Relaxed)
    }

    /// A place for one more connection with TLS, on behalf of the same client.
    pub fn sibling(&self) -> Option<Place> {
        let place = Place(self.pool.slot(self.client));
        place.0.set_busy(true);
        (self.pool.enter(&self.pool.open, &place.0) != Room::None && place.0.grow(Load::Tls).is_ok()).then_some(place)
    }

    /// Takes from the memory that the pool has for requests that share a connection.
    pub fn share(&self, bytes: usize) -> Option<Share> {
        self.pool
            .spare_bytes
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |spare| spare.checked_sub(bytes))
            .ok()?;
        Some(Share { pool: Arc::clone(&self.pool), bytes })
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
    bearing: ByLoad<Mutex<Book>>,
    spare_bytes: AtomicUsize,
    metrics: Arc<Metrics>,
}

/// Gives a slot back, however its connection ends.
pub struct Place(Arc<Slot>);

impl Place {
    pub fn slot(&self) -> &Arc<Slot> {
        &self.0
    }

    /// Does a connection's work, until that is done or its place is taken.
    pub async fn hold(self, work: impl Future) {
        tokio::select! {
            biased;
            _ = work => {}
            () = self.0.evicted.notified() => {}
        }
    }
}

pub struct Share {
    pool: Arc<Pool>,
    bytes: usize,
}

impl Drop for Share {
    fn drop(&mut self) {
        self.pool.spare_bytes.fetch_add(self.bytes, Ordering::Relaxed);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        LOADS.into_iter().for_each(|load| self.0.shrink(load));
        self.0.pool.open.lock().leave(&self.0);
    }
}

impl Pool {
    pub fn new(limit: usize, metrics: Arc<Metrics>) -> Arc<Self> {
        let book = |load| match load {
            Load::Stream => Book::new(MAX_STREAMS, LARGE_SILENCE),
            Load::Head => Book::new(MAX_HEADS, LARGE_SILENCE),
            Load::Plain => Book::new(MAX_PLAIN, LARGE_SILENCE),
            Load::Tls => Book::new(limit / TLS_SHARE, SILENCE),
        };
        let (open, bearing) = (Book::new(limit, SILENCE).into(), ByLoad(LOADS.map(book).map(Mutex::new)));
        let spare_bytes = AtomicUsize::new(limit * SHARED_BYTES);
        Arc::new(Self { accepted: AtomicU64::new(0), open, bearing, spare_bytes, metrics })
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
            tokio::spawn(place.hold(work));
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
            bears: ByLoad::default(),
            is_roomy: false.into(),
            is_wide: false.into(),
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
