//! Reads text in any supported format into validated policies.
//!
//! A reader reports every problem that it finds, and never returns a policy that had an error.

mod allow_flag;
mod allowlist;
mod built_in_sets;
mod compiled;
mod credentials;
pub mod entry;
mod entry_text;
pub mod facts;
mod fields;
mod foreign;
mod formats;
pub mod hosts;
mod native;
mod requests;
pub mod rule;
mod rule_limit;
mod sandbox0;
mod schema;
mod sets;

pub mod value;

pub use allow_flag::allow_rules;
pub use allowlist::text_rules;
pub use compiled::{compiled, is_compiled};
pub use fields::{Fields, peek};
pub use foreign::{Foreign, items};
pub use formats::{is_text, policies, policy};
pub use schema::schema;
pub use sets::amend_sets;

pub use crate::model::MAX_RULES;
