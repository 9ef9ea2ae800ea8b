//! A map from patterns, searched by name in time that depends on the name and not on the number of patterns.

// The keys are a policy's, and a workload only searches them, so the hash need not be a strong one.
use foldhash::HashMap;

use super::domain::parents;
use super::pattern::DomainPattern;

/// No wildcard here matches its own base: add [`DomainPattern::apex`] too for that.
#[derive(Debug)]
#[non_exhaustive]
pub struct PatternMap<T> {
    exact: HashMap<String, T>,
    below: HashMap<String, T>,
    /// By the labels after the last star.
    starred: HashMap<String, Trie<T>>,
}

impl<T> Default for PatternMap<T> {
    fn default() -> Self {
        Self { exact: HashMap::default(), below: HashMap::default(), starred: HashMap::default() }
    }
}

impl<T: Default> PatternMap<T> {
    pub fn entry(&mut self, pattern: &DomainPattern) -> &mut T {
        let (base, suffix) = (pattern.base_text(), pattern.suffix());
        if pattern.is_starred() {
            let trie = self.starred.entry(suffix.to_owned()).or_default();
            return trie.entry(before(base, suffix), pattern.wildcard);
        }
        let table = if pattern.wildcard { &mut self.below } else { &mut self.exact };
        table.entry(base.to_owned()).or_default()
    }

    /// The values of the patterns that [cover](DomainPattern::covers) a name.
    pub fn matches(&self, name: &str) -> impl Iterator<Item = &T> {
        let suffixes = parents(name).take_while(|_| !self.starred.is_empty());
        let starred = suffixes.filter_map(|suffix| Some(self.starred.get(suffix)?.matches(before(name, suffix))));
        let below = parents(name).take_while(|_| !self.below.is_empty()).filter_map(|parent| self.below.get(parent));
        self.exact.get(name).into_iter().chain(below).chain(starred.flatten())
    }
}

/// The labels of `name` that stand before `suffix`.
fn before<'a>(name: &'a str, suffix: &str) -> &'a str {
    name.strip_suffix(suffix).and_then(|head| head.strip_suffix('.')).unwrap_or_default()
}

/// Patterns spelled from their last byte to their first, so that thousands with one suffix are still read in one pass.
#[derive(Debug)]
struct Trie<T> {
    /// The root is the first.
    nodes: Vec<Node>,
    /// By the node at which a pattern ends, and whether it is a wildcard.
    values: HashMap<(usize, bool), T>,
}

#[derive(Debug, Default)]
struct Node {
    children: Vec<(u8, usize)>,
    is_star: bool,
    ends_pattern: bool,
}

impl Node {
    fn child(&self, byte: u8) -> Option<usize> {
        self.children.iter().find(|(edge, _)| *edge == byte).map(|(_, child)| *child)
    }
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self { nodes: vec![Node::default()], values: HashMap::default() }
    }
}

impl<T: Default> Trie<T> {
    fn entry(&mut self, head: &str, wildcard: bool) -> &mut T {
        let mut at = 0;
        for byte in head.bytes().rev() {
            let new = self.nodes.len();
            let Some(node) = self.nodes.get_mut(at) else { break };
            at = node.child(byte).unwrap_or(new);
            if at == new {
                node.children.push((byte, new));
                self.nodes.push(Node { is_star: byte == b'*', ..Node::default() });
            }
        }
        if let Some(node) = self.nodes.get_mut(at) {
            node.ends_pattern = true;
        }
        self.values.entry((at, wildcard)).or_default()
    }

    fn matches(&self, head: &str) -> Vec<&T> {
        let (mut found, mut reached, mut next) = (Vec::new(), Vec::new(), Vec::new());
        self.reach(0, &mut reached);
        for byte in head.bytes().rev() {
            if byte == b'.' {
                found.extend(reached.iter().filter_map(|at| self.value(*at, true)));
            }
            // The label `*` of a witness stands for any depth, which no star covers.
            if byte == b'*' || reached.is_empty() {
                return found;
            }
            for (at, node) in reached.iter().filter_map(|at| Some((*at, self.nodes.get(*at)?))) {
                if node.is_star && byte != b'.' {
                    next.push(at);
                }
                if let Some(child) = node.child(byte) {
                    self.reach(child, &mut next);
                }
            }
            next.sort_unstable();
            next.dedup();
            std::mem::swap(&mut reached, &mut next);
            next.clear();
        }
        found.extend(reached.iter().filter_map(|at| self.value(*at, false)));
        found
    }

    /// A star may match nothing, so a node is reached together with the star after it.
    fn reach(&self, at: usize, reached: &mut Vec<usize>) {
        reached.push(at);
        reached.extend(self.nodes.get(at).and_then(|node| node.child(b'*')));
    }

    fn value(&self, at: usize, wildcard: bool) -> Option<&T> {
        self.nodes.get(at).filter(|node| node.ends_pattern).and_then(|_| self.values.get(&(at, wildcard)))
    }
}
