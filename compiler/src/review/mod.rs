//! Answers questions about policies without a cluster: `explain`, `diff`, `check`, `learn` and `report`.
//!
//! Every answer comes from the same evaluator that the compiler and the sidecar use.

pub mod audit_line;
pub mod claim;
pub mod claim_steps;
pub mod diff;
pub mod expiry;
pub mod explanation;
pub mod findings;
pub mod fix;
mod gateway_steps;
pub mod grant;
pub mod input;
pub mod learn;
pub mod reaching;
pub mod report;
pub mod request;
pub mod simulator;
pub mod step;
pub mod suggestion;
#[cfg(test)]
pub mod test_policies;
pub mod text;
