//! Compares two versions of policies by what they allow, not by how they are written.

mod change;
mod claims;
mod layout;
mod profile;
mod reach_json;
pub mod report;
mod rows;
mod tiers;

pub use change::{Change, Options, by_identity, by_name, label};
pub use profile::{ProfileVersion, profile_change};
pub use reach_json::reach_json;
pub use tiers::{tier_changes, tier_policies};
