//! Provides the byte stream under `h2`'s frame codec. Writes are buffered, so that many frames go out in one TLS
//! record.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use h2::frame::HEADER_LEN;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::proxy::stream::AnyStream;

const DATA_FRAME: u8 = 0;

pub struct Transport {
    /// If this is `None`, reads never complete and writes are discarded.
    pub stream: Option<AnyStream>,
    pub outbox: BytesMut,
    /// The lengths of the leading parts of the outbox that must each be written as a separate TLS record.
    pub records: VecDeque<usize>,
    pub data_lengths: DataLengths,
}

impl Transport {
    pub fn end_record(&mut self) {
        let length = self.outbox.len() - self.records.iter().sum::<usize>();
        if length > 0 {
            self.records.push_back(length);
        }
    }

    /// Writes as much of the outbox as the stream accepts.
    pub fn poll_drain(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(stream) = &mut self.stream else {
            self.outbox.clear();
            self.records.clear();
            return Poll::Ready(Ok(()));
        };
        while !self.outbox.is_empty() {
            let part = self.records.front().and_then(|length| self.outbox.get(..*length)).unwrap_or(&self.outbox);
            let written = ready!(Pin::new(&mut *stream).poll_write(context, part))?;
            if written == 0 {
                return Poll::Ready(Err(ErrorKind::WriteZero.into()));
            }
            self.outbox.advance(written);
            if let Some(length) = self.records.pop_front().filter(|length| *length > written) {
                self.records.push_front(length - written);
            }
        }
        Pin::new(stream).poll_flush(context)
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (Some(stream), start) = (&mut self.stream, buffer.filled().len()) else { return Poll::Pending };
        ready!(Pin::new(stream).poll_read(context, buffer))?;
        self.data_lengths.follow(buffer.filled().get(start..).unwrap_or_default());
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.outbox.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Tracks the length of each `DATA` frame including its padding. Padding counts against flow control, and the codec
/// does not report it.
#[derive(Default)]
pub struct DataLengths {
    /// The bytes of the next frame's header that have been received so far.
    header: Vec<u8>,
    /// The number of bytes of the current frame that have not been received yet.
    remaining: usize,
    lengths: VecDeque<u32>,
}

impl DataLengths {
    fn follow(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if self.remaining > 0 {
                let skipped = self.remaining.min(bytes.len());
                bytes.advance(skipped);
                self.remaining -= skipped;
                continue;
            }
            let (start, rest) = bytes.split_at((HEADER_LEN - self.header.len()).min(bytes.len()));
            self.header.extend_from_slice(start);
            bytes = rest;
            if let Ok([high, middle, low, kind, ..]) = <[u8; HEADER_LEN]>::try_from(self.header.as_slice()) {
                let length = u32::from_be_bytes([0, high, middle, low]);
                self.lengths.extend((kind == DATA_FRAME).then_some(length));
                self.remaining = length as usize;
                self.header.clear();
            }
        }
    }

    /// Returns the length of the next `DATA` frame that the codec yields.
    pub fn take(&mut self) -> usize {
        self.lengths.pop_front().unwrap_or_default() as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_is_counted_however_the_stream_is_split() {
        let frames = b"\0\0\x04\0\x08\0\0\0\x01\x02a\0\0\0\0\x01\x01\x04\0\0\0\x03\x88\0\0\0\0\x01\0\0\0\x01";
        for size in 1..=frames.len() {
            let mut lengths = DataLengths::default();
            frames.chunks(size).for_each(|read| lengths.follow(read));
            assert_eq!(lengths.lengths, [4, 0]);
        }
    }
}
