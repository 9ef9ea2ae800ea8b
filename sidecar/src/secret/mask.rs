//! Overwrites secrets in a stream, however it is split into reads. The length does not change, so any framing stays
//! valid.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use memchr::memmem::Finder;

use super::Framing;
use super::encodings::{base64_forms, encoded_forms};

/// The filler that overwrites a secret. Where two matches overlap, the later variant wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fill {
    /// The text stays valid base64, and decodes to `U` characters at any alignment.
    Base64,
    Stars,
}

const FILLS: [Fill; 2] = [Fill::Base64, Fill::Stars];

pub(super) type Match = (Range<usize>, Fill);

/// The byte strings to search for, shortest first.
pub struct SecretPatterns(Vec<(Finder<'static>, Fill)>);

impl SecretPatterns {
    /// Returns patterns that match exactly these byte strings.
    pub fn new(texts: Vec<Vec<u8>>) -> Self {
        Self::with_fills(texts.into_iter().map(|text| (text, Fill::Stars)).collect())
    }

    /// Returns patterns that match these secrets in every encoding in which a response may contain them.
    pub fn of_secrets<'a>(secrets: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut texts = Vec::new();
        for secret in secrets {
            texts.extend(encoded_forms(secret).into_iter().map(|text| (text, Fill::Stars)));
            texts.extend(base64_forms(secret).into_iter().map(|text| (text, Fill::Base64)));
        }
        Self::with_fills(texts)
    }

    fn with_fills(mut texts: Vec<(Vec<u8>, Fill)>) -> Self {
        texts.retain(|(text, _)| !text.is_empty());
        texts.sort_unstable_by(|a, b| (a.0.len(), a).cmp(&(b.0.len(), b)));
        texts.dedup();
        Self(texts.iter().map(|(text, fill)| (Finder::new(text).into_owned(), *fill)).collect())
    }

    fn short_enough_for(&self, bytes: &[u8]) -> impl Iterator<Item = &(Finder<'static>, Fill)> {
        self.0.iter().take_while(|(finder, _)| finder.needle().len() <= bytes.len())
    }

    /// Returns whether `bytes` contains any pattern, ignoring letter case.
    pub(super) fn is_in_ignoring_case(&self, bytes: &[u8]) -> bool {
        let is_in = |needle: &[u8]| bytes.windows(needle.len()).any(|part| part.eq_ignore_ascii_case(needle));
        self.short_enough_for(bytes).any(|(finder, _)| is_in(finder.needle()))
    }

    /// Returns all matches in `bytes`, including overlapping ones.
    pub(super) fn matches(&self, bytes: &[u8]) -> Vec<Match> {
        let mut matches = Vec::new();
        for (finder, fill) in self.short_enough_for(bytes) {
            let mut from = 0;
            while let Some(offset) = bytes.get(from..).and_then(|rest| finder.find(rest)) {
                matches.push((from + offset..from + offset + finder.needle().len(), *fill));
                from += offset + 1;
            }
        }
        matches
    }

    /// Returns the length of the longest suffix of `bytes` that is the start of a pattern.
    pub(super) fn partial_match_length(&self, bytes: &[u8]) -> usize {
        let longest = |needle: &[u8]| {
            let tail = bytes.get(bytes.len().saturating_sub(needle.len() - 1)..)?;
            let mut ends = memchr::memchr_iter(*needle.first()?, tail).filter_map(|start| tail.get(start..));
            ends.find(|end| needle.starts_with(end)).map(<[u8]>::len)
        };
        self.0.iter().filter_map(|(finder, _)| longest(finder.needle())).max().unwrap_or(0)
    }

    /// Returns a masked copy of `bytes`, or `None` if they contain no secret.
    pub fn masked(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let matches = self.matches(bytes);
        (!matches.is_empty()).then(|| overwritten(bytes, &matches))
    }
}

pub(super) fn overwritten(bytes: &[u8], matches: &[Match]) -> Vec<u8> {
    let mut masked = bytes.to_vec();
    for kind in FILLS {
        let byte = if kind == Fill::Base64 { b'V' } else { b'*' };
        for (range, _) in matches.iter().filter(|(_, fill)| *fill == kind) {
            masked.get_mut(range.start..range.end.min(bytes.len())).unwrap_or_default().fill(byte);
        }
    }
    masked
}

pub struct Masker {
    patterns: Arc<SecretPatterns>,
    framing: Framing,
    /// The unmasked bytes that are kept back because they may be the start of a secret.
    held: Vec<u8>,
    /// For each filler, the number of kept bytes that belong to a secret whose start has already been masked and
    /// output.
    covered: [usize; FILLS.len()],
}

impl Masker {
    pub fn new(patterns: Arc<SecretPatterns>, framing: Framing) -> Self {
        Self { patterns, framing, held: Vec::new(), covered: [0; FILLS.len()] }
    }

    pub fn patterns(&self) -> &SecretPatterns {
        &self.patterns
    }

    pub fn held(&self) -> usize {
        self.held.len()
    }

    /// Consumes the next bytes of the stream, and returns those that may be forwarded. If `is_last`, nothing is kept
    /// back.
    pub fn push(&mut self, next: Bytes, is_last: bool) -> Bytes {
        self.framing.advance(&next);
        let mut bytes = if self.held.is_empty() { next } else { [&self.held, next.as_ref()].concat().into() };
        let mut matches = self.patterns.matches(&bytes);
        // Nothing is kept back at the end of a message, because the peer may send no more until that message is
        // answered.
        let keep =
            if is_last || self.framing.is_between_messages() { 0 } else { self.patterns.partial_match_length(&bytes) };
        let cut = bytes.len() - keep;
        self.held = bytes.split_off(cut).to_vec();
        matches.retain(|(range, _)| range.start < cut);
        for (covered, kind) in self.covered.iter_mut().zip(FILLS) {
            if *covered > 0 {
                matches.push((0..*covered, kind));
            }
            let ends = matches.iter().filter(|(_, fill)| *fill == kind).map(|(range, _)| range.end);
            *covered = ends.max().unwrap_or(0).saturating_sub(cut);
        }
        if matches.is_empty() { bytes } else { overwritten(&bytes, &matches).into() }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn masker(secrets: &[&str], framing: Framing) -> Masker {
        Masker::new(
            Arc::new(SecretPatterns::new(secrets.iter().map(|secret| secret.as_bytes().into()).collect())),
            framing,
        )
    }

    #[test]
    fn only_a_possible_start_of_a_secret_is_delayed() {
        let mut masker = masker(&["sk-live"], Framing::None);
        let mut push = |text: &'static str| masker.push(text.into(), false);
        assert_eq!(
            [push("data: a\n\n"), push("key sk-"), push("live, sk"), push("y")],
            ["data: a\n\n", "key ", "*******, ", "sky"]
        );
    }

    #[test]
    fn complete_message_is_never_delayed() {
        assert_eq!(masker(&["sk-live"], Framing::grpc()).push(b"\0\0\0\0\x03ask"[..].into(), false).len(), 8);
        assert_eq!(masker(&["sk-live"], Framing::grpc()).push(b"\0\0\0\0\x09ask"[..].into(), false).len(), 6);
    }

    #[test]
    fn secret_inside_base64_is_masked_at_any_offset_and_the_rest_still_decodes() {
        use base64::Engine;
        use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};

        let patterns = Arc::new(SecretPatterns::of_secrets([b"sk-live-???>>>-0123".as_slice()]));
        for (engine, before) in
            [STANDARD, URL_SAFE_NO_PAD].iter().flat_map(|engine| ["", "a", "ab"].map(|prefix| (engine, prefix)))
        {
            let text = engine.encode(format!("{before}sk-live-???>>>-0123 is wrong"));
            for size in 1..text.len() {
                let (mut masker, mut out) = (Masker::new(Arc::clone(&patterns), Framing::None), Vec::new());
                out.extend(text.as_bytes().chunks(size).flat_map(|read| masker.push(read.to_vec().into(), false)));
                out.extend(masker.push(Bytes::new(), true));
                let decoded = String::from_utf8(engine.decode(out).unwrap()).unwrap();
                assert!(decoded.starts_with(before) && decoded.ends_with(" is wrong"), "{decoded}");
                assert!(decoded.contains(&"U".repeat(17)), "{decoded}");
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..ProptestConfig::default() })]
        #[test]
        fn result_does_not_depend_on_how_the_stream_is_split(secrets in prop::collection::vec("[ab]{1,5}", 1..4), reads in prop::collection::vec("[abc]{0,4}", 0..9)) {
            let mut masker = masker(&secrets.iter().map(String::as_str).collect::<Vec<_>>(), Framing::None);
            let mut out: Vec<u8> = reads.iter().flat_map(|read| masker.push(read.clone().into(), false)).collect();
            out.extend(masker.push(Bytes::new(), true));
            let text = reads.concat();
            let is_secret = |offset: usize| {
                (0..=offset).any(|start| secrets.iter().any(|secret| text.as_bytes()[start..].starts_with(secret.as_bytes()) && start + secret.len() > offset))
            };
            let wanted: Vec<u8> = text.bytes().enumerate().map(|(offset, byte)| if is_secret(offset) { b'*' } else { byte }).collect();
            prop_assert_eq!(out, wanted);
        }
    }
}
