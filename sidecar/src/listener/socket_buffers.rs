//! Keeps the kernel's socket buffers within the memory budget, because they count against the container's limit.
//!
//! By default the kernel grows these buffers to many megabytes, and a peer that stops reading leaves them full. Here a
//! buffer grows to what the network path needs if the budget allows, and its charge is released when the transfer ends.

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

/// A socket is not tuned until this many bytes have passed, so that small messages cost no extra system call.
const BULK_BYTES: usize = 32 << 10;
/// A stream that takes longer than this for [`BULK_BYTES`], such as a language model's streamed response, needs no
/// larger buffer.
const BULK_TIME: Duration = Duration::from_millis(100);
/// A transfer has ended when its buffer has not been needed for this long, and is nearly empty.
const IDLE_TIME: Duration = Duration::from_secs(1);

/// The largest receive buffer that a process can set under Linux's default `rmem_max`. Only the kernel's autotuning
/// makes larger ones.
const SETTABLE_BYTES: usize = 416 << 10;
/// A transfer gets the first size when the budget has nothing to spare, and the second when the budget is exhausted.
const SMALL_BYTES: usize = 64 << 10;
const SMALLEST_BYTES: usize = 8 << 10;
/// A buffer never needs more than the data that arrives in one round trip at this rate, which is 20 Gbit/s.
const TOP_BYTES_PER_SECOND: f64 = 2.5e9;
/// The kernel grows a buffer in large steps. A buffer is shrunk only if it exceeds its allowed size by this factor.
const MAX_OVERSHOOT: usize = 4;

const LEAST_UNSENT_BYTES: usize = 16 << 10;
const MOST_UNSENT_BYTES: usize = 256 << 10;
/// The kernel can exceed the limit on unsent data by one packet of this size.
const PACKET_BYTES: usize = 64 << 10;

/// Distinguishes a bulk transfer from a slow stream.
#[derive(Default)]
struct Throughput {
    bytes: usize,
    since: Option<Instant>,
}

impl Throughput {
    /// Counts bytes. After every [`BULK_BYTES`], it returns whether they arrived quickly.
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

/// A socket's receive buffer. The kernel grows it on demand until it exceeds its allowed size, and then its size is
/// fixed.
struct ReceiveBuffer {
    charge: Charge,
    throughput: Throughput,
    /// The largest size that the network path can make use of.
    useful: Option<usize>,
    is_fixed: bool,
    has_been_fast: bool,
}

impl ReceiveBuffer {
    fn add(&mut self, socket: &TcpStream, bytes: usize) {
        let verdict = self.throughput.add(bytes);
        self.has_been_fast |= verdict == Some(true);
        // A fixed buffer is adjusted even for a slow transfer, which may be slow only because the buffer was fixed
        // while memory was short.
        let is_due = verdict.is_some_and(|is_fast| is_fast || self.is_fixed || !self.charge.account().can_begin(0));
        // Any read may make the kernel grow the buffer, and this read may be the last before the receiver pauses.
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
        // A buffer is never shrunk below what it was already granted, because the sender may be filling it.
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
            // Before Linux 5.14, autotuning cannot be turned back on.
            self.is_fixed = allowed <= SETTABLE_BYTES || tcp::set_receive_autotuning(socket, true).is_err();
            if self.is_fixed { resize(socket, allowed)?.max(held) } else { size }
        } else {
            size
        };
        // The smallest buffer is already included in the base cost of every connection.
        self.charge.set(if size > SMALLEST_BYTES { size } else { 0 });
        Ok(())
    }
}

/// Fixes the size of a receive buffer as close to `bytes` as the kernel permits, and returns the resulting size.
fn resize(socket: &TcpStream, bytes: usize) -> io::Result<usize> {
    // The kernel doubles the requested size, to cover its own overhead.
    SockRef::from(socket).set_recv_buffer_size(bytes / 2)?;
    // The receive window does not grow with a buffer that is enlarged this way, so its limit is raised explicitly.
    let _ = tcp::set_window_clamp(socket, bytes);
    SockRef::from(socket).recv_buffer_size()
}

/// A socket's send buffer. Its unsent data is kept small until a write has had to wait. Data in flight is not limited,
/// because the network path bounds it.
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
        // A client that has exceeded its share is not charged more. Its new work is refused anyway, and a higher charge
        // would get other clients refused.
        if self.charge.account().can_continue(unsent + PACKET_BYTES) {
            limit_unsent(socket, unsent);
            self.charge.set(unsent + PACKET_BYTES);
        }
    }
}

fn limit_unsent(socket: &TcpStream, bytes: usize) {
    let _ = SockRef::from(socket).set_tcp_notsent_lowat(bytes as u32);
}

/// Manages the receive buffer of the socket that is read and the send buffer of the socket that is written, which may
/// be the same socket.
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

    /// This must be called after each read.
    pub fn received(&mut self, source: &TcpStream, bytes: usize) {
        self.receive.add(source, bytes);
    }

    /// This must be called for each write, and before a write that may be large.
    pub fn sending(&mut self, sink: &TcpStream, bytes: usize) {
        self.send.add(sink, bytes);
    }

    /// This must be called when a write has to wait.
    pub fn blocked(&mut self, sink: &TcpStream) {
        self.send.fill(sink);
    }

    /// Releases the charges of transfers that have ended. This must be called whenever the source has nothing to read.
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
