//! Decides lookups and connections under the active policy. This module does no I/O and reads no clock.

mod active_policy;
mod claim_status;
mod client;
pub mod denials;
mod lookup;
mod optional_lookups;
mod reason;
mod snapshot;

pub use active_policy::ActivePolicy;
pub use claim_status::ClaimStatus;
pub use client::Client;
pub use lookup::{LookupDecision, LookupFilter};
pub use optional_lookups::host_of_optional_lookup;
pub use reason::{Cause, Reason};
#[cfg(test)]
pub use snapshot::from_text as snapshot_of;
pub use snapshot::{FilledCredential, LeasePorts, PolicySnapshot};
