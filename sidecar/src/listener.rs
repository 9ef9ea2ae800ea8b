//! Accepts TCP connections up to a limit, at which the idlest one makes way for the new.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use crate::metrics::Counter;

/// How long a busy connection must have been silent before it can be closed to make room.
const SILENCE: Duration = Duration::from_secs(30);

/// What a connection tells its listener of itself.
pub struct Slot {
    busy: Cell<bool>,
    active: Cell<Instant>,
}

impl Slot {
    /// A busy connection is doing something that was allowed. The others are closed first.
    pub fn set_busy(&self, busy: bool) {
        self.busy.set(busy);
        self.touch();
    }

    pub fn touch(&self) {
        self.active.set(Instant::now());
    }

    pub fn silence(&self) -> Duration {
        self.active.get().elapsed()
    }
}

/// Listens on an address. `[::]` takes IPv4 too.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    TcpListener::from_std(socket.into())
}

pub async fn serve<F: Future<Output = io::Result<()>> + 'static>(
    listener: TcpListener,
    limit: usize,
    shed: &Counter,
    handle: impl Fn(TcpStream, Rc<Slot>) -> F,
) {
    let mut open: Vec<(Rc<Slot>, JoinHandle<io::Result<()>>)> = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors or memory, which retrying at once would not mend.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        open.retain(|(_, task)| !task.is_finished());
        if open.len() >= limit {
            shed.add(1);
            let closable =
                open.iter().enumerate().filter(|(_, (slot, _))| !slot.busy.get() || slot.silence() > SILENCE);
            let Some((idlest, _)) = closable.min_by_key(|(_, (slot, _))| (slot.busy.get(), slot.active.get())) else {
                continue;
            };
            open.swap_remove(idlest).1.abort();
            // Gives the connections accepted so far their turn to speak, before a flood pushes them out.
            tokio::task::yield_now().await;
        }
        let slot = Rc::new(Slot { busy: Cell::new(false), active: Cell::new(Instant::now()) });
        open.push((Rc::clone(&slot), tokio::task::spawn_local(handle(stream, slot))));
    }
}
