//! The built-in tiers and cluster presets, and the [`Profile`] that holds them.

mod presets;
mod profile;
mod read;

pub use presets::preset_names;
pub use profile::Profile;
