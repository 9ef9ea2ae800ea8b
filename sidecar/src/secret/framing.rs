//! Tracks the message boundaries in a body, so that the masker knows when a read ends with a complete message.

/// A message's header has one flag byte and a four-byte length.
const HEAD_BYTES: usize = 5;

pub enum Framing {
    None,
    /// The body consists of length-prefixed messages, as in gRPC and in Connect's streams.
    Messages {
        /// The bytes of the next message's header that have been received so far.
        head: Vec<u8>,
        /// The number of bytes of the current message that have not been received yet.
        remaining: u64,
    },
}

impl Framing {
    pub fn grpc() -> Self {
        Self::Messages { head: Vec::new(), remaining: 0 }
    }

    pub(super) fn advance(&mut self, mut bytes: &[u8]) {
        let Self::Messages { head, remaining } = self else { return };
        loop {
            let skipped = usize::try_from(*remaining).map_or(bytes.len(), |count| count.min(bytes.len()));
            *remaining -= skipped as u64;
            let Some((next, rest)) = bytes.get(skipped..).and_then(<[u8]>::split_first) else { return };
            head.push(*next);
            bytes = rest;
            if head.len() == HEAD_BYTES {
                *remaining = big_endian(head.get(1..).unwrap_or_default());
                head.clear();
            }
        }
    }

    pub(super) fn is_between_messages(&self) -> bool {
        matches!(self, Self::Messages { head, remaining: 0 } if head.is_empty())
    }
}

pub(super) fn big_endian(digits: &[u8]) -> u64 {
    digits.iter().fold(0, |number, digit| number << 8 | u64::from(*digit))
}
