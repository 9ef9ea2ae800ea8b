//! Turns a policy and a profile into a [`plan::LayoutPlan`]: the rules of each NetworkPolicy in the policy's layout.
//!
//! [`load`] reads the files, [`policy`] joins a policy with the profile and checks it, and [`plan`] works out the
//! rules. The backends then only translate the result.

pub(crate) mod assumed_address;
pub(crate) mod canary;
pub(crate) mod checks;
pub(crate) mod claims;
pub(crate) mod gateway_key;
pub(crate) mod gateway_path;
pub(crate) mod load;
pub(crate) mod plan;
pub(crate) mod policy;
pub(crate) mod service_name;
pub(crate) mod sidecar_config;
pub(crate) mod tier_only;
pub(crate) mod warnings;
