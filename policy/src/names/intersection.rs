//! The names that two patterns share, as patterns.

use super::glob::label_matches;
use super::pattern::DomainPattern;

/// Several stars on both sides can interleave in very many ways.
const MAX_PATTERNS: usize = 64;

impl DomainPattern {
    /// Patterns that together match just the names that both of these match. No wildcard here matches its own base.
    ///
    /// `None` if it would take too many.
    pub fn intersection(&self, other: &Self) -> Option<Vec<Self>> {
        let depth = |pattern: &Self| pattern.base_text().split('.').count();
        let (short, long) = if depth(self) <= depth(other) { (self, other) } else { (other, self) };
        let lengths_fit = if depth(short) == depth(long) { short.wildcard == long.wildcard } else { short.wildcard };
        let pairs = || long.base_text().rsplit('.').zip(short.base_text().rsplit('.').chain(std::iter::repeat("*")));
        if !lengths_fit || !pairs().all(|(a, b)| ends_agree(a, b)) {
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

/// Whether some label matches both. Where both have a star, only what stands outside their stars can disagree.
fn ends_agree(a: &str, b: &str) -> bool {
    if !a.contains('*') || !b.contains('*') {
        return label_matches(a, b) || label_matches(b, a);
    }
    let agree = |(a, b): (u8, u8)| a == b;
    let literal = |(a, b): &(u8, u8)| *a != b'*' && *b != b'*';
    a.bytes().zip(b.bytes()).take_while(literal).all(agree)
        && a.bytes().rev().zip(b.bytes().rev()).take_while(literal).all(agree)
}

fn shared_labels(a: &str, b: &str) -> Option<Vec<String>> {
    if label_matches(a, b) {
        return Some(vec![b.to_owned()]);
    }
    if label_matches(b, a) {
        return Some(vec![a.to_owned()]);
    }
    // One row for each end of `a`, from the shortest. A cell holds what that end shares with one end of `b`.
    let mut previous: Vec<Vec<String>> = Vec::new();
    for x in [None].into_iter().chain(a.chars().rev().map(Some)) {
        let mut row: Vec<Vec<String>> = Vec::new();
        for (column, y) in [None].into_iter().chain(b.chars().rev().map(Some)).enumerate() {
            let (past_x, past_y) = (previous.get(column), row.last());
            let past_both = column.checked_sub(1).and_then(|column| previous.get(column));
            let cell = match (x, y) {
                (None, None) => vec![String::new()],
                (Some('*'), Some('*')) => [after(x, past_x), after(x, past_y)].concat(),
                (Some('*'), _) => [after(None, past_x), after(y, past_y)].concat(),
                (_, Some('*')) => [after(None, past_y), after(x, past_x)].concat(),
                _ if x == y => after(x, past_both),
                _ => Vec::new(),
            };
            row.push(Some(widest(cell)).filter(|cell| cell.len() <= MAX_PATTERNS)?);
        }
        previous = row;
    }
    previous.pop()
}

/// Each of `ends`, with `first` before it.
fn after(first: Option<char>, ends: Option<&Vec<String>>) -> Vec<String> {
    let join = |end: &String| match first {
        Some(first) if !(first == '*' && end.starts_with('*')) => format!("{first}{end}"),
        _ => end.clone(),
    };
    ends.into_iter().flatten().map(join).collect()
}

/// Leaves out the labels that another covers.
fn widest(mut labels: Vec<String>) -> Vec<String> {
    labels.sort();
    labels.dedup();
    let is_covered = |label: &String| labels.iter().any(|other| other != label && label_matches(other, label));
    labels.iter().filter(|label| !is_covered(label)).cloned().collect()
}
