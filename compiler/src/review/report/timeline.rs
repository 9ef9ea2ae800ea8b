//! Counts decisions in intervals of time, which grow so that any period fits in a chart.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Serialize, Serializer};

use super::rows::Decisions;
use crate::review::audit_line::Outcome;

const MAX_INTERVALS: i64 = 100;
/// The lengths of an interval in seconds, after which it doubles. Each divides the next, so intervals merge exactly.
const STEPS: [i64; 11] = [1, 5, 15, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 24 * 3600];

pub struct Timeline {
    step: i64,
    /// The intervals that have a decision, keyed by their start in seconds since 1970.
    intervals: BTreeMap<i64, Decisions>,
}

/// Every interval from the first decision to the last.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Series {
    pub step_seconds: i64,
    pub intervals: Vec<Interval>,
}

#[derive(Serialize)]
pub struct Interval {
    #[serde(serialize_with = "as_text")]
    pub start: Timestamp,
    #[serde(flatten)]
    pub decisions: Decisions,
}

fn as_text<S: Serializer>(time: &Timestamp, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(time)
}

impl Default for Timeline {
    fn default() -> Self {
        Self { step: 1, intervals: BTreeMap::new() }
    }
}

impl Timeline {
    pub fn add(&mut self, time: Timestamp, outcome: Outcome, count: u64) {
        self.interval(time.as_second()).add(outcome, count);
        while self.span().is_some_and(|(first, last)| (last - first) / self.step >= MAX_INTERVALS) {
            self.step = STEPS.into_iter().find(|step| *step > self.step).unwrap_or(self.step * 2);
            for (start, decisions) in std::mem::take(&mut self.intervals) {
                let merged = self.interval(start);
                Decisions::OUTCOMES.into_iter().for_each(|outcome| merged.add(outcome, decisions.of(outcome)));
            }
        }
    }

    fn interval(&mut self, second: i64) -> &mut Decisions {
        self.intervals.entry(second - second.rem_euclid(self.step)).or_default()
    }

    fn span(&self) -> Option<(i64, i64)> {
        Some((*self.intervals.first_key_value()?.0, *self.intervals.last_key_value()?.0))
    }

    pub fn series(&self) -> Series {
        let starts = self
            .span()
            .into_iter()
            .flat_map(|(first, last)| (0..=(last - first) / self.step).map(move |index| first + index * self.step));
        let interval = |start| {
            let decisions = self.intervals.get(&start).copied().unwrap_or_default();
            Some(Interval { start: Timestamp::from_second(start).ok()?, decisions })
        };
        Series { step_seconds: self.step, intervals: starts.filter_map(interval).collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn blocked_per_interval(seconds: &[i64]) -> (i64, Vec<u64>) {
        let mut timeline = Timeline::default();
        seconds.iter().for_each(|second| timeline.add(Timestamp::from_second(*second).unwrap(), Outcome::Blocked, 2));
        let series = timeline.series();
        (series.step_seconds, series.intervals.iter().map(|interval| interval.decisions.blocked).collect())
    }

    #[test]
    fn quiet_intervals_are_listed_and_lines_may_come_in_any_order() {
        assert_eq!(blocked_per_interval(&[13, 10, 13]), (1, vec![2, 0, 0, 4]));
    }

    #[test]
    fn intervals_grow_to_fit_any_period_and_lose_no_decision() {
        let (step, counts) = blocked_per_interval(&[0, 4, 5, 100]);
        assert_eq!((step, counts.len(), &counts[..2]), (5, 21, &[4, 2][..]));
        let (_, counts) = blocked_per_interval(&[1, 77, 1_800_000_000, Timestamp::MAX.as_second()]);
        assert!(counts.len() <= 100 && counts.iter().sum::<u64>() == 8, "{counts:?}");
    }
}
