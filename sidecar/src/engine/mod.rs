//! The pure core: the policy in force, the cache and the leases. Events and the time go in, changes come out.

mod cache;
mod leases;
#[cfg(test)]
mod leases_tests;
mod snapshot;

pub use cache::Cache;
pub use leases::{Change, Inherited, Leases, MAX_NAMES_BYTES};
pub use snapshot::Snapshot;
