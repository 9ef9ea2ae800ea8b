//! Computes the domain names that two patterns both match, as a list of patterns.

use super::glob::label_matches;
use super::pattern::DomainPattern;

/// The result is limited, because two patterns with several `*` each can overlap in very many ways.
const MAX_PATTERNS: usize = 64;

impl DomainPattern {
    /// Returns patterns that together match exactly the names that both patterns match. Here `*.example.com` does not
    /// match `example.com`.
    ///
    /// Returns `None` if that needs too many patterns.
    pub fn intersection(&self, other: &Self) -> Option<Vec<Self>> {
        let depth = |pattern: &Self| pattern.base_text().split('.').count();
        let (short, long) = if depth(self) <= depth(other) { (self, other) } else { (other, self) };
        let lengths_fit = if depth(short) == depth(long) { short.wildcard == long.wildcard } else { short.wildcard };
        let pairs = || long.base_text().rsplit('.').zip(short.base_text().rsplit('.').chain(std::iter::repeat("*")));
        if !lengths_fit || !pairs().all(|(a, b)| labels_can_overlap(a, b)) {
            return Some(Vec::new());
        }
        let mut bases = vec![String::new()];
        for (a, b) in pairs() {
            let labels = shared_labels(a, b)?;
            bases = bases.iter().flat_map(|rest| labels.iter().map(move |label| format!("{label}.{rest}"))).collect();
            if bases.len() > MAX_PATTERNS {
                return None;
            }
        }
        let pattern = |base: &String| Self::from_valid_labels(base.trim_end_matches('.'), long.wildcard);
        Some(bases.iter().map(pattern).collect())
    }
}

/// Returns whether some label matches both patterns. If both have a `*`, only their prefixes and suffixes can conflict.
fn labels_can_overlap(a: &str, b: &str) -> bool {
    if !a.contains('*') || !b.contains('*') {
        return label_matches(a, b) || label_matches(b, a);
    }
    let agree = |(a, b): (u8, u8)| a == b;
    let literal = |(a, b): &(u8, u8)| *a != b'*' && *b != b'*';
    a.bytes().zip(b.bytes()).take_while(literal).all(agree)
        && a.bytes().rev().zip(b.bytes().rev()).take_while(literal).all(agree)
}

/// Returns label patterns that together match exactly the labels that both `a` and `b` match.
fn shared_labels(a: &str, b: &str) -> Option<Vec<String>> {
    if label_matches(a, b) {
        return Some(vec![b.to_owned()]);
    }
    if label_matches(b, a) {
        return Some(vec![a.to_owned()]);
    }
    // This is dynamic programming over suffixes, with one row for each suffix of `a`, shortest first. A cell contains
    // the intersection of that suffix with one suffix of `b`.
    let mut previous: Vec<Vec<String>> = Vec::new();
    for x in [None].into_iter().chain(a.chars().rev().map(Some)) {
        let mut row: Vec<Vec<String>> = Vec::new();
        for (column, y) in [None].into_iter().chain(b.chars().rev().map(Some)).enumerate() {
            let (past_x, past_y) = (previous.get(column), row.last());
            let past_both = column.checked_sub(1).and_then(|column| previous.get(column));
            let cell = match (x, y) {
                (None, None) => vec![String::new()],
                (Some('*'), Some('*')) => [prepend(x, past_x), prepend(x, past_y)].concat(),
                (Some('*'), _) => [prepend(None, past_x), prepend(y, past_y)].concat(),
                (_, Some('*')) => [prepend(None, past_y), prepend(x, past_x)].concat(),
                _ if x == y => prepend(x, past_both),
                _ => Vec::new(),
            };
            row.push(Some(without_covered(cell)).filter(|cell| cell.len() <= MAX_PATTERNS)?);
        }
        previous = row;
    }
    previous.pop()
}

/// Prepends `first` to each of `ends`. Two `*` in a row become one.
fn prepend(first: Option<char>, ends: Option<&Vec<String>>) -> Vec<String> {
    let join = |end: &String| match first {
        Some(first) if !(first == '*' && end.starts_with('*')) => format!("{first}{end}"),
        _ => end.clone(),
    };
    ends.into_iter().flatten().map(join).collect()
}

/// Removes each label pattern that another one covers.
fn without_covered(mut labels: Vec<String>) -> Vec<String> {
    labels.sort();
    labels.dedup();
    let is_covered = |label: &String| labels.iter().any(|other| other != label && label_matches(other, label));
    labels.iter().filter(|label| !is_covered(label)).cloned().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn intersection(a: &str, b: &str) -> Vec<DomainPattern> {
        a.parse::<DomainPattern>().unwrap().intersection(&b.parse().unwrap()).unwrap()
    }

    #[test]
    fn intersection_is_the_narrower_pattern_or_a_combination_of_both() {
        for (a, b, expected) in [
            ("*.a.test", "x.a.test", "x.a.test"),
            ("*.a.test", "*.x.a.test", "*.x.a.test"),
            ("x.*.a.test", "y*.a.test", ""),
            ("*.a.test", "a.test", ""),
            ("x.y*.a.test", "x*.y.a.test", "x.y.a.test"),
        ] {
            assert_eq!(intersection(a, b), Vec::from_iter(expected.parse().ok()), "{a} {b}");
        }
    }

    #[test]
    fn result_that_is_too_long_for_a_name_is_not_given_out_as_one() {
        let long = ["a", "b", "c"].map(|letter| letter.repeat(60)).join(".");
        let shared = intersection(&format!("{long}.*.*.*.a.test"), &format!("a*.*.*.{long}.a.test"));
        assert_eq!(shared.iter().map(DomainPattern::base_name).collect::<Vec<_>>(), [None]);
    }
}
