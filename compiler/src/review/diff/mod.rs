//! Compares two versions of policies by what they allow, not by how they are written.

mod change;
mod classes;
mod domains;
mod inspection;
mod layout;
mod pods;
mod reach;
pub mod report;
mod request_domains;
mod requests;
mod setting;

pub use change::{Change, by_name};
pub use reach::{Reach, Row};
