//! Writes a Docker Compose file in which a workload can reach the network only through the sidecar or a gateway.

mod credentials_folder;
mod decryption;
mod gateway;
mod host_path;
pub(crate) mod merge;
mod policy_mount;
mod services;
mod sidecar;
mod values;

pub(crate) use self::credentials_folder::credentials_warning;
pub(crate) use self::gateway::gateway_file;
pub(crate) use self::host_path::HostPath;
pub(crate) use self::policy_mount::PolicyMount;
pub(crate) use self::services::{EGRESS_SERVICE, Options, Workload};
pub(crate) use self::sidecar::sidecar_file;
