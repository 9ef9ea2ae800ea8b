//! Percent-encodes the bytes in HTTP/1 request targets that hyper would reject, before hyper reads the client's stream.
//!
//! No security check depends on this. hyper parses the result, and answers 400 to any target that this code missed.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::proxy::http_message::request_target;
use crate::proxy::stream::Stream;

/// This many bytes at the start of a line are enough to tell how the body is framed.
const LINE_START: usize = 48;

/// The part of a request that the next byte belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    RequestLine {
        is_in_query: bool,
    },
    Header,
    Body(u64),
    ChunkSize,
    /// The remaining length of a chunk, including the line break after it.
    Chunk(u64),
    Trailer,
    /// The stream may have switched to another protocol, so nothing more is changed.
    Unknown,
}

const START: Part = Part::RequestLine { is_in_query: false };

/// Tracks the request boundaries in a client's stream, and escapes each request target.
struct TargetEscaper {
    part: Part,
    /// The part that follows the current head, according to the header lines that have been read so far.
    after_head: Part,
    line: Vec<u8>,
}

impl TargetEscaper {
    fn new() -> Self {
        Self { part: START, after_head: START, line: Vec::new() }
    }

    /// Processes the next bytes of the stream. Returns their replacement, or `None` if they are unchanged.
    fn escape(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (mut escaped, mut copied, mut offset) = (Vec::new(), 0, 0);
        while let Some(rest) = bytes.get(offset..).filter(|rest| !rest.is_empty() && self.part != Part::Unknown) {
            if let Part::Body(left) | Part::Chunk(left) = &mut self.part {
                let skipped = usize::try_from(*left).map_or(rest.len(), |left| left.min(rest.len()));
                (*left, offset) = (*left - skipped as u64, offset + skipped);
                self.part = match self.part {
                    Part::Body(0) => START,
                    Part::Chunk(0) => Part::ChunkSize,
                    part => part,
                };
                continue;
            }
            let piece = memchr::memchr(b'\n', rest).and_then(|end| rest.get(..=end)).unwrap_or(rest);
            if let Part::RequestLine { is_in_query } = &mut self.part {
                for (index, byte) in (offset..).zip(piece) {
                    *is_in_query |= *byte == b'?';
                    if let Some(escape) = request_target::escape(*byte, *is_in_query) {
                        escaped.extend([bytes.get(copied..index)?, escape].concat());
                        copied = index + 1;
                    }
                }
            }
            offset += piece.len();
            self.line.extend_from_slice(piece.get(..LINE_START - self.line.len()).unwrap_or(piece));
            if piece.ends_with(b"\n") {
                self.part = self.after_line();
                self.line.clear();
            }
        }
        (copied > 0).then(|| [&escaped, bytes.get(copied..).unwrap_or_default()].concat())
    }

    fn after_line(&mut self) -> Part {
        let line = self.line.trim_ascii();
        let number = |digits: &[u8], radix| u64::from_str_radix(str::from_utf8(digits.trim_ascii()).ok()?, radix).ok();
        let value_of = |name: &str| {
            let (start, value) = line.split_at_checked(name.len())?;
            start.eq_ignore_ascii_case(name.as_bytes()).then_some(value.trim_ascii())
        };
        match self.part {
            Part::RequestLine { .. } | Part::Trailer if line.is_empty() => START,
            Part::RequestLine { .. } => {
                self.after_head = if line.starts_with(b"CONNECT ") { Part::Unknown } else { START };
                Part::Header
            }
            Part::Header if line.is_empty() => self.after_head,
            Part::Header => {
                self.after_head = match self.after_head {
                    Part::Unknown => Part::Unknown,
                    _ if value_of("upgrade:").is_some_and(|value| value.eq_ignore_ascii_case(b"websocket")) => {
                        Part::Unknown
                    }
                    _ if value_of("transfer-encoding:").is_some() => Part::ChunkSize,
                    START => value_of("content-length:")
                        .map_or(START, |value| number(value, 10).map_or(Part::Unknown, Part::Body)),
                    known => known,
                };
                Part::Header
            }
            Part::ChunkSize => match line.split(|byte| *byte == b';').next().and_then(|size| number(size, 16)) {
                Some(0) => Part::Trailer,
                Some(size) => Part::Chunk(size.saturating_add(2)),
                None => Part::Unknown,
            },
            part => part,
        }
    }
}

/// A client's stream with its request targets escaped, for hyper to read.
pub struct EscapingStream<S> {
    pub stream: Stream<S>,
    escaper: TargetEscaper,
}

impl<S> EscapingStream<S> {
    pub fn new(inner: S, unread: Bytes) -> Self {
        let mut escaper = TargetEscaper::new();
        Self { stream: Stream::new(inner, escaper.escape(&unread).map_or(unread, Bytes::from)), escaper }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for EscapingStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.stream.unread.is_empty() {
            let start = buffer.filled().len();
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
            let Some(escaped) = self.escaper.escape(buffer.filled().get(start..).unwrap_or_default()) else {
                return Poll::Ready(Ok(()));
            };
            buffer.set_filled(start);
            self.stream.unread = escaped.into();
        }
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for EscapingStream<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNESCAPED: &str = "GET /<`?\"` HTTP/1.1\r\nA: <\r\n\r\n";
    const ESCAPED: &str = "GET /%3C%60?%22` HTTP/1.1\r\nA: <\r\n\r\n";

    #[track_caller]
    fn expect(sent: &str, wanted: &str) {
        for size in 1..=sent.len() {
            let mut escaper = TargetEscaper::new();
            let reads = sent.as_bytes().chunks(size).flat_map(|read| escaper.escape(read).unwrap_or(read.into()));
            assert_eq!(String::from_utf8(reads.collect()).unwrap(), wanted, "{size}");
        }
    }

    #[test]
    fn targets_are_encoded_but_not_bodies_however_the_stream_is_split() {
        for before in [
            format!("POST / HTTP/1.1\nContent-Length: {}\n\n{UNESCAPED}", UNESCAPED.len()),
            format!(
                "POST / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n{:x};a\r\n{UNESCAPED}\r\n0\r\nT: <\r\n\r\n",
                UNESCAPED.len()
            ),
            "POST / HTTP/1.1\r\nContent-Length: 0\r\nUpgrade: h2c\r\n\r\n\r\n".to_owned(),
        ] {
            expect(&[UNESCAPED, &before, UNESCAPED].concat(), &[ESCAPED, &before, ESCAPED].concat());
        }
    }

    #[test]
    fn what_may_be_another_protocol_is_left_alone() {
        for head in ["CONNECT a:1 HTTP/1.1\n\n", "GET / HTTP/1.1\nUpgrade: WebSocket\nContent-Length: 0\n\n"] {
            expect(&[head, UNESCAPED].concat(), &[head, UNESCAPED].concat());
        }
    }
}
