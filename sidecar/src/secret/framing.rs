//! Follows the messages in a stream, to tell whether a read ended with one.

#[derive(Clone, Copy)]
pub enum Protocol {
    Grpc,
    WebSocket,
}

pub enum Framing {
    None,
    Messages {
        protocol: Protocol,
        /// What has come of the next message's head.
        head: Vec<u8>,
        /// The bytes of the current message that are still to come.
        remaining: u64,
    },
}

impl Framing {
    pub fn grpc() -> Self {
        Self::Messages { protocol: Protocol::Grpc, head: Vec::new(), remaining: 0 }
    }

    /// As a server sends it, with no masking key.
    pub fn websocket() -> Self {
        Self::Messages { protocol: Protocol::WebSocket, head: Vec::new(), remaining: 0 }
    }

    pub(super) fn advance(&mut self, mut bytes: &[u8]) {
        let Self::Messages { protocol, head, remaining } = self else { return };
        loop {
            let skipped = usize::try_from(*remaining).map_or(bytes.len(), |count| count.min(bytes.len()));
            *remaining -= skipped as u64;
            let Some((next, rest)) = bytes.get(skipped..).and_then(<[u8]>::split_first) else { return };
            head.push(*next);
            bytes = rest;
            if let Some(length) = protocol.length(head) {
                *remaining = length;
                head.clear();
            }
        }
    }

    pub(super) fn is_between_messages(&self) -> bool {
        matches!(self, Self::Messages { head, remaining: 0, .. } if head.is_empty())
    }
}

impl Protocol {
    /// The length that a head gives, once it is whole.
    fn length(self, head: &[u8]) -> Option<u64> {
        let number = |digits: &[u8]| digits.iter().fold(0, |number, digit| number << 8 | u64::from(*digit));
        match (self, head) {
            (Self::Grpc, [_flag, digits @ ..]) => (digits.len() == 4).then(|| number(digits)),
            (Self::WebSocket, [_kind, short, digits @ ..]) => match (short & 0x7f, digits.len()) {
                (126, 2) | (127, 8) => Some(number(digits)),
                (126 | 127, _) => None,
                (short, _) => Some(short.into()),
            },
            _ => None,
        }
    }
}
