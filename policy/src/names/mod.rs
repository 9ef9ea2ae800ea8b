//! Defines domain names, the wildcard patterns that match them, and Kubernetes names and labels.

mod domain;
mod glob;
mod intersection;
pub mod labels;
mod normalize;
mod optional_services;
mod pattern;
mod pattern_map;
pub mod public_suffix;
mod set_name;

pub use domain::{DomainName, parents};
pub use labels::Labels;
pub use optional_services::OPTIONAL_SRV_SERVICES;
pub use pattern::DomainPattern;
pub use pattern_map::PatternMap;
pub(crate) use set_name::SetName;
