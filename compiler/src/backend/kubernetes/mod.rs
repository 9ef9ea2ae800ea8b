//! Builds the Kubernetes objects of a policy, of the tiers and of a CA, from the types of `k8s-openapi`.

pub(crate) mod ca;
mod config_map;
mod gateway;
mod gateway_account;
pub(crate) mod network_policy;
pub(crate) mod policy;
pub(crate) mod tiers;
