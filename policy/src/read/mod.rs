//! Reads text in any supported format into validated policies.
//!
//! A reader reports every problem that it finds, and never returns a policy that had an error.

mod allow_flag;
mod allowlist;
mod built_in_sets;
mod claim;
mod compiled;
mod credentials;
pub mod entry;
mod entry_text;
pub mod facts;
mod fields;
mod foreign;
mod formats;
#[doc(hidden)]
pub mod generated;
mod guardrails;
pub mod hosts;
mod include;
mod native;
mod requests;
pub mod rule;
mod rule_limit;
mod sandbox0;
mod schema;
mod sets;

pub mod value;

pub use allow_flag::allow_rules;
#[doc(hidden)]
pub use allow_flag::{allow_rules_with_sets, argument_rules, flag_rules};
pub use allowlist::{is_text, text_rules};
pub use claim::claim;
pub use compiled::{compiled, is_compiled};
pub use fields::{Fields, peek};
pub use foreign::{Foreign, items};
#[doc(hidden)]
pub use formats::policy_with_includes;
pub use formats::{policies, policy};
#[doc(hidden)]
pub use guardrails::profile_guardrails;
#[doc(hidden)]
pub use include::IncludeReader;
pub use schema::schema;
pub use sets::amend_sets;

pub use crate::model::MAX_RULES;
