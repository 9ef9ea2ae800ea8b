//! Writes a Docker Compose file in which a workload can reach the network only through the sidecar or a gateway.

mod decryption;
mod gateway;
mod services;
mod sidecar;

pub(crate) use self::gateway::gateway_file;
pub(crate) use self::services::{EGRESS_SERVICE, Options, Workload};
pub(crate) use self::sidecar::sidecar_file;
