//! Adds up the bytes that the proxy forwards for each client and destination, and decides when to log them.
//!
//! This module reads no clock. The caller calls [`Transfers::tick`] every second.

use std::collections::HashMap;
use std::sync::Arc;

use super::event::{Amounts, Event};
use crate::metrics::ByteCounts;

/// The bytes of connections that stay open are logged after this many ticks, so that a long upload is seen while it
/// runs.
const OPEN_TICKS: u8 = 30;

#[derive(Default)]
struct Transfer {
    /// Each open connection to the destination has a clone of this.
    counts: Arc<ByteCounts>,
    ticks: u8,
}

impl Transfer {
    fn has_ended(&self) -> bool {
        Arc::strong_count(&self.counts) == 1
    }

    fn write(&mut self, event: &Event, write: &mut impl FnMut(&Event, Amounts)) {
        self.ticks = 0;
        let (sent, received) = (self.counts.sent.take(), self.counts.received.take());
        if sent > 0 || received > 0 {
            write(event, Amounts::bytes(sent, received));
        }
    }
}

#[derive(Default)]
pub struct Transfers(HashMap<Event, Transfer>);

impl Transfers {
    /// Returns the counters for a connection that `event` allowed.
    pub fn begin(&mut self, event: &Event) -> Arc<ByteCounts> {
        let destination = Event { method: None, path: None, ..event.clone() };
        Arc::clone(&self.0.entry(destination).or_default().counts)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn tick(&mut self, write: &mut impl FnMut(&Event, Amounts)) {
        self.0.retain(|event, transfer| {
            // This is read first, because a connection that is still open could add bytes after they were taken.
            let has_ended = transfer.has_ended();
            transfer.ticks += 1;
            if has_ended || transfer.ticks == OPEN_TICKS {
                transfer.write(event, write);
            }
            !has_ended
        });
    }

    /// Writes all bytes that have been counted so far.
    pub fn flush(&mut self, write: &mut impl FnMut(&Event, Amounts)) {
        self.0.iter_mut().for_each(|(event, transfer)| transfer.write(event, write));
    }
}

#[cfg(test)]
mod tests {
    use egress_policy::Verdict;

    use super::*;
    use crate::audit::Layer;
    use crate::decision::Reason;

    fn tick(transfers: &mut Transfers) -> Vec<Amounts> {
        let mut lines = Vec::new();
        transfers.tick(&mut |_, amounts| lines.push(amounts));
        lines
    }

    #[test]
    fn connections_to_one_destination_share_a_line_and_an_open_one_is_logged_at_intervals() {
        let (mut transfers, event) =
            (Transfers::default(), Event::new(Layer::Http, Verdict::Allowed, Reason::DefaultAllow));
        let open = transfers.begin(&event);
        open.sent.add(5);
        transfers.begin(&Event { method: Some("GET".to_owned()), ..event }).received.add(7);
        assert!((1..OPEN_TICKS).all(|_| tick(&mut transfers).is_empty()));
        assert_eq!(tick(&mut transfers), [Amounts::bytes(5, 7)]);
        assert!((0..OPEN_TICKS).all(|_| tick(&mut transfers).is_empty()));

        open.sent.add(1);
        drop(open);
        assert_eq!(tick(&mut transfers), [Amounts::bytes(1, 0)]);
        assert!(transfers.is_empty());
    }
}
