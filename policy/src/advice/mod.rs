//! Finds the narrowest rule that allows blocked traffic, or the reason why no rule should be suggested.
//!
//! `run`, `explain`, `why` and the body of a 403 all take their advice from here. People paste it without much thought,
//! and a workload chooses what is blocked, so advice must never remove protection.

mod blocked;
mod guardrail_checks;
mod no_rule;
mod request;
mod search;
mod suggestion;

pub use blocked::Blocked;
pub use guardrail_checks::check_guardrails;
pub use no_rule::NoRule;
pub use search::{narrowest_exception, narrowest_rule};
pub use suggestion::Suggestion;

#[cfg(test)]
mod tests;
