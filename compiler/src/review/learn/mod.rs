//! Derives policy rules from the sidecar's audit logs.

pub mod audit_line;
pub mod guardrails;
pub mod includes;
mod learner;
mod optional_lookups;
mod overlap;
mod rules;
mod sets;
mod usage;

pub use learner::Learner;
