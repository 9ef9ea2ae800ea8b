//! Replaces placeholders with secret values, in a text or in a request's body.

use std::sync::atomic::{AtomicUsize, Ordering};

/// A text may grow to at most this size. The limit is needed because a short placeholder for a long value can be
/// repeated many times.
const MAX_REPLACED: usize = 2 << 20;
/// All bodies together may buffer at most this many bytes while they wait for their ends.
const MAX_WAITING: usize = 16 << 20;

static WAITING: AtomicUsize = AtomicUsize::new(0);

/// Pairs of a placeholder and its value, longest placeholder first. No placeholder is empty.
pub(super) struct Placeholders(Vec<(Vec<u8>, Vec<u8>)>);

impl Placeholders {
    /// Returns `None` if `pairs` is empty.
    pub(super) fn new(mut pairs: Vec<(Vec<u8>, Vec<u8>)>) -> Option<Self> {
        pairs.sort_by_key(|(placeholder, _)| std::cmp::Reverse(placeholder.len()));
        (!pairs.is_empty()).then_some(Self(pairs))
    }

    /// Returns the text with its placeholders replaced, or `None` if it would become too long. Inserted values are not
    /// searched again.
    pub(super) fn replaced(&self, text: &[u8]) -> Option<Vec<u8>> {
        let (mut out, mut rest) = (Vec::with_capacity(text.len()), text);
        while let Some((first, after)) = rest.split_first() {
            let mut pairs = self.0.iter();
            let found =
                pairs.find_map(|(placeholder, value)| Some((value.as_slice(), rest.strip_prefix(&**placeholder)?)));
            let (next, after) = found.unwrap_or((std::slice::from_ref(first), after));
            if out.len() + next.len() > MAX_REPLACED {
                return None;
            }
            out.extend_from_slice(next);
            rest = after;
        }
        Some(out)
    }

    /// Returns the number of bytes before the first placeholder, or before a suffix that could be the start of one.
    fn unaffected_prefix_length(&self, text: &[u8]) -> usize {
        let may_start = |rest: &[u8]| {
            self.0.iter().any(|(placeholder, _)| rest.starts_with(placeholder) || placeholder.starts_with(rest))
        };
        (0..text.len()).find(|start| text.get(*start..).is_some_and(may_start)).unwrap_or(text.len())
    }
}

/// Replaces the placeholders in a body that is entirely UTF-8 and not too long, and leaves any other body unchanged.
///
/// Only the end of the body shows which kind it is, so everything from the first placeholder on is buffered until then.
pub struct Replacer {
    /// This becomes `None` once the body is known to stay unchanged.
    placeholders: Option<Placeholders>,
    length: usize,
    /// The start of a UTF-8 character that the next bytes must complete.
    unfinished: Vec<u8>,
    waiting: Vec<u8>,
    /// This body's share of `all_waiting`. It stays reserved until the replacer is dropped, because the body may be
    /// sent slowly.
    reserved: usize,
    all_waiting: &'static AtomicUsize,
}

impl Replacer {
    /// OpenSandbox replaces nothing in a body that is longer than this.
    pub(super) const MAX_BODY: usize = 1 << 20;

    pub(super) fn new(placeholders: Placeholders) -> Self {
        let placeholders = Some(placeholders);
        Self {
            placeholders,
            length: 0,
            unfinished: Vec::new(),
            waiting: Vec::new(),
            reserved: 0,
            all_waiting: &WAITING,
        }
    }

    /// Consumes the next bytes, and returns those that may be forwarded.
    pub fn push(&mut self, next: &[u8], is_last: bool) -> Vec<u8> {
        self.length = self.length.saturating_add(next.len());
        self.waiting.extend_from_slice(next);
        let placeholders =
            self.placeholders.take().filter(|_| self.length <= Self::MAX_BODY && self.is_utf8(next, is_last));
        let Some(placeholders) = placeholders else { return std::mem::take(&mut self.waiting) };
        if is_last {
            let text = std::mem::take(&mut self.waiting);
            return placeholders.replaced(&text).unwrap_or(text);
        }
        let plain = placeholders.unaffected_prefix_length(&self.waiting);
        if !self.reserve(self.waiting.len() - plain) {
            return std::mem::take(&mut self.waiting);
        }
        self.placeholders = Some(placeholders);
        self.waiting.drain(..plain).collect()
    }

    /// Returns whether the body is still valid UTF-8 after these bytes.
    fn is_utf8(&mut self, next: &[u8], is_last: bool) -> bool {
        let mut bytes = std::mem::take(&mut self.unfinished);
        bytes.extend_from_slice(next);
        let Err(error) = std::str::from_utf8(&bytes) else { return true };
        self.unfinished = bytes.split_off(error.valid_up_to());
        error.error_len().is_none() && !is_last
    }

    /// Reserves room to buffer this many bytes, and returns whether there was enough.
    fn reserve(&mut self, bytes: usize) -> bool {
        let more = bytes.saturating_sub(self.reserved);
        let with_more = |all: usize| Some(all + more).filter(|all| *all <= MAX_WAITING);
        let fits = self.all_waiting.fetch_update(Ordering::Relaxed, Ordering::Relaxed, with_more).is_ok();
        self.reserved += if fits { more } else { 0 };
        fits
    }
}

impl Drop for Replacer {
    fn drop(&mut self) {
        self.all_waiting.fetch_sub(self.reserved, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replacer() -> Replacer {
        Replacer::new(Placeholders::new(vec![("$A".into(), "$AB".into()), ("$AB".into(), "long".into())]).unwrap())
    }

    #[track_caller]
    fn expect_for_every_split(body: &[u8], expected: &[u8]) {
        for cut in 0..=body.len() {
            let mut replacer = replacer();
            assert_eq!(
                [replacer.push(&body[..cut], false), replacer.push(&body[cut..], true)].concat(),
                expected,
                "{cut}"
            );
        }
    }

    #[test]
    fn longest_placeholder_wins_however_the_body_is_split() {
        expect_for_every_split("é $A €$AB $ $A".as_bytes(), "é $AB €long $ $AB".as_bytes());
    }

    #[test]
    fn body_that_is_not_utf8_anywhere_stays_as_it_is() {
        for body in [b"\xff $AB".as_slice(), b"$AB and then \xff", b"$AB \xc3 ", b"$AB \xe2\x82"] {
            expect_for_every_split(body, body);
        }
    }

    #[test]
    fn only_what_follows_a_placeholder_waits() {
        let mut replacer = replacer();
        let sent = ["one $", "1 two $AB", " three"].map(|part| replacer.push(part.as_bytes(), false));
        assert_eq!(sent, ["one ", "$1 two ", ""].map(str::as_bytes));
        assert_eq!(replacer.push(b"", true), b"long three");
    }

    #[test]
    fn body_that_is_or_would_be_too_long_stays_as_it_is() {
        let is_replaced = |length: usize| {
            let mut replacer = replacer();
            let sent =
                [replacer.push(b"$AB", false), replacer.push(&vec![b' '; length - 3], false), replacer.push(b"", true)];
            sent.concat().starts_with(b"long")
        };
        assert_eq!([Replacer::MAX_BODY, Replacer::MAX_BODY + 1].map(is_replaced), [true, false]);
        let mut replacer = Replacer::new(Placeholders::new(vec![("$".into(), vec![b'x'; 16 << 10])]).unwrap());
        assert_eq!(replacer.push(&[b'$'; 1000], true), [b'$'; 1000]);
    }

    #[test]
    fn all_buffered_bodies_share_one_memory_limit() {
        static ALL: AtomicUsize = AtomicUsize::new(MAX_WAITING - 5);
        let start = || {
            let mut replacer = replacer();
            replacer.all_waiting = &ALL;
            (replacer.push(b"$AB", false), replacer)
        };
        let (first, second) = (start(), start());
        assert_eq!([&first.0, &second.0], ["", "$AB"].map(str::as_bytes));
        drop((first, second));
        assert_eq!(start().0, b"");
    }
}
