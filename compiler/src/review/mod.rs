//! What reviewers ask of policies, offline. Every answer comes from the one evaluator.

pub mod diff;
pub mod explanation;
pub mod findings;
mod gateway_layers;
pub mod judge;
pub mod learn;
pub mod remedy;
pub mod request;
pub mod risks;
pub mod suffix;
pub mod table;

/// `1 rule`, `2 rules`.
pub fn counted(count: impl TryInto<u64>, one: &str, many: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{count} {}", if count == 1 { one } else { many })
}
