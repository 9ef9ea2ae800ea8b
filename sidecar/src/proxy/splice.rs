//! Moves bytes from one socket to another. Bulk data goes through a pipe with `splice`, and is never copied into this
//! process.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};

use bytes::{BufMut, Bytes};
use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, splice};
use nix::sys::socket::{self, MsgFlags};
use parking_lot::Mutex;
use tokio::io::{Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::listener::{Slot, SocketBuffers};
use crate::metrics::Counter;

/// The first [`KEPT_PIPES`] pipes have this size, and are reused. Further pipes have the kernel's default size.
const PIPE_BYTES: usize = 1 << 20;
const KEPT_PIPES: usize = 8;
/// Pipes are limited, because a peer that does not read can leave each one full. Beyond this many, data is copied
/// without being buffered.
pub const MAX_PIPES: usize = 48;
const COPIED_BYTES: usize = 32 << 10;
/// A message below this size is copied, which is cheaper than using a pipe. A peer that does not read can leave this
/// much buffered.
const SHORT_BYTES: usize = 4 << 10;
/// A connection yields its thread to other connections after moving this many bytes.
const TURN_BYTES: usize = 1 << 20;

/// Says which of the two sockets failed.
pub enum Broken {
    Source,
    Sink(ErrorKind),
}

impl Broken {
    fn sink(error: io::Error) -> Self {
        Self::Sink(error.kind())
    }
}

struct Pipes {
    spare: Vec<(OwnedFd, OwnedFd)>,
    /// The number of reusable pipes, both spare and in use.
    kept: usize,
    /// The number of pipes in use that will be closed afterwards.
    others: usize,
}

static PIPES: Mutex<Pipes> = Mutex::new(Pipes { spare: Vec::new(), kept: 0, others: 0 });

/// A pipe that a connection borrows only while data is moving, so that an idle connection has none.
struct Pipe {
    ends: Option<(OwnedFd, OwnedFd)>,
    is_kept: bool,
    buffered_bytes: usize,
}

impl Pipe {
    fn take() -> Option<Self> {
        let mut pipes = PIPES.lock();
        if let Some(ends) = pipes.spare.pop() {
            return Some(Self { ends: Some(ends), is_kept: true, buffered_bytes: 0 });
        }
        if pipes.kept + pipes.others >= MAX_PIPES {
            return None;
        }
        let ends = nix::unistd::pipe2(OFlag::O_NONBLOCK | OFlag::O_CLOEXEC).ok()?;
        let is_kept = pipes.kept < KEPT_PIPES;
        if is_kept {
            pipes.kept += 1;
            let _ = fcntl(&ends.1, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES as i32));
        } else {
            pipes.others += 1;
        }
        Some(Self { ends: Some(ends), is_kept, buffered_bytes: 0 })
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        let mut pipes = PIPES.lock();
        match self.ends.take() {
            Some(ends) if self.is_kept && self.buffered_bytes == 0 => pipes.spare.push(ends),
            // The pipe is closed if it still contains bytes, because they must never reach another connection.
            _ if self.is_kept => pipes.kept -= 1,
            _ => pipes.others -= 1,
        }
    }
}

/// Reads the available bytes. A short read means that the socket is empty, and telling tokio so saves the system call
/// that would discover it.
pub fn try_receive(stream: &TcpStream, buffer: &mut impl BufMut) -> io::Result<usize> {
    let mut received = None;
    let outcome = stream.try_io(Interest::READABLE, || {
        let length = *received.insert(stream.try_read_buf(buffer)?);
        if length > 0 && buffer.has_remaining_mut() { Err(ErrorKind::WouldBlock.into()) } else { Ok(length) }
    });
    received.map_or(outcome, Ok)
}

pub async fn write_all(stream: &TcpStream, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        stream.writable().await?;
        match stream.try_write(bytes) {
            Ok(written) => bytes = bytes.get(written..).unwrap_or_default(),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Writes `first` to `to`, and then everything from `from` until its end. It adds the bytes to `counter`.
pub async fn forward(
    from: &TcpStream,
    first: Bytes,
    to: &TcpStream,
    slot: &Slot,
    counter: &Counter,
) -> Result<(), Broken> {
    write_all(to, &first).await.map_err(Broken::sink)?;
    counter.add(first.len() as u64);
    drop(first);
    let (mut this_turn, mut is_streaming) = (0, false);
    let buffers = &mut SocketBuffers::new(slot.memory());
    loop {
        let readable = poll_fn(|context| {
            let readiness = from.poll_read_ready(context);
            if readiness.is_pending() {
                buffers.release_when_idle(context, to);
            }
            readiness
        });
        readable.await.map_err(|_| Broken::Source)?;
        let moved = match is_streaming {
            true => through_pipe(from, to, buffers).await?,
            false => copy_short_message(from, to, buffers).await?,
        };
        let moved = match moved {
            None => continue,
            Some(0) => return Ok(()),
            Some(moved) => moved,
        };
        counter.add(moved as u64);
        is_streaming = moved >= SHORT_BYTES;
        slot.touch();
        this_turn += moved.max(TURN_BYTES / 64);
        if this_turn >= TURN_BYTES {
            this_turn = 0;
            tokio::task::yield_now().await;
        }
    }
}

/// Copies a short message, or the start of a longer one. Returns `None` if no data is available.
async fn copy_short_message(
    from: &TcpStream,
    to: &TcpStream,
    buffers: &mut SocketBuffers,
) -> Result<Option<usize>, Broken> {
    // The buffer is dropped before the next `await`, so that a waiting connection does not keep one.
    let (moved, rest) = {
        let mut buffer = [MaybeUninit::uninit(); SHORT_BYTES];
        let mut buffer = ReadBuf::uninit(&mut buffer);
        let moved = match try_receive(from, &mut buffer) {
            Ok(0) => return Ok(Some(0)),
            Ok(moved) => moved,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            Err(_) => return Err(Broken::Source),
        };
        buffers.received(from, moved);
        buffers.sending(to, moved);
        let written = match to.try_write(buffer.filled()) {
            Ok(written) => written,
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            Err(error) => return Err(Broken::sink(error)),
        };
        (moved, buffer.filled().get(written..).unwrap_or_default().to_vec())
    };
    if !rest.is_empty() {
        buffers.blocked(to);
        write_all(to, &rest).await.map_err(Broken::sink)?;
    }
    Ok(Some(moved))
}

/// Splices all available data through a pipe. Returns `None` if no data is available.
async fn through_pipe(from: &TcpStream, to: &TcpStream, buffers: &mut SocketBuffers) -> Result<Option<usize>, Broken> {
    let flags = SpliceFFlags::SPLICE_F_MOVE | SpliceFFlags::SPLICE_F_NONBLOCK;
    let Some(mut pipe) = Pipe::take() else { return copy(from, to, buffers).await };
    let (outlet, inlet) = pipe.ends.as_ref().ok_or(Broken::Source)?;
    let moved = match from.try_io(Interest::READABLE, || Ok(splice(from, None, inlet, None, PIPE_BYTES, flags)?)) {
        Ok(moved) => moved,
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            return copy(from, to, buffers).await;
        }
        Err(_) => return Err(Broken::Source),
    };
    pipe.buffered_bytes = moved;
    buffers.received(from, moved);
    buffers.sending(to, moved);
    while pipe.buffered_bytes > 0 {
        match to.try_io(Interest::WRITABLE, || Ok(splice(outlet, None, to, None, pipe.buffered_bytes, flags)?)) {
            Ok(written) => pipe.buffered_bytes -= written,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                buffers.blocked(to);
                to.writable().await.map_err(Broken::sink)?;
            }
            Err(error) => return Err(Broken::sink(error)),
        }
    }
    Ok(Some(moved))
}

/// Copies data when no pipe is free or the kernel cannot splice sockets. It peeks at `from`, and consumes only the
/// bytes that `to` accepted.
async fn copy(from: &TcpStream, to: &TcpStream, buffers: &mut SocketBuffers) -> Result<Option<usize>, Broken> {
    to.writable().await.map_err(Broken::sink)?;
    let mut buffer = [0; COPIED_BYTES];
    let peek = || Ok(socket::recv(from.as_raw_fd(), &mut buffer, MsgFlags::MSG_PEEK)?);
    let available = match from.try_io(Interest::READABLE, peek) {
        Ok(0) => return Ok(Some(0)),
        Ok(available) => available,
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
        Err(_) => return Err(Broken::Source),
    };
    buffers.sending(to, available);
    let written = match to.try_write(buffer.get(..available).unwrap_or_default()) {
        Ok(written) => written,
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            buffers.blocked(to);
            return Ok(None);
        }
        Err(error) => return Err(Broken::sink(error)),
    };
    match socket::recv(from.as_raw_fd(), buffer.get_mut(..written).unwrap_or_default(), MsgFlags::empty()) {
        Ok(taken) if taken == written => {
            buffers.received(from, taken);
            Ok(Some(taken))
        }
        _ => Err(Broken::Source),
    }
}
