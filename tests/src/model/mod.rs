//! A second, naive statement of what a policy means, which the product is held to.
//!
//! It uses nothing of the product, so it cannot share its bugs: it walks every rule for every question.

mod cluster;
mod decision;
pub mod generate;
pub mod names;
mod network_policy;
mod policy;
pub mod requests;
pub mod sandbox0;

pub use cluster::{Cluster, clusters};
pub use decision::{CANARY, Model, Resolution};
pub use network_policy::NetworkPolicies;
pub use policy::{Net, Pod, Policy, Port, Ports, Rule, Subject};
