//! Provides the built-in presets, each of which is the profile of one kind of cluster.

mod built_in;
mod platform;

pub(crate) use built_in::{TIERS, preset_text};
pub use built_in::{preset_names, tenth_address};
pub use platform::Platform;
