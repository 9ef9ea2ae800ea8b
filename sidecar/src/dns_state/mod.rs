//! The state that DNS lookups build up: the cache, the leases, virtual addresses and the failover between resolvers.
//!
//! This module does no I/O and reads no clock. Callers pass in events and the time, and get back what to do.

mod cache;
mod failover;
mod leases;
#[cfg(test)]
mod leases_tests;
mod virtual_addresses;

pub use cache::Cache;
pub use failover::{Failover, NextStep};
pub use leases::{InheritedLease, LeaseChange, Leases, MAX_NAMES_BYTES};
pub use virtual_addresses::VirtualAddresses;
