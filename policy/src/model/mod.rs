//! Defines policies and their parts as validated types, independent of the format that they were written in.

mod additions;
mod canary;
mod claim;
mod comparison;
mod compiled;
mod credential;
mod decrypt;
mod destination;
mod expiry;
mod facts;
mod guardrails;
mod layout;
mod merge;
mod policy;
mod rule;
mod sets;
mod time;

pub use canary::Canary;
pub use claim::{Claim, ClaimState, Claims};
pub use comparison::{RuleMeaning, RuleOptions};
pub use compiled::{CompiledPolicy, FORMAT_VERSION, LATEST_FORMAT_VERSION};
pub use credential::{Credential, Template};
pub use decrypt::Decrypt;
pub use destination::{Destination, Host};
pub use facts::{ClusterDns, DnsPods, Facts};
pub use guardrails::{Ceiling, Guardrails};
pub use layout::{GatewaySettings, Layout};
pub use merge::merge_addresses;
pub use policy::{Expectation, MAX_RULES, Policy, Tier};
pub(crate) use rule::target_networks;
pub use rule::{Action, PodSelector, Rule, Target};
pub(crate) use sets::require_expanded;
pub use sets::{Member, Set, Sets};
pub use time::{Expiry, Time};
