//! The modules that earlier releases made public. They keep their paths, whatever the crate's own structure is.

/// Reads profiles and policies from files.
pub mod load {
    pub use crate::compile::load::{policies, profile};
    pub use crate::compile::policy::{Defaults, compile};
    pub use crate::format::input::sources;
}

/// Works out the rules of a policy's NetworkPolicies in the sidecar layout.
pub mod plan {
    pub use crate::compile::plan::blocks::{IpBlock, ip_blocks};
    pub use crate::compile::plan::rules::{EgressRule, Peer};
    pub use crate::compile::plan::sidecar::{Plan, plan};
}

/// Builds the Kubernetes objects of a policy, and prints them as YAML or JSON.
pub mod render {
    pub use crate::backend::kubernetes::policy::{check_objects, policy_objects};
    pub use crate::backend::kubernetes::tiers::tier_objects;
    pub use crate::format::manifest::{Format, Manifest, to_text};
    pub use crate::format::yaml;
    pub use crate::spec::names::{
        GATEWAY_LABEL, MANAGED_BY, POLICY_KEY, POLICY_LABEL, SIDECAR_LABEL, TIER_LABEL, object_name,
    };
}

/// The user, ports and resource limits with which the sidecar's container runs.
pub mod sidecar {
    pub use crate::spec::runtime::*;
}
