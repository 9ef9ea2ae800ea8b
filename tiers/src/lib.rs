//! The built-in tiers and cluster presets, and the [`Profile`] that holds them.

mod extra_roots;
mod platform;
mod presets;
mod profile;
mod read;
mod resources;
mod start_gate;
mod upstream_proxy;

pub use platform::Platform;
pub use presets::{preset_names, tenth_address};
pub use profile::Profile;
pub use resources::{Quantity, Resources};
pub use start_gate::StartGate;
pub use upstream_proxy::{UpstreamProxy, secret_name};
