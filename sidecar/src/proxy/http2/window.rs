//! Tracks one HTTP/2 flow control window, which the proxy passes on from the receiver to the sender.

/// HTTP/2 gives a connection and each stream this initial window.
const DEFAULT_BYTES: i64 = 65_535;
const MAX_BYTES: i64 = (1 << 31) - 1;

/// A flow control window as each of the two peers sees it. Either size can be negative after a peer lowers its setting.
///
/// The sizes are equal while a body passes unchanged, so every byte can be forwarded on arrival. They diverge when the
/// proxy drops, adds or changes bytes, and [`Window::grant`] aligns them again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// The number of bytes that the receiver allows the proxy to send.
    pub receiver: i64,
    /// The number of bytes that the proxy has allowed the sender to send.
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

    /// Returns how many bytes may be sent to the receiver now.
    pub fn available(&self) -> usize {
        usize::try_from(self.receiver).unwrap_or(0)
    }

    /// Returns the window update that lets the sender fill the receiver's window, less `queued` bytes and up to
    /// `limit`.
    ///
    /// Unless `is_urgent`, no update is returned until the sender's window runs low, so that small updates do not each
    /// cost a frame.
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
    fn queued_bytes_and_the_limit_reduce_the_window_update() {
        let window = Window { receiver: 1000, sender: 0 };
        let granted = |queued, limit| window.clone().grant(queued, limit, true);
        assert_eq!([granted(400, 9999), granted(1000, 9999), granted(0, 10)], [Some(600), None, Some(10)]);
        assert_eq!(Window { receiver: i64::MAX, sender: -5 }.grant(0, usize::MAX, true), Some(MAX_BYTES as u32));
    }
}
