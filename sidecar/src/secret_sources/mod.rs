//! The places that the values of credentials come from: files, and the APIs of OpenSandbox and sandbox0.

mod api_secrets;
mod files;
pub mod opensandbox;

pub use api_secrets::{ApiSecrets, ApiSource};
pub use files::read_secrets;
