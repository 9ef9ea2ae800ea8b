//! Decides what a policy allows: a DNS lookup, a connection to an IP address or a pod, or an HTTP request.
//!
//! The planner, `explain`, `check`, `diff` and the sidecar all use this one evaluator, so they cannot disagree.

mod claim;
mod connection;
mod decision;
mod decryption;
mod gateway;
mod lookup;
mod memory;
mod name_index;
mod request;
mod request_index;
mod rules;

pub use decision::{Basis, Decision, RuleId, Verdict};
pub use gateway::{Listener, Listeners};
pub use lookup::Lookup;
pub(crate) use name_index::NameIndex;
pub use request::{RequestRuling, RequestScope};
pub use rules::{Evaluator, Overrides};
