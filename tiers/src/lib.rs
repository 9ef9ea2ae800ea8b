//! Provides the built-in tiers and cluster presets, and the [`Profile`], which describes a cluster to the compiler.

// The modules are listed from the top layer to the bottom one, and each imports only from the groups after its own.
mod read;

mod profile;

mod presets;
mod settings;

pub use presets::{Platform, preset_names, tenth_address};
pub use profile::Profile;
pub use settings::{ApiServer, Quantity, Resources, StartGate, UpstreamProxy, secret_name};
