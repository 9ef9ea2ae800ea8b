//! Keeps the kernel's buffers for a transfer within the memory budget, since they count against the container's limit.
//!
//! Left alone, the kernel grows them to many megabytes, and a peer that stops reading leaves them full. Here a buffer
//! grows to what the path needs if the budget can spare that, and is given back when the transfer is over.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::Sleep;

use super::budget::{Account, Charge};
use crate::system::{self, tcp};

/// A socket is left as it is until this much has passed, which spares small messages any system call.
const BULK_BYTES: usize = 32 << 10;
/// A stream that takes longer than this for so many bytes, as a model's events do, needs no larger buffer.
const BULK_TIME: Duration = Duration::from_millis(100);
/// A transfer is over when it has not needed its buffer for this long, and that is nearly empty.
const IDLE_TIME: Duration = Duration::from_secs(1);

/// The largest receive buffer that a process may set under Linux's default `rmem_max`. Only the kernel makes larger ones.
const SETTABLE_BYTES: usize = 416 << 10;
/// What a transfer gets when the budget has nothing to spare, and when it is used up.
const SMALL_BYTES: usize = 64 << 10;
const SMALLEST_BYTES: usize = 8 << 10;
/// A buffer need not hold more than arrives in one round trip at this rate, which is 20 Gbit/s.
const TOP_BYTES_PER_SECOND: f64 = 2.5e9;
/// The kernel grows a buffer in large steps. One that has grown past this multiple of its due is shrunk.
const MAX_OVERSHOOT: usize = 4;

const LEAST_UNSENT_BYTES: usize = 16 << 10;
const MOST_UNSENT_BYTES: usize = 256 << 10;
/// The kernel lets up to one packet more wait unsent than it is told to.
const PACKET_BYTES: usize = 64 << 10;

/// Tells a bulk transfer from a trickle.
#[derive(Default)]
struct Throughput {
    bytes: usize,
    since: Option<Instant>,
}

impl Throughput {
    /// Each time that enough bytes have passed, says whether they came fast.
    fn add(&mut self, bytes: usize) -> Option<bool> {
        let since = *self.since.get_or_insert_with(Instant::now);
        self.bytes += bytes;
        if self.bytes < BULK_BYTES {
            return None;
        }
        *self = Self::default();
        Some(since.elapsed() < BULK_TIME)
    }
}

/// The kernel grows it with the transfer's demand, until it is past what it may be and is given a fixed size.
struct ReceiveBuffer {
    charge: Charge,
    throughput: Throughput,
    /// The most that the path can use.
    useful: Option<usize>,
    is_fixed: bool,
    has_been_fast: bool,
}

impl ReceiveBuffer {
    fn add(&mut self, socket: &TcpStream, bytes: usize) {
        let verdict = self.throughput.add(bytes);
        self.has_been_fast |= verdict == Some(true);
        // A transfer may be slow only because its buffer was fixed while memory was short.
        let is_due = verdict.is_some_and(|is_fast| is_fast || self.is_fixed || !self.charge.account().can_begin(0));
        // Any read may have made the kernel grow it, and this one may be the last before the receiver pauses.
        if is_due || (self.charge.amount() > 0 && !self.is_fixed) {
            let _ = self.adjust(socket);
        }
    }

    fn adjust(&mut self, socket: &TcpStream) -> io::Result<()> {
        let useful = *self.useful.get_or_insert_with(|| {
            let in_flight = |round_trip: Duration| (round_trip.as_secs_f64() * TOP_BYTES_PER_SECOND) as usize;
            tcp::min_round_trip(socket).map_or(usize::MAX, in_flight).max(SETTABLE_BYTES)
        });
        let (account, held) = (self.charge.account(), self.charge.amount());
        let least = if account.can_continue(SMALL_BYTES) { SMALL_BYTES } else { SMALLEST_BYTES };
        // What a transfer has been given is not taken back, since its sender may be filling it.
        let allowed = account.spare(held).min(useful).max(least).max(held);
        if self.is_fixed && allowed <= held + held / 2 {
            return Ok(());
        }
        let size = SockRef::from(socket).recv_buffer_size()?;
        let size = if size > allowed {
            self.is_fixed = true;
            let is_kept = allowed > SETTABLE_BYTES && size <= MAX_OVERSHOOT * allowed;
            if is_kept && tcp::set_receive_autotuning(socket, false).is_ok() { size } else { resize(socket, allowed)? }
        } else if self.is_fixed && size < allowed {
            // A kernel before 5.14 cannot take over again.
            self.is_fixed = allowed <= SETTABLE_BYTES || tcp::set_receive_autotuning(socket, true).is_err();
            if self.is_fixed { resize(socket, allowed)?.max(held) } else { size }
        } else {
            size
        };
        // The smallest buffer is part of what every connection is charged.
        self.charge.set(if size > SMALLEST_BYTES { size } else { 0 });
        Ok(())
    }
}

/// Gives a receive buffer a fixed size, as near to this as the kernel permits, and returns that size.
fn resize(socket: &TcpStream, bytes: usize) -> io::Result<usize> {
    // The kernel doubles what it is given, for its own overhead.
    SockRef::from(socket).set_recv_buffer_size(bytes / 2)?;
    // The window does not follow a buffer that grows this way.
    let _ = tcp::set_window_clamp(socket, bytes);
    SockRef::from(socket).recv_buffer_size()
}

/// Little may wait unsent until a write has had to wait. What is in flight is not limited, since the path bounds it.
struct SendBuffer {
    charge: Charge,
    written: usize,
    has_been_full: bool,
}

impl SendBuffer {
    fn add(&mut self, socket: &TcpStream, bytes: usize) {
        if self.written < BULK_BYTES {
            self.written += bytes;
            if self.written >= BULK_BYTES {
                limit_unsent(socket, LEAST_UNSENT_BYTES);
            }
        }
    }

    fn fill(&mut self, socket: &TcpStream) {
        self.has_been_full = true;
        if self.written < BULK_BYTES || self.charge.amount() > 0 {
            return;
        }
        let unsent = self.charge.account().spare(0).clamp(LEAST_UNSENT_BYTES, MOST_UNSENT_BYTES);
        // A client that is past its share is refused new work anyway, and more on its account would refuse its neighbours.
        if self.charge.account().can_continue(unsent + PACKET_BYTES) {
            limit_unsent(socket, unsent);
            self.charge.set(unsent + PACKET_BYTES);
        }
    }
}

fn limit_unsent(socket: &TcpStream, bytes: usize) {
    let _ = SockRef::from(socket).set_tcp_notsent_lowat(bytes as u32);
}

/// The receive buffer of one socket and the send buffer of one socket, which may be the same.
pub struct SocketBuffers {
    receive: ReceiveBuffer,
    send: SendBuffer,
    idle_check: Option<Pin<Box<Sleep>>>,
}

impl SocketBuffers {
    pub fn new(memory: &Arc<Account>) -> Self {
        let receive = ReceiveBuffer {
            charge: memory.charge(0),
            throughput: Throughput::default(),
            useful: None,
            is_fixed: false,
            has_been_fast: false,
        };
        let send = SendBuffer { charge: memory.charge(0), written: 0, has_been_full: false };
        Self { receive, send, idle_check: None }
    }

    /// To be called after each read.
    pub fn received(&mut self, source: &TcpStream, bytes: usize) {
        self.receive.add(source, bytes);
    }

    /// To be called with each write, and before one that may be large.
    pub fn sending(&mut self, sink: &TcpStream, bytes: usize) {
        self.send.add(sink, bytes);
    }

    /// To be called when a write has to wait.
    pub fn blocked(&mut self, sink: &TcpStream) {
        self.send.fill(sink);
    }

    /// To be called whenever the source has nothing to read. It gives back the buffers of transfers that are over.
    pub fn release_when_idle(&mut self, context: &mut Context<'_>, sink: &TcpStream) {
        while self.receive.charge.amount() + self.send.charge.amount() > 0 {
            let check = self.idle_check.get_or_insert_with(|| Box::pin(tokio::time::sleep(IDLE_TIME)));
            if check.as_mut().poll(context).is_pending() {
                return;
            }
            self.idle_check = None;
            if !std::mem::take(&mut self.receive.has_been_fast) {
                self.receive.charge.set(0);
            }
            let is_over = !std::mem::take(&mut self.send.has_been_full) && self.send.charge.amount() > 0;
            if is_over && system::unacknowledged_bytes(sink).unwrap_or(0) < LEAST_UNSENT_BYTES {
                limit_unsent(sink, LEAST_UNSENT_BYTES);
                self.send.charge.set(0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::listener::budget::Budget;

    #[tokio::test]
    async fn stalled_transfers_of_one_client_leave_room_for_its_neighbour() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let budget = Budget::new(16 << 20);
        let flooder = budget.account();
        let stalled = |_| {
            let mut buffers = SocketBuffers::new(&flooder);
            buffers.received(&socket, BULK_BYTES);
            buffers.sending(&socket, BULK_BYTES);
            buffers.blocked(&socket);
            buffers
        };
        let _flood: Vec<_> = (0..5000).map(stalled).collect();
        assert!(!flooder.can_begin(1) && budget.account().can_begin(256 << 10));
    }

    #[tokio::test]
    async fn buffer_that_was_shrunk_under_overload_grows_again_after_it() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let account = Budget::new(64 << 20).account();
        let mut buffers = SocketBuffers::new(&account);
        let mut size_after_slow_reads = || {
            buffers.received(&socket, 1);
            std::thread::sleep(BULK_TIME);
            buffers.received(&socket, BULK_BYTES);
            SockRef::from(&socket).recv_buffer_size().unwrap()
        };
        let flood = account.charge(64 << 20);
        assert_eq!(size_after_slow_reads(), SMALLEST_BYTES);
        drop(flood);
        assert!(size_after_slow_reads() > SMALL_BYTES);
    }
}
