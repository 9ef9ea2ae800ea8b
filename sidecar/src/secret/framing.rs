//! Follows the messages in a body, to tell whether a read ended with one.

/// A flag, and then the length.
const HEAD_BYTES: usize = 5;

pub enum Framing {
    None,
    /// As gRPC has them, and Connect's streams.
    Messages {
        /// What has come of the next message's head.
        head: Vec<u8>,
        /// The bytes of the current message that are still to come.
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
