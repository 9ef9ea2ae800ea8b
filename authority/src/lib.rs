//! Provides the certificate authority (CA) for TLS decryption, and the files that make clients trust it.

// `ca` is the top layer. `roots` and `trust` import no other module.
mod ca;

pub mod roots;
pub mod trust;

pub use ca::{Authority, CERTIFICATE_FILE, Error, Files, Issued, KEY_FILE, certificates};
