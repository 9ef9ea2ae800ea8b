//! Partitions all request paths into classes that match the same patterns, and gives one path for each class.
//!
//! Patterns and paths are both written as a [`Key`], so that a pattern matches a path if its key starts the path's.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::budget::WorkBudget;
use crate::requests::PathPattern;

/// The bytes of a path, followed by [`END`] if the path ends there. Without it, the key stands for a path that
/// continues with something that no pattern lists.
pub type Key = Vec<u8>;

/// No pattern can contain this byte.
const END: u8 = 0;
/// The cost of storing or finding one key, in rule visits.
const KEY_COST: usize = 2;

fn key(pattern: &PathPattern, form: &[u8]) -> Key {
    form.iter().copied().chain((!pattern.is_prefix()).then_some(END)).collect()
}

/// Returns the keys of a pattern in an allow rule, a credential or `notPaths`. `is_decoded` says whether they are for
/// paths in which the server has decoded an escape such as `%2F`.
pub fn exact_keys(pattern: &PathPattern, is_decoded: bool) -> Vec<Key> {
    let [kept, decoded] = pattern.forms();
    let decoded = (is_decoded && decoded != kept).then_some(decoded);
    [kept].into_iter().chain(decoded).map(|form| key(pattern, form)).collect()
}

/// Returns the keys of a pattern in a deny rule, which match in any letter case. The first is the pattern as written.
pub fn broad_keys(pattern: &PathPattern) -> Vec<Key> {
    let mut keys = exact_keys(pattern, true);
    let folders = keys.iter().filter_map(|key| key.strip_suffix(b"/")).filter(|folder| !folder.is_empty());
    let folders: Vec<Key> = folders.map(|folder| [folder, &[END]].concat()).collect();
    keys.extend(folders);
    keys
}

/// A map that finds the keys with which a path starts, in time that does not depend on the number of keys.
pub struct PrefixMap<T> {
    values: HashMap<Key, T>,
    lengths: BTreeSet<usize>,
}

impl<T> Default for PrefixMap<T> {
    fn default() -> Self {
        Self { values: HashMap::new(), lengths: BTreeSet::new() }
    }
}

impl<T: Default> PrefixMap<T> {
    pub fn entry(&mut self, key: Key, work: &WorkBudget) -> &mut T {
        work.add(KEY_COST);
        self.lengths.insert(key.len());
        self.values.entry(key).or_default()
    }

    pub fn matches(&self, path: &[u8], work: &WorkBudget) -> Vec<&T> {
        let prefixes = self.lengths.range(..=path.len()).filter_map(|length| path.get(..*length));
        prefixes
            .inspect(|prefix| work.add(1 + prefix.len() / 64))
            .filter_map(|prefix| self.values.get(prefix))
            .collect()
    }
}

/// A path that represents its class.
pub struct PathClass {
    pub key: Key,
    pub text: String,
    /// Whether no rule spells the path this way. It may be in another letter case, for example.
    pub is_variant: bool,
}

/// Returns at least one path of each class, sorted by text, or `None` if the budget is exhausted. `broad` are the
/// patterns of deny rules, and `exact` all others.
///
/// The class of a path depends only on the longest exact key and the longest broad key that it matches. If the exact
/// key is the longer one, it represents the class. Otherwise some spelling of the broad key does.
pub fn partition(
    exact: &[&PathPattern],
    broad: &[&PathPattern],
    is_decoded: bool,
    work: &WorkBudget,
) -> Option<Vec<PathClass>> {
    let mut written: BTreeMap<Key, Option<String>> = BTreeMap::from([(b"/".to_vec(), Some("/*".to_owned()))]);
    for pattern in exact.iter().chain(broad) {
        let [kept, _] = pattern.forms();
        written.entry(key(pattern, kept)).or_insert_with(|| Some(pattern.to_string()));
    }
    let mut by_lower_case: PrefixMap<Vec<Key>> = PrefixMap::default();
    for key in exact.iter().flat_map(|pattern| exact_keys(pattern, is_decoded)).collect::<BTreeSet<Key>>() {
        by_lower_case.entry(key.to_ascii_lowercase(), work).push(key.clone());
        written.entry(key).or_default();
    }
    for key in broad.iter().flat_map(|pattern| broad_keys(pattern)).collect::<BTreeSet<Key>>() {
        let similar = by_lower_case.matches(&key.to_ascii_lowercase(), work);
        for spelling in spellings(&key, similar.into_iter().flatten().collect(), work)? {
            written.entry(spelling).or_default();
        }
    }
    let class = |(key, text): (Key, Option<String>)| PathClass {
        is_variant: is_decoded || text.is_none(),
        text: text.unwrap_or_else(|| show(&key)),
        key,
    };
    let mut classes: Vec<PathClass> = written.into_iter().map(class).collect();
    classes.sort_by(|a, b| a.text.cmp(&b.text));
    Some(classes)
}

/// Spells `key` in different letter cases: once for each of `similar` that can be the longest to match it, and once so
/// that none matches, if that is possible. Each of `similar` starts `key` if letter case is ignored.
fn spellings(key: &[u8], similar: Vec<&Key>, work: &WorkBudget) -> Option<Vec<Key>> {
    let (mut found, mut seen) = (Vec::new(), HashSet::new());
    // Each item has the length that is spelled so far, the keys that agree with it, and the longest that has matched.
    let mut pending = vec![(0, similar, None)];
    while let Some((length, mut agreeing, longest)) = pending.pop() {
        work.spend(1 + agreeing.len())?;
        let start = agreeing.first().and_then(|first| first.get(..length)).unwrap_or_default();
        let longest = agreeing.iter().copied().find(|other| other.len() == length).or(longest);
        agreeing.retain(|other| other.len() > length);
        let Some((next, rest)) = key.get(length..).and_then(<[u8]>::split_first) else {
            found.extend(seen.insert(longest).then(|| start.to_vec()));
            continue;
        };
        let other_case = if next.is_ascii_lowercase() { next.to_ascii_uppercase() } else { next.to_ascii_lowercase() };
        for byte in [*next].into_iter().chain((other_case != *next).then_some(other_case)) {
            let still: Vec<&Key> = agreeing.iter().copied().filter(|other| other.get(length) == Some(&byte)).collect();
            if !still.is_empty() {
                pending.push((length + 1, still, longest));
            } else if seen.insert(longest) {
                found.push([start, &[byte], rest].concat());
            }
        }
    }
    Some(found)
}

/// Writes a key as a pattern.
fn show(key: &[u8]) -> String {
    let (path, suffix) = key.strip_suffix(&[END]).map_or((key, "*"), |path| (path, ""));
    let byte = |byte: &u8| match byte.is_ascii_graphic() && *byte != b'*' {
        true => char::from(*byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    path.iter().map(byte).collect::<String>() + suffix
}

#[cfg(test)]
mod tests {
    use super::*;

    fn classes(exact: &[&str], broad: &[&str]) -> Vec<String> {
        let [exact, broad] =
            [exact, broad].map(|texts| texts.iter().map(|text| text.parse().unwrap()).collect::<Vec<PathPattern>>());
        let [exact, broad] = [&exact, &broad].map(|patterns| patterns.iter().collect::<Vec<_>>());
        partition(&exact, &broad, false, &WorkBudget::default()).unwrap().into_iter().map(|class| class.text).collect()
    }

    #[test]
    fn each_pattern_of_an_allow_rule_is_one_class() {
        assert_eq!(classes(&["/a/*", "/a/b", "/%61/b"], &[]), ["/*", "/a/*", "/a/b"]);
    }

    #[test]
    fn a_denied_folder_is_also_a_class_without_its_final_slash() {
        assert_eq!(classes(&[], &["/a/*"]), ["/*", "/a", "/a/*"]);
    }

    #[test]
    fn a_denied_path_is_spelled_both_inside_and_outside_each_allowed_prefix() {
        assert_eq!(classes(&["/aB/*"], &["/ab/c"]), ["/*", "/Ab/c", "/aB/*", "/aB/c", "/ab/c"]);
    }
}
