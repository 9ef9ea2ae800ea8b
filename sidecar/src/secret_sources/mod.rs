//! The places that the values of credentials come from: files, and the APIs of OpenSandbox and sandbox0.

mod files;
pub mod opensandbox;
mod posted;

pub use files::read_secrets;
pub use posted::{ApiSecrets, ApiSource};
