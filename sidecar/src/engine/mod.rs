//! The pure core: the policy in force, names, the cache, the leases and the order of resolvers.
//!
//! Events and the time go in, and changes come out.

mod cache;
mod leases;
#[cfg(test)]
mod leases_tests;
mod names;
mod optional_lookups;
mod reason;
mod rota;
mod snapshot;
mod virtual_addresses;

pub use cache::Cache;
pub use leases::{Change, Inherited, Leases, MAX_NAMES_BYTES};
pub use names::{Names, Ruling};
pub use optional_lookups::host_of_optional_lookup;
pub use reason::{Cause, Reason};
pub use rota::{Rota, Turn};
#[cfg(test)]
pub use snapshot::of_text as snapshot_of;
pub use snapshot::{Filled, InForce, Opening, Snapshot};
pub use virtual_addresses::VirtualAddresses;
