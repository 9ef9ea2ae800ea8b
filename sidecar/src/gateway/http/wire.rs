//! A socket as hyper reads and writes it, while the gateway keeps hold of it too.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::BufMut;
use nix::libc::{MSG_MORE, MSG_NOSIGNAL};
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::last_write::Closing;
use crate::gateway::splice;
use crate::listener::{Load, Slot};

/// A message beyond this has hyper grow its buffers and keep them, and so does a single read of this much.
pub const ORDINARY_BYTES: usize = 8 << 10;

/// How the writing to a server is going.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sending {
    Active,
    /// The server takes no more for now.
    Blocked,
    /// Nothing has been written since this was set.
    Quiet,
    /// The client's half-close has been passed on.
    Closed,
    Failed(ErrorKind),
}

pub enum Side {
    Client,
    Server(Arc<Mutex<Sending>>),
}

pub struct Wire {
    stream: Arc<TcpStream>,
    /// How much has been read since the last write, which is about the size of the message so far.
    streak: usize,
    slot: Arc<Slot>,
    side: Side,
    closing: Option<Closing>,
}

impl Wire {
    pub fn new(stream: Arc<TcpStream>, slot: Arc<Slot>, side: Side) -> Self {
        Self { stream, streak: 0, slot, side, closing: None }
    }

    pub fn told_of(self, closing: Closing) -> Self {
        Self { closing: Some(closing), ..self }
    }

    fn poll_receive(&self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.stream.poll_read_ready(context))?;
            let most = if self.slot.is_roomy() { usize::MAX } else { ORDINARY_BYTES - 1 };
            match splice::try_receive(&self.stream, &mut BufMut::limit(&mut *buffer, most)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    fn poll_send(&self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let is_closing = self.closing.as_ref().is_some_and(Closing::is_next);
        let flags = if is_closing { MSG_NOSIGNAL | MSG_MORE } else { MSG_NOSIGNAL };
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            // `writev` would go through the checks that files need.
            let socket = SockRef::from(&*self.stream);
            let send = || match slices {
                [only] => socket.send_with_flags(only, flags),
                _ => socket.send_vectored_with_flags(slices, flags),
            };
            match self.stream.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let length = ready!(self.poll_receive(context, buffer))?;
        self.streak = self.streak.saturating_add(length);
        if self.streak >= ORDINARY_BYTES {
            self.slot.grow(Load::Stream)?;
        }
        self.slot.touch();
        match &self.side {
            // The kernel reports a reset once, and it told the writer.
            Side::Server(sending) if length == 0 && *sending.lock() == Sending::Failed(ErrorKind::ConnectionReset) => {
                return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
            }
            _ => {}
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.streak = 0;
        let outcome = self.poll_send(context, slices);
        let mut sending = match &self.side {
            Side::Server(sending) => sending.lock(),
            Side::Client => {
                self.slot.touch();
                return outcome;
            }
        };
        match &outcome {
            Poll::Pending => *sending = Sending::Blocked,
            Poll::Ready(Ok(_)) => *sending = Sending::Active,
            // A server may refuse a body and close. hyper would give up here, with the response still to be read.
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

    /// How a socket ends is up to its owner.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
