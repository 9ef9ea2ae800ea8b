//! The admission policies. Three validating policies protect our labels on pods, one enforces Pod Security's baseline
//! level next to the sidecar, one protects claims, and one mutating policy injects pods.

mod baseline;
mod client_mutations;
mod injected;
mod mutating;
mod mutations;
mod objects;
mod patch;
mod validating;

pub(crate) use self::mutating::{ApiVersion, mutating};
pub(crate) use self::objects::check_limits;
pub(crate) use self::validating::validating;
