//! Adapts a shared TCP socket for hyper and rustls, and accounts for its buffers in the memory budget.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use nix::libc::MSG_NOSIGNAL;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::splice;
use crate::listener::{InProgress, Slot, SocketBuffers};
use crate::metrics::ByteCounts;

/// hyper permanently grows its buffers after a larger message, and after a single read of this size.
pub const ORDINARY_BYTES: usize = 8 << 10;
/// rustls reads only 4 KiB at a time, so a connection that may use large buffers reads this much ahead for it.
const READ_AHEAD_BYTES: usize = 48 << 10;

/// The state of writing to a server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sending {
    Active,
    /// The server is not accepting more data at the moment.
    Blocked,
    /// Nothing has been written since this state was set.
    Quiet,
    /// The client's half-close has been forwarded.
    Closed,
    Failed(ErrorKind),
}

pub enum Side {
    Client,
    Server(Arc<Mutex<Sending>>, Arc<ByteCounts>),
}

pub struct SocketIo {
    stream: Arc<TcpStream>,
    /// The number of bytes read since the last write or wait.
    consecutive_bytes_read: usize,
    slot: Arc<Slot>,
    side: Side,
    buffers: SocketBuffers,
    read_ahead: BytesMut,
    /// This keeps the connection from counting as idle while a write is waiting for the peer to read.
    blocked: Option<InProgress>,
}

impl SocketIo {
    pub fn new(stream: Arc<TcpStream>, slot: Arc<Slot>, side: Side) -> Self {
        let buffers = SocketBuffers::new(slot.memory());
        Self { stream, consecutive_bytes_read: 0, slot, side, buffers, read_ahead: BytesMut::new(), blocked: None }
    }

    fn poll_receive(&mut self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<usize>> {
        while self.read_ahead.is_empty() {
            if self.stream.poll_read_ready(context)?.is_pending() {
                self.consecutive_bytes_read = 0;
                self.buffers.release_when_idle(context, &self.stream);
                return Poll::Pending;
            }
            let is_large = self.slot.has_large_buffers();
            let reads_ahead =
                is_large && self.consecutive_bytes_read >= ORDINARY_BYTES && buffer.remaining() < ORDINARY_BYTES;
            let outcome = if reads_ahead {
                self.read_ahead.reserve(READ_AHEAD_BYTES);
                splice::try_receive(&self.stream, &mut BufMut::limit(&mut self.read_ahead, READ_AHEAD_BYTES))
            } else {
                let most = if is_large { usize::MAX } else { ORDINARY_BYTES - 1 };
                splice::try_receive(&self.stream, &mut BufMut::limit(&mut *buffer, most))
            };
            let length = match outcome {
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                outcome => outcome?,
            };
            self.buffers.received(&self.stream, length);
            self.slot.touch();
            if self.read_ahead.is_empty() {
                return Poll::Ready(Ok(length));
            }
        }
        let length = self.read_ahead.len().min(buffer.remaining());
        buffer.put_slice(self.read_ahead.get(..length).unwrap_or_default());
        self.read_ahead.advance(length);
        Poll::Ready(Ok(length))
    }

    fn poll_send(&self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            // `send` is faster than `writev`, which also runs the kernel's checks for files.
            let socket = SockRef::from(&*self.stream);
            let send = || match slices {
                [only] => socket.send_with_flags(only, MSG_NOSIGNAL),
                _ => socket.send_vectored_with_flags(slices, MSG_NOSIGNAL),
            };
            match self.stream.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }
}

impl AsyncRead for SocketIo {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let length = ready!(self.poll_receive(context, buffer))?;
        self.consecutive_bytes_read = self.consecutive_bytes_read.saturating_add(length);
        if self.consecutive_bytes_read >= ORDINARY_BYTES {
            self.slot.ask_for_large_buffers();
        }
        if let Side::Server(sending, byte_counts) = &self.side {
            byte_counts.received.add(length as u64);
            // The kernel reports a reset only once, and a write already received it, so it is repeated here for the
            // reader.
            if length == 0 && *sending.lock() == Sending::Failed(ErrorKind::ConnectionReset) {
                return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for SocketIo {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let (outcome, socket_io) = (self.poll_send(context, slices), &mut *self);
        socket_io.consecutive_bytes_read = 0;
        socket_io.blocked = outcome.is_pending().then(|| socket_io.slot.begin());
        match outcome {
            Poll::Ready(Ok(length)) => socket_io.buffers.sending(&socket_io.stream, length),
            Poll::Pending => socket_io.buffers.blocked(&socket_io.stream),
            Poll::Ready(Err(_)) => {}
        }
        let Side::Server(sending, byte_counts) = &socket_io.side else { return outcome };
        let mut sending = sending.lock();
        match &outcome {
            Poll::Pending => *sending = Sending::Blocked,
            Poll::Ready(Ok(length)) => {
                byte_counts.sent.add(*length as u64);
                *sending = Sending::Active;
            }
            // The error is hidden from hyper, which would give up without reading the response of a server that refused
            // a body and closed.
            Poll::Ready(Err(error)) => {
                if !matches!(*sending, Sending::Failed(_)) {
                    *sending = Sending::Failed(error.kind());
                }
                return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
            }
        }
        outcome
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// This does nothing, because the socket's owner decides how it is closed.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
