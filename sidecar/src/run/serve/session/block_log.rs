//! Remembers the most recent blocks of a run, for `ctl blocked` and `ctl watch`.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use egress_policy::Verdict;
use jiff::Timestamp;
use tokio::sync::watch;

use crate::audit::{Audit, Event};

const MAX_RECORDS: usize = 1000;
/// Clients retry, and look up both address families, so a repeat within this time is not a new block.
const REPEAT_TIME: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Record {
    /// Records are numbered from 1, in the order in which they were made.
    pub number: u64,
    pub time: Timestamp,
    pub event: Event,
    recorded: Instant,
}

/// The latest record of each different block, oldest first.
#[derive(Default)]
pub struct BlockLog(VecDeque<Record>);

impl BlockLog {
    /// Returns a log that records every block from now on, and signals each change.
    pub fn observing(audit: &Audit) -> watch::Receiver<Self> {
        let (log, receiver) = watch::channel(Self::default());
        audit.observe(move |event| {
            if event.verdict != Verdict::Allowed {
                log.send_if_modified(|log| log.record(event, Instant::now(), Timestamp::now()));
            }
        });
        receiver
    }

    fn record(&mut self, event: &Event, now: Instant, time: Timestamp) -> bool {
        let number = self.0.back().map_or(1, |last| last.number + 1);
        match self.0.iter().enumerate().rfind(|(_, record)| record.event == *event) {
            Some((_, earlier)) if now < earlier.recorded + REPEAT_TIME => return false,
            Some((index, _)) => drop(self.0.remove(index)),
            None if self.0.len() == MAX_RECORDS => drop(self.0.pop_front()),
            None => {}
        }
        self.0.push_back(Record { number, time, event: event.clone(), recorded: now });
        true
    }

    /// Returns the first record that was made after the one with this number.
    pub fn after(&self, number: u64) -> Option<&Record> {
        self.0.get(self.0.partition_point(|record| record.number <= number))
    }

    pub fn last_number(&self) -> u64 {
        self.0.back().map_or(0, |last| last.number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audit::Layer;
    use crate::decision::Reason;

    fn record(log: &mut BlockLog, host: &str, now: Instant) -> bool {
        let mut event = Event::new(Layer::Dns, Verdict::Blocked, Reason::DefaultDeny);
        event.host = Some(host.to_owned());
        log.record(&event, now, Timestamp::UNIX_EPOCH)
    }

    #[test]
    fn repeat_is_a_new_block_only_after_a_while_and_the_log_is_bounded() {
        let (mut log, now) = (BlockLog::default(), Instant::now());
        let host_after = |log: &BlockLog, number| log.after(number).and_then(|record| record.event.host.clone());
        assert_eq!(["a", "b", "a"].map(|host| record(&mut log, host, now)), [true, true, false]);
        assert!(record(&mut log, "a", now + REPEAT_TIME));
        assert_eq!(
            [0, 2, 3].map(|number| host_after(&log, number)),
            [Some("b".to_owned()), Some("a".to_owned()), None]
        );
        assert!((0..2 * MAX_RECORDS).all(|number| record(&mut log, &number.to_string(), now)));
        assert_eq!(host_after(&log, 0), Some(MAX_RECORDS.to_string()));
    }
}
