//! Compares two versions of policies by what they allow, not by how they are written.

mod change;
mod layout;
mod reach_json;
pub mod report;

pub use change::{Change, by_name};
pub use reach_json::reach_json;
