//! Puts values in the place of placeholders, in a text or in a stream.

use super::Needles;

/// Each is a placeholder, which is not empty, and its value.
pub(super) type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

pub struct Replacer {
    /// The longest placeholder first.
    pairs: Pairs,
    placeholders: Needles,
    held: Vec<u8>,
}

impl Replacer {
    pub(super) fn new(mut pairs: Pairs) -> Self {
        pairs.sort_by_key(|(placeholder, _)| std::cmp::Reverse(placeholder.len()));
        let placeholders = Needles::new(pairs.iter().map(|(placeholder, _)| placeholder.clone()).collect());
        Self { pairs, placeholders, held: Vec::new() }
    }

    /// Takes the next bytes, and returns those that may go on. A value is never searched for placeholders.
    pub fn push(&mut self, next: &[u8], is_last: bool) -> Vec<u8> {
        let bytes = [std::mem::take(&mut self.held).as_slice(), next].concat();
        let undecided = if is_last { 0 } else { self.placeholders.possible_start(&bytes) };
        let (mut out, mut rest) = (Vec::with_capacity(bytes.len()), bytes.as_slice());
        while let Some((first, after)) = rest.split_first().filter(|_| rest.len() > undecided) {
            let mut pairs = self.pairs.iter();
            match pairs.find_map(|(placeholder, value)| Some((rest.strip_prefix(placeholder.as_slice())?, value))) {
                Some((after, value)) => {
                    out.extend_from_slice(value);
                    rest = after;
                }
                None => {
                    out.push(*first);
                    rest = after;
                }
            }
        }
        self.held = rest.to_vec();
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn longest_placeholder_wins_wherever_the_stream_is_cut() {
        let text = b"$A $AB $ $A";
        for cut in 0..=text.len() {
            let mut replacer = Replacer::new(vec![("$A".into(), "$AB".into()), ("$AB".into(), "long".into())]);
            assert_eq!(
                [replacer.push(&text[..cut], false), replacer.push(&text[cut..], true)].concat(),
                b"$AB long $ $AB"
            );
        }
    }
}
