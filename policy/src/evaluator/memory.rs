//! Estimates the memory of an evaluator, so that a gateway can keep thousands of claims within a budget.
//!
//! The figures include the allocator's overhead and the spare capacity of collections, and err on the high side.

use super::rules::Evaluator;
use crate::model::{Rule, Target};
use crate::requests::RequestMatch;

/// The evaluator itself, with its copy of the cluster's facts and of the pool's settings.
const EVALUATOR_BYTES: usize = 6 << 10;
/// A rule or a credential, with its entries in the indexes.
const RULE_BYTES: usize = 1 << 10;
/// Each byte of a pattern with a `*` inside a label is a node in up to four tries.
const STARRED_BYTES: usize = 640;
/// A text is stored up to this many times, in the rule and in the indexes.
const TEXT_COPIES: usize = 6;
/// One item of a list, such as a CIDR, a method or a path.
const ITEM_BYTES: usize = 256;
const PORT_RANGE_BYTES: usize = 32;
const ADDRESS_RANGE_BYTES: usize = 80;

impl Evaluator {
    /// Returns about how many bytes this evaluator uses. The evaluator of a claim's pool is not counted.
    #[doc(hidden)]
    pub fn estimated_bytes(&self) -> usize {
        let credentials = &self.compiled.policy.credentials;
        let hosts = credentials.iter().flat_map(|credential| credential.hosts.iter().chain(&credential.not_hosts));
        let rules = self.rules().map(|(_, rule)| rule).chain(self.compiled.expired_rules()).chain(hosts);
        let regions = [&self.denied, &self.allowed, &self.closed, &self.delegated];
        let sets = self.within_addresses.values().chain(self.except_addresses.values()).chain([&self.public]);
        EVALUATOR_BYTES
            + credentials.len() * RULE_BYTES
            + rules.map(rule_bytes).sum::<usize>()
            + regions.iter().map(|region| region.estimated_bytes()).sum::<usize>()
            + sets.map(|set| set.ranges().len() * ADDRESS_RANGE_BYTES).sum::<usize>()
    }
}

fn rule_bytes(rule: &Rule) -> usize {
    let target = match &rule.target {
        Target::Name { pattern, within } => {
            let per_byte = if pattern.is_starred() { STARRED_BYTES } else { TEXT_COPIES };
            pattern.base_text().len() * per_byte + within.len() * ITEM_BYTES
        }
        Target::Addresses { except, .. } => except.len() * ITEM_BYTES,
        Target::Pods(pods) => pods.labels.len() * ITEM_BYTES,
    };
    RULE_BYTES
        + target
        + rule.description.as_ref().map_or(0, |text| text.len())
        + rule.ports.ranges().len() * PORT_RANGE_BYTES
        + rule.http.iter().map(request_match_bytes).sum::<usize>()
}

fn request_match_bytes(entry: &RequestMatch) -> usize {
    let methods = entry.methods.iter().chain(&entry.not_methods).map(String::len);
    let paths = entry.paths.iter().chain(&entry.not_paths).map(|path| path.to_string().len());
    ITEM_BYTES + methods.chain(paths).map(|length| ITEM_BYTES + length * TEXT_COPIES).sum::<usize>()
}
