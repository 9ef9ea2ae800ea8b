//! Overwrites secrets in a stream, however it is cut into reads. The length stays the same, and so does any framing.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use memchr::memmem::Finder;

use super::Framing;

const MASK: u8 = b'*';

/// Byte strings to look for, the shortest first.
pub struct Needles(Vec<Finder<'static>>);

impl Needles {
    pub fn new(mut texts: Vec<Vec<u8>>) -> Self {
        texts.retain(|text| !text.is_empty());
        texts.sort_unstable_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
        texts.dedup();
        Self(texts.iter().map(|text| Finder::new(text).into_owned()).collect())
    }

    fn fitting(&self, bytes: &[u8]) -> impl Iterator<Item = &Finder<'static>> {
        self.0.iter().take_while(|finder| finder.needle().len() <= bytes.len())
    }

    /// Where they stand, those that overlap too.
    fn places(&self, bytes: &[u8]) -> Vec<Range<usize>> {
        let mut places = Vec::new();
        for finder in self.fitting(bytes) {
            let mut from = 0;
            while let Some(offset) = bytes.get(from..).and_then(|rest| finder.find(rest)) {
                places.push(from + offset..from + offset + finder.needle().len());
                from += offset + 1;
            }
        }
        places
    }

    /// The length of the longest end of `bytes` that more bytes could make into one of them.
    pub(super) fn possible_start(&self, bytes: &[u8]) -> usize {
        let longest = |needle: &[u8]| {
            let tail = bytes.get(bytes.len().saturating_sub(needle.len() - 1)..)?;
            let mut ends = memchr::memchr_iter(*needle.first()?, tail).filter_map(|start| tail.get(start..));
            ends.find(|end| needle.starts_with(end)).map(<[u8]>::len)
        };
        self.0.iter().filter_map(|finder| longest(finder.needle())).max().unwrap_or(0)
    }

    /// `None` if there is nothing to mask.
    pub fn masked(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let places = self.places(bytes);
        (!places.is_empty()).then(|| overwritten(bytes, &places))
    }

    pub fn mask_headers(&self, headers: &mut HeaderMap) {
        for value in headers.values_mut() {
            if let Some(masked) = self.masked(value.as_bytes()) {
                *value = HeaderValue::from_bytes(&masked).unwrap_or(HeaderValue::from_static("*"));
            }
        }
        // A name is in lower case here, and goes out as the server wrote it.
        let holds_one = |name: &&HeaderName| {
            let name = name.as_str().as_bytes();
            self.fitting(name)
                .map(Finder::needle)
                .any(|it| name.windows(it.len()).any(|part| part.eq_ignore_ascii_case(it)))
        };
        for name in headers.keys().filter(holds_one).cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
    }
}

fn overwritten(bytes: &[u8], places: &[Range<usize>]) -> Vec<u8> {
    let mut masked = bytes.to_vec();
    for place in places {
        masked.get_mut(place.start..place.end.min(bytes.len())).unwrap_or_default().fill(MASK);
    }
    masked
}

pub struct Masker {
    needles: Arc<Needles>,
    framing: Framing,
    /// A possible start of a secret, as it came.
    held: Vec<u8>,
    /// How many of those bytes end a secret whose start has gone out, masked.
    covered: usize,
}

impl Masker {
    pub fn new(needles: Arc<Needles>, framing: Framing) -> Self {
        Self { needles, framing, held: Vec::new(), covered: 0 }
    }

    pub fn needles(&self) -> &Needles {
        &self.needles
    }

    pub fn held(&self) -> usize {
        self.held.len()
    }

    /// Takes the next bytes of the stream, and returns those that may go on. After the last, none is held.
    pub fn push(&mut self, next: Bytes, is_last: bool) -> Bytes {
        self.framing.advance(&next);
        let mut bytes = if self.held.is_empty() { next } else { [&self.held, next.as_ref()].concat().into() };
        let mut places = self.needles.places(&bytes);
        if self.covered > 0 {
            places.push(0..self.covered);
        }
        // The peer may send no more until this message is answered.
        let keep = if is_last || self.framing.is_between_messages() { 0 } else { self.needles.possible_start(&bytes) };
        let cut = bytes.len() - keep;
        self.held = bytes.split_off(cut).to_vec();
        places.retain(|place| place.start < cut || (place.start == 0 && place.end == self.covered));
        self.covered = places.iter().map(|place| place.end.saturating_sub(cut)).max().unwrap_or(0);
        if places.is_empty() { bytes } else { overwritten(&bytes, &places).into() }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn masker(secrets: &[&str], framing: Framing) -> Masker {
        Masker::new(Arc::new(Needles::new(secrets.iter().map(|it| it.as_bytes().into()).collect())), framing)
    }

    #[test]
    fn only_a_possible_start_is_held_back() {
        let mut masker = masker(&["sk-live"], Framing::None);
        let mut push = |text: &'static str| masker.push(text.into(), false);
        assert_eq!(
            [push("data: a\n\n"), push("key sk-"), push("live, sk"), push("y")],
            ["data: a\n\n", "key ", "*******, ", "sky"]
        );
    }

    #[test]
    fn whole_message_is_never_held() {
        assert_eq!(masker(&["sk-live"], Framing::grpc()).push(b"\0\0\0\0\x03ask"[..].into(), false).len(), 8);
        assert_eq!(masker(&["sk-live"], Framing::grpc()).push(b"\0\0\0\0\x09ask"[..].into(), false).len(), 6);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..ProptestConfig::default() })]
        #[test]
        fn cuts_change_nothing(secrets in prop::collection::vec("[ab]{1,5}", 1..4), reads in prop::collection::vec("[abc]{0,4}", 0..9)) {
            let mut masker = masker(&secrets.iter().map(String::as_str).collect::<Vec<_>>(), Framing::None);
            let mut out: Vec<u8> = reads.iter().flat_map(|read| masker.push(read.clone().into(), false)).collect();
            out.extend(masker.push(Bytes::new(), true));
            let text = reads.concat();
            let is_secret = |at: usize| {
                (0..=at).any(|start| secrets.iter().any(|it| text.as_bytes()[start..].starts_with(it.as_bytes()) && start + it.len() > at))
            };
            let wanted: Vec<u8> = text.bytes().enumerate().map(|(at, byte)| if is_secret(at) { b'*' } else { byte }).collect();
            prop_assert_eq!(out, wanted);
        }
    }
}
