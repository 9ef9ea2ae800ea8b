//! Masks secrets in the messages from a WebSocket server, however they are split into frames. The frame boundaries do
//! not change.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::framing::big_endian;
use super::{Framing, Masker, SecretPatterns};

const FINAL: u8 = 0x80;
const CONTROL: u8 = 0x08;
/// The longest payload of a control frame. The two higher values of the length field mean that an extended length
/// follows.
const MAX_SHORT: u8 = 125;
/// At most this many parts may be queued behind bytes that could be the start of a secret.
const MAX_WAITING: usize = 1024;

enum Part {
    /// The header of a data frame, or a complete control frame.
    Ready(Vec<u8>),
    /// This many bytes of the masker's output.
    Data(usize),
}

pub struct WebSocketMasker {
    /// The masker sees only the payload of messages, without frame headers and control frames.
    masker: Masker,
    /// The bytes of the next frame header, or of a control frame, that have been received so far.
    head: Vec<u8>,
    /// The number of bytes of the current data frame that have not been received yet.
    remaining: u64,
    /// Whether the current data frame is the last of its message.
    is_final: bool,
    /// The parts that have been received and not yet forwarded, in order.
    waiting: VecDeque<Part>,
}

impl WebSocketMasker {
    pub fn new(patterns: Arc<SecretPatterns>) -> Self {
        let masker = Masker::new(patterns, Framing::None);
        Self { masker, head: Vec::new(), remaining: 0, is_final: false, waiting: VecDeque::new() }
    }

    /// Consumes the next bytes of the stream, and returns those that may be forwarded. No part of a complete message is
    /// kept back.
    pub fn push(&mut self, mut bytes: Bytes) -> io::Result<Vec<u8>> {
        let mut out = Vec::with_capacity(bytes.len());
        while !bytes.is_empty() {
            if self.remaining > 0 {
                let count = usize::try_from(self.remaining).map_or(bytes.len(), |count| count.min(bytes.len()));
                self.remaining -= count as u64;
                self.waiting.push_back(Part::Data(count));
                self.release(bytes.split_to(count), &mut out);
            } else {
                self.head.push(bytes.get_u8());
                if self.end_head()? {
                    self.release(Bytes::new(), &mut out);
                }
            }
            if self.waiting.len() > MAX_WAITING {
                return Err(ErrorKind::InvalidData.into());
            }
        }
        Ok(out)
    }

    /// Queues the frame header if it is complete, and returns whether it was.
    fn end_head(&mut self) -> io::Result<bool> {
        let &[kind, short, ref rest @ ..] = self.head.as_slice() else { return Ok(false) };
        let is_control = kind & CONTROL != 0;
        let rest_bytes = match short {
            0..=MAX_SHORT if is_control => short.into(),
            0..=MAX_SHORT => 0,
            126 if !is_control => 2,
            127 if !is_control => 8,
            // A server must not send a long control frame. It must not use WebSocket's XOR masking either, which would
            // hide secrets from the search.
            _ => return Err(ErrorKind::InvalidData.into()),
        };
        if rest.len() < rest_bytes {
            return Ok(false);
        }
        let part = if is_control {
            let masked = self.masker.patterns().masked(rest);
            [&[kind, short], masked.as_deref().unwrap_or(rest)].concat()
        } else {
            self.remaining = if short <= MAX_SHORT { short.into() } else { big_endian(rest) };
            self.is_final = kind & FINAL != 0;
            self.head.clone()
        };
        self.waiting.push_back(Part::Ready(part));
        self.head.clear();
        Ok(true)
    }

    /// Masks some payload, and moves every part that is no longer waiting for the masker to `out`.
    fn release(&mut self, data: Bytes, out: &mut Vec<u8>) {
        let mut masked = self.masker.push(data, self.is_final && self.remaining == 0);
        while let Some(part) = self.waiting.pop_front() {
            match part {
                Part::Ready(bytes) => out.extend(bytes),
                Part::Data(count) if count <= masked.len() => out.extend_from_slice(&masked.split_to(count)),
                Part::Data(count) => {
                    out.extend_from_slice(&masked);
                    self.waiting.push_front(Part::Data(count - masked.len()));
                    return;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn masker() -> WebSocketMasker {
        WebSocketMasker::new(Arc::new(SecretPatterns::new(vec!["sk-live".into()])))
    }

    #[test]
    fn secret_is_masked_across_frames_however_the_stream_is_split() {
        let sent = b"\x01\x04a sk\x89\x07sk-live\x00\x00\x00\x7e\x00\x03-li\x00\x04ve s\x80\x00\x81\x02k-";
        let wanted = b"\x01\x04a **\x89\x07*******\x00\x00\x00\x7e\x00\x03***\x00\x04** s\x80\x00\x81\x02k-";
        for size in 1..=sent.len() {
            let mut masker = masker();
            let out: Vec<u8> = sent.chunks(size).flat_map(|read| masker.push(read.to_vec().into()).unwrap()).collect();
            assert_eq!(out, wanted, "{size}");
        }
    }

    #[test]
    fn complete_message_is_never_delayed() {
        assert_eq!(masker().push(b"\x81\x03ask"[..].into()).unwrap(), b"\x81\x03ask");
        assert_eq!(masker().push(b"\x81\x09ask"[..].into()).unwrap(), b"\x81\x09a");
    }

    #[test]
    fn frames_that_hide_their_data_or_pile_up_end_the_stream() {
        let pings = [b"\x01\x01s".to_vec(), b"\x89\x00".repeat(MAX_WAITING)].concat();
        for sent in [b"\x81\x83".to_vec(), b"\x89\x7e".to_vec(), pings] {
            assert!(masker().push(sent.into()).is_err());
        }
    }
}
