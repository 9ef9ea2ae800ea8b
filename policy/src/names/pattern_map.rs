//! Finds the patterns that match a domain name, in time that does not depend on the number of patterns.

// The keys come from the policy and a workload can only search them, so the hash need not resist collision attacks.
use foldhash::HashMap;

use super::domain::parents;
use super::pattern::DomainPattern;

/// A map whose keys are domain patterns, and which is searched by domain name.
///
/// Here `*.example.com` does not match `example.com`. To match both, also add the pattern's [`DomainPattern::apex`].
#[derive(Debug)]
#[non_exhaustive]
pub struct PatternMap<T> {
    exact: HashMap<String, T>,
    subdomains: HashMap<String, T>,
    /// The patterns with a `*` inside a label, keyed by the labels after their last `*`.
    starred: HashMap<String, Trie<T>>,
}

impl<T> Default for PatternMap<T> {
    fn default() -> Self {
        Self { exact: HashMap::default(), subdomains: HashMap::default(), starred: HashMap::default() }
    }
}

impl<T: Default> PatternMap<T> {
    pub fn entry(&mut self, pattern: &DomainPattern) -> &mut T {
        let (base, suffix) = (pattern.base_text(), pattern.suffix());
        if pattern.is_starred() {
            let trie = self.starred.entry(suffix.to_owned()).or_default();
            return trie.entry(labels_before(base, suffix), pattern.wildcard);
        }
        let table = if pattern.wildcard { &mut self.subdomains } else { &mut self.exact };
        table.entry(base.to_owned()).or_default()
    }

    /// Returns the values of the patterns that [match](DomainPattern::covers) a name.
    pub fn matches(&self, name: &str) -> impl Iterator<Item = &T> {
        let suffixes = parents(name).take_while(|_| !self.starred.is_empty());
        let starred =
            suffixes.filter_map(|suffix| Some(self.starred.get(suffix)?.matches(labels_before(name, suffix))));
        let subdomains =
            parents(name).take_while(|_| !self.subdomains.is_empty()).filter_map(|parent| self.subdomains.get(parent));
        self.exact.get(name).into_iter().chain(subdomains).chain(starred.flatten())
    }
}

/// Returns the labels of `name` that come before `suffix`.
fn labels_before<'a>(name: &'a str, suffix: &str) -> &'a str {
    name.strip_suffix(suffix).and_then(|head| head.strip_suffix('.')).unwrap_or_default()
}

/// Stores patterns from their last byte to their first, so that a name is matched against thousands of them in one
/// pass.
#[derive(Debug)]
struct Trie<T> {
    /// The first node is the root.
    nodes: Vec<Node>,
    /// The values, keyed by the node at which a pattern ends and by whether the pattern has a leading `*.`.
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
        let mut index = 0;
        for byte in head.bytes().rev() {
            let new = self.nodes.len();
            let Some(node) = self.nodes.get_mut(index) else { break };
            index = node.child(byte).unwrap_or(new);
            if index == new {
                node.children.push((byte, new));
                self.nodes.push(Node { is_star: byte == b'*', ..Node::default() });
            }
        }
        if let Some(node) = self.nodes.get_mut(index) {
            node.ends_pattern = true;
        }
        self.values.entry((index, wildcard)).or_default()
    }

    fn matches(&self, head: &str) -> Vec<&T> {
        let (mut found, mut reached, mut next) = (Vec::new(), Vec::new(), Vec::new());
        self.reach(0, &mut reached);
        for byte in head.bytes().rev() {
            if byte == b'.' {
                found.extend(reached.iter().filter_map(|index| self.value(*index, true)));
            }
            // The label `*` of a witness stands for any number of labels, which a `*` within one label does not cover.
            if byte == b'*' || reached.is_empty() {
                return found;
            }
            for (index, node) in reached.iter().filter_map(|index| Some((*index, self.nodes.get(*index)?))) {
                if node.is_star && byte != b'.' {
                    next.push(index);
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
        found.extend(reached.iter().filter_map(|index| self.value(*index, false)));
        found
    }

    /// Marks a node as reached. A `*` may match nothing, so a `*` that follows the node is reached too.
    fn reach(&self, index: usize, reached: &mut Vec<usize>) {
        reached.push(index);
        reached.extend(self.nodes.get(index).and_then(|node| node.child(b'*')));
    }

    fn value(&self, index: usize, wildcard: bool) -> Option<&T> {
        self.nodes.get(index).filter(|node| node.ends_pattern).and_then(|_| self.values.get(&(index, wildcard)))
    }
}
