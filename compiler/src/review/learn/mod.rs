//! Derives policy rules from the sidecar's audit logs.

pub mod guardrails;
pub mod includes;
mod learner;
mod literal_path;
mod omissions;
mod optional_lookups;
mod overlap;
mod requests;
mod rules;
mod sets;
mod usage;

pub use learner::{Learner, Options};
pub use requests::MAX_PATHS;
