//! One flow control window, as it passes from a receiver through the gateway to a sender.

/// What a connection and each stream start with.
const DEFAULT_BYTES: i64 = 65_535;
const MAX_BYTES: i64 = (1 << 31) - 1;

/// Both sizes can be negative, after a peer has lowered its setting.
///
/// They are equal while a body passes unchanged, so each byte can go on as it comes. They part where the gateway drops,
/// adds or changes bytes, and [`Window::grant`] brings them together again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// How much the receiver lets the gateway send.
    pub receiver: i64,
    /// How much the gateway has let the sender send.
    pub sender: i64,
}

impl Default for Window {
    fn default() -> Self {
        Self { receiver: DEFAULT_BYTES, sender: DEFAULT_BYTES }
    }
}

impl Window {
    pub fn received(&mut self, bytes: usize) {
        self.sender -= bytes as i64;
    }

    pub fn sent(&mut self, bytes: usize) {
        self.receiver -= bytes as i64;
    }

    pub fn widen(&mut self, bytes: u32) {
        self.receiver = self.receiver.saturating_add(bytes.into());
    }

    /// How much may be sent now.
    pub fn available(&self) -> usize {
        usize::try_from(self.receiver).unwrap_or(0)
    }

    /// The update that lets the sender send what the receiver has room for, after `queued` bytes and up to `limit`.
    ///
    /// Unless `is_prompt`, it waits until the sender is running low, so that a few bytes do not cost a frame each.
    pub fn grant(&mut self, queued: usize, limit: usize, is_urgent: bool) -> Option<u32> {
        let room = self.receiver.saturating_sub(queued as i64).min(limit.try_into().unwrap_or(MAX_BYTES));
        let increment = (room.min(MAX_BYTES) - self.sender).min(MAX_BYTES);
        if increment <= 0 || (increment < self.sender && !is_urgent) {
            return None;
        }
        self.sender += increment;
        increment.try_into().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sender_gets_exactly_the_receivers_updates_while_bytes_pass_unchanged() {
        let mut window = Window::default();
        window.received(60_000);
        window.sent(60_000);
        assert_eq!(window.grant(0, usize::MAX, true), None);
        window.widen(100);
        assert_eq!(window.grant(0, usize::MAX, true), Some(100));
    }

    #[test]
    fn dropped_bytes_are_given_back_when_the_sender_runs_low() {
        let mut window = Window::default();
        window.received(100);
        assert_eq!(window.grant(0, usize::MAX, false), None);
        window.received(40_000);
        assert_eq!(window.grant(0, usize::MAX, false), Some(40_100));
    }

    #[test]
    fn queued_bytes_and_the_limit_hold_the_sender_back() {
        let window = Window { receiver: 1000, sender: 0 };
        let granted = |queued, limit| window.clone().grant(queued, limit, true);
        assert_eq!([granted(400, 9999), granted(1000, 9999), granted(0, 10)], [Some(600), None, Some(10)]);
        assert_eq!(Window { receiver: i64::MAX, sender: -5 }.grant(0, usize::MAX, true), Some(MAX_BYTES as u32));
    }
}
