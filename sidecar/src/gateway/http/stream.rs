//! What stands between hyper and a peer's bytes, plain or decrypted.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::targets::Targets;

/// It gives back what was read ahead, mends a client's request targets, and takes a close with no TLS alert for a close.
///
/// HTTP's own framing shows whether a message was cut, except in one that has no length, where clients do the same.
pub struct Stream<S> {
    inner: S,
    pub unread: Bytes,
    targets: Option<Targets>,
}

impl<S> Stream<S> {
    pub fn new(inner: S, unread: Bytes) -> Self {
        Self { inner, unread, targets: None }
    }

    /// For a client that speaks HTTP/1.
    pub fn of_requests(inner: S, unread: Bytes) -> Self {
        let mut targets = Targets::new();
        Self { inner, unread: targets.mend(&unread).map_or(unread, Bytes::from), targets: Some(targets) }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Stream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            let start = buffer.filled().len();
            match ready!(Pin::new(&mut self.inner).poll_read(context, buffer)) {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {}
                outcome => outcome?,
            }
            let read = buffer.filled().get(start..).unwrap_or_default();
            let Some(mended) = self.targets.as_mut().and_then(|targets| targets.mend(read)) else {
                return Poll::Ready(Ok(()));
            };
            buffer.set_filled(start);
            self.unread = mended.into();
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        if self.unread.is_empty() {
            // An empty view would keep the whole allocation.
            self.unread = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Stream<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
