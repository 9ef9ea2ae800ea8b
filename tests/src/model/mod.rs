//! Implements the meaning of a policy a second time, naively, as a reference model to test the product against.
//!
//! The model uses none of the product's code, so it cannot share its bugs. It checks every rule for every question.

pub mod advice;
mod ceiling;
pub mod claim;
mod cluster;
mod decision;
pub mod expiry;
pub mod generate;
pub mod inspection;
pub mod names;
mod network_policy;
mod policy;
pub mod requests;
pub mod sandbox0;
pub mod sets;

pub use ceiling::Probe;
pub use cluster::{Cluster, clusters};
pub use decision::{CANARY, Model, Resolution};
pub use network_policy::NetworkPolicies;
pub use policy::{Net, Pod, Policy, Port, Ports, Rule, RuleTarget};
