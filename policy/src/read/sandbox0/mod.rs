//! Reads sandbox0's policy format, and translates its first-match rules into native rules with the same effect.

mod bindings;
mod credential_order;
mod credential_rules;
mod matching;
mod policy;
mod protocol_order;
mod protocol_rules;
mod requests;
mod traffic_order;
mod traffic_rules;
mod values;

pub(super) use policy::{egress_keys, is_egress_map, policy};
pub(super) use traffic_rules::KEYS as TRAFFIC_RULE_KEYS;
