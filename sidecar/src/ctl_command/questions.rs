//! Decides which entry `ctl watch` asks about, and from when a key answers. This module does no I/O.
//!
//! The command of a run chooses what is blocked and when, so it must not be able to put its own entry under a key that
//! was meant for another. A new block therefore waits behind the current question, and a question accepts no answer
//! until it has been on the screen for a while with the keyboard untouched.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

const READING_TIME: Duration = Duration::from_secs(1);
/// Further blocks are shown, but are asked about only if they recur once there is room.
const MAX_WAITING: usize = 100;

#[derive(Default)]
pub struct Questions {
    /// The first entry is the current question.
    entries: VecDeque<String>,
    skipped: HashSet<String>,
    /// When the current question starts to accept an answer, if it does not yet.
    opens_at: Option<Instant>,
}

impl Questions {
    pub fn add(&mut self, entry: String, now: Instant) {
        if self.entries.len() > MAX_WAITING || self.entries.contains(&entry) || self.skipped.contains(&entry) {
            return;
        }
        self.entries.push_back(entry);
        if self.entries.len() == 1 {
            self.delay(now);
        }
    }

    pub fn opens_at(&self) -> Option<Instant> {
        self.opens_at
    }

    /// Makes the current question accept an answer. The caller must first discard all input that is pending.
    pub fn open(&mut self) {
        self.opens_at = None;
    }

    /// Starts the reading time of the current question again.
    pub fn delay(&mut self, now: Instant) {
        self.opens_at = self.entries.front().map(|_| now + READING_TIME);
    }

    /// Removes the current question and returns its entry, if it accepts an answer.
    pub fn answer(&mut self, now: Instant) -> Option<String> {
        let entry = if self.opens_at.is_none() { self.entries.pop_front() } else { None };
        self.delay(now);
        entry
    }

    pub fn never_ask_again(&mut self, entry: String) {
        self.skipped.insert(entry);
    }

    /// Returns the last line of the screen. It lists the keys only while they work.
    pub fn prompt(&self) -> String {
        let Some(entry) = self.entries.front() else { return String::new() };
        let keys = if self.opens_at.is_some() { "" } else { " [a] for the session  [t] for ten minutes  [s] skip" };
        let waiting = match self.entries.len() - 1 {
            0 => String::new(),
            count => format!("  (+{count})"),
        };
        format!("Allow {entry}?{keys}{waiting}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn key_answers_the_question_that_was_read_and_never_a_newer_one() {
        let (mut questions, now) = (Questions::default(), Instant::now());
        questions.add("a".to_owned(), now);
        assert_eq!(questions.answer(now + READING_TIME / 2), None);
        assert_eq!(questions.opens_at(), Some(now + READING_TIME * 3 / 2));
        questions.open();
        questions.add("b".to_owned(), now);
        assert_eq!([questions.answer(now), questions.answer(now)], [Some("a".to_owned()), None]);
        assert_eq!(questions.prompt(), "Allow b?");
    }

    #[test]
    fn entry_is_asked_about_once_and_the_queue_is_bounded() {
        let (mut questions, now) = (Questions::default(), Instant::now());
        questions.never_ask_again("skipped".to_owned());
        ["skipped", "a", "a", "b"].into_iter().for_each(|entry| questions.add(entry.to_owned(), now));
        assert_eq!(questions.prompt(), "Allow a?  (+1)");
        (0..1000).for_each(|number| questions.add(number.to_string(), now));
        assert_eq!(questions.prompt(), "Allow a?  (+100)");
    }
}
