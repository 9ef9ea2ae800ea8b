//! Defines and reads the profile settings that have a structure of their own, with one file for each key.

pub(crate) mod api_server;
pub(crate) mod extra_roots;
pub(crate) mod resources;
pub(crate) mod start_gate;
pub(crate) mod upstream_proxy;

pub use api_server::ApiServer;
pub use resources::{Quantity, Resources};
pub use start_gate::StartGate;
pub use upstream_proxy::{UpstreamProxy, secret_name};
