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
use crate::host::{self, tcp};

/// A socket is left as it is until this much has passed, which spares small messages any system call.
const BULK_BYTES: usize = 32 << 10;
/// A stream that takes longer than this for so many bytes needs no larger buffer.
const BULK_TIME: Duration = Duration::from_millis(500);
/// A transfer is over when nothing has moved for this long, and its buffer is empty.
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

/// The least and the most that may wait unsent. The kernel takes up to one more packet than it is told to.
const UNSENT_BYTES: [usize; 2] = [16 << 10, 256 << 10];
const PACKET_BYTES: usize = 64 << 10;

/// Tells a bulk transfer from a trickle.
#[derive(Default)]
struct Pace {
    bytes: usize,
    since: Option<Instant>,
}

impl Pace {
    /// Each time that enough bytes have passed, says whether they came fast.
    fn add(&mut self, bytes: usize) -> Option<bool> {
        self.bytes += bytes;
        if self.bytes < BULK_BYTES {
            return None;
        }
        self.bytes = 0;
        let now = Instant::now();
        Some(self.since.replace(now).is_none_or(|since| now - since < BULK_TIME))
    }
}

/// The kernel grows it with the transfer's demand, until it is past what it may be and is given a fixed size.
struct ReceiveBuffer {
    charge: Charge,
    pace: Pace,
    /// The most that the path can use.
    useful: Option<usize>,
    is_fixed: bool,
    has_moved: bool,
}

impl ReceiveBuffer {
    fn add(&mut self, socket: &TcpStream, bytes: usize) {
        self.has_moved = true;
        let is_due = self.pace.add(bytes).is_some_and(|is_fast| is_fast || !self.charge.account().can_begin(0));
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
        self.charge.set(size);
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

struct SendBuffer {
    charge: Charge,
    pace: Pace,
    is_limited: bool,
    has_moved: bool,
}

impl SendBuffer {
    /// What is in flight is not limited, since the path bounds it and a peer that does not read has none.
    fn add(&mut self, socket: &TcpStream, bytes: usize) {
        self.has_moved = true;
        let Some(is_fast) = self.pace.add(bytes).filter(|_| self.charge.amount() == 0) else { return };
        let [least, most] = UNSENT_BYTES;
        if is_fast {
            let unsent = self.charge.account().spare(0).clamp(least, most);
            self.limit(socket, unsent);
            self.charge.set(unsent + PACKET_BYTES);
        } else if !self.is_limited {
            self.limit(socket, least);
        }
    }

    fn limit(&mut self, socket: &TcpStream, unsent: usize) {
        let _ = SockRef::from(socket).set_tcp_notsent_lowat(unsent as u32);
        self.is_limited = true;
    }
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
            pace: Pace::default(),
            useful: None,
            is_fixed: false,
            has_moved: false,
        };
        let send = SendBuffer { charge: memory.charge(0), pace: Pace::default(), is_limited: false, has_moved: false };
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

    /// To be called whenever the source has nothing to read. It gives back the buffers of transfers that are over.
    pub fn release_when_idle(&mut self, context: &mut Context<'_>, sink: &TcpStream) {
        while self.receive.charge.amount() + self.send.charge.amount() > 0 {
            let check = self.idle_check.get_or_insert_with(|| Box::pin(tokio::time::sleep(IDLE_TIME)));
            if check.as_mut().poll(context).is_pending() {
                return;
            }
            self.idle_check = None;
            if !std::mem::take(&mut self.receive.has_moved) {
                self.receive.charge.set(0);
                self.receive.pace = Pace::default();
            }
            let is_over = !std::mem::take(&mut self.send.has_moved) && self.send.charge.amount() > 0;
            if is_over && host::unacknowledged_bytes(sink).unwrap_or(0) == 0 {
                self.send.limit(sink, UNSENT_BYTES[0]);
                self.send.charge.set(0);
                self.send.pace = Pace::default();
            }
        }
    }
}
