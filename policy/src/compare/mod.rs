//! Compares two policies by what they allow, not by how they are written.
//!
//! `diff` and the check against a profile's ceiling both use it. Names, ports, addresses and requests are split into
//! classes that neither policy tells apart, and one member of each class is evaluated.

mod budget;
mod classes;
mod decryption;
mod domains;
mod excess;
mod inspection;
mod owners;
mod path_classes;
mod pods;
mod reach;
mod request_domains;
mod request_scopes;
mod request_table;
mod requests;
mod setting;
#[cfg(test)]
mod test_policies;
mod timeline;

pub use decryption::protocol_change;
pub use domains::{Access, Domains};
pub use excess::excess;
pub use inspection::{exemption_change, has_inspectable_domains};
pub use owners::{OwnerNames, owner_changes};
pub use reach::{Reach, Row};
pub use requests::request_changes;
pub use setting::Setting;
pub use timeline::{Period, expiries, with_periods};
