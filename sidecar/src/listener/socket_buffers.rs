//! Keeps the kernel's buffers for a transfer within the memory budget, since they count against the container's limit.
//!
//! Left alone, the kernel grows them to many megabytes, and a peer that stops reading leaves them full. Here a buffer
//! grows to what the path needs if the budget can spare that, and is given back when the transfer is over.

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

/// The receive buffer that Linux starts a socket with.
const DEFAULT_WINDOW: usize = 128 << 10;
/// What any transfer asks for, however near its peer is.
const NEAR_WINDOW: usize = 512 << 10;
/// What a transfer gets when the budget has nothing to spare, and when it is used up.
const SMALL_WINDOW: usize = 64 << 10;
const SMALLEST_WINDOW: usize = 8 << 10;
/// For a kernel that does not tell the round trip time.
const ASSUMED_ROUND_TRIP: Duration = Duration::from_millis(100);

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
    /// Each time that enough bytes have passed: how many, and whether they came fast.
    fn add(&mut self, bytes: usize) -> Option<(usize, bool)> {
        self.bytes += bytes;
        if self.bytes < BULK_BYTES {
            return None;
        }
        let now = Instant::now();
        let is_fast = self.since.replace(now).is_none_or(|since| now - since < BULK_TIME);
        Some((std::mem::take(&mut self.bytes), is_fast))
    }
}

/// Measures how much arrives in one round trip, which is the window that the sender is using.
struct Demand {
    round_trip: Duration,
    started: Instant,
    current: usize,
    previous: usize,
}

impl Demand {
    fn of(socket: &TcpStream) -> Self {
        let round_trip = tcp::min_round_trip(socket).unwrap_or(ASSUMED_ROUND_TRIP);
        Self { round_trip, started: Instant::now(), current: 0, previous: 0 }
    }

    /// Returns the window that lets the sender double its rate.
    fn add(&mut self, bytes: usize) -> usize {
        let elapsed = self.started.elapsed();
        if elapsed >= self.round_trip {
            self.previous = (self.current as f64 * self.round_trip.div_duration_f64(elapsed)) as usize;
            (self.started, self.current) = (Instant::now(), 0);
        }
        // These bytes may have piled up over many round trips, so they count only from the next call.
        let window = 2 * self.current.max(self.previous);
        self.current += bytes;
        window.max(NEAR_WINDOW)
    }
}

struct ReceiveBuffer {
    charge: Charge,
    pace: Pace,
    demand: Option<Demand>,
    /// The window that the peer may have been offered. TCP cannot take an offer back.
    offered: usize,
    /// The buffer has been given a fixed size, beyond which the kernel drops what arrives.
    is_fixed: bool,
    has_moved: bool,
}

impl ReceiveBuffer {
    fn add(&mut self, socket: &TcpStream, bytes: usize) {
        self.has_moved = true;
        if let Some((bytes, is_fast)) = self.pace.add(bytes) {
            let demand = self.demand.get_or_insert_with(|| Demand::of(socket)).add(bytes);
            if is_fast || !self.charge.account().can_begin(0) {
                self.resize(socket, demand);
            }
        }
        // The kernel lifts the clamp whenever a read makes it grow the buffer.
        if self.charge.amount() > 0 && !self.is_fixed && tcp::window_clamp(socket).is_ok_and(|it| it > self.offered) {
            let _ = tcp::set_window_clamp(socket, self.offered);
        }
    }

    fn resize(&mut self, socket: &TcpStream, demand: usize) {
        let (account, held) = (self.charge.account(), self.charge.amount());
        let least = if account.can_continue(SMALL_WINDOW) { SMALL_WINDOW } else { SMALLEST_WINDOW };
        let window = demand.max(self.offered).min(account.spare(held)).max(least);
        if window <= held + held / 8 {
            return;
        }
        let must_fix = window < self.offered.max(DEFAULT_WINDOW);
        if must_fix || self.is_fixed {
            // The kernel doubles this, for its own overhead.
            let _ = SockRef::from(socket).set_recv_buffer_size(window / 2);
            self.is_fixed = must_fix || tcp::resume_autotuning(socket).is_err();
        }
        let _ = tcp::set_window_clamp(socket, window);
        self.offered = window;
        self.charge.set(window);
    }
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
        let Some((_, is_fast)) = self.pace.add(bytes).filter(|_| self.charge.amount() == 0) else { return };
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
            demand: None,
            offered: 0,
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
