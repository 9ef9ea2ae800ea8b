//! Generates and loads the CA, and issues the server certificates that TLS decryption needs.

mod anchor;
mod authority;
mod error;
mod signer;

pub use authority::{Authority, CERTIFICATE_FILE, Files, Issued, KEY_FILE, certificates};
pub use error::Error;
