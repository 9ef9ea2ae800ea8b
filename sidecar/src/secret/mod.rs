//! Inserts secrets into requests, and masks them in responses. No type that contains a secret implements `Debug` or
//! `Display`.

mod base64_stream;
mod encodings;
mod framing;
mod headers;
mod injection;
mod mask;
mod replace;
mod websocket;

use std::collections::BTreeMap;

pub use base64_stream::Base64Masker;
pub use framing::Framing;
pub use headers::authorization_patterns;
pub use injection::{Injection, Substitution};
pub use mask::{Masker, SecretPatterns};
pub use replace::Replacer;
pub use websocket::WebSocketMasker;

/// A shorter value is not masked, because it occurs in most responses by chance and masking would corrupt them.
const MIN_MASKED: usize = 4;

/// The secret values of one credential source, by key.
pub type Values = BTreeMap<String, Vec<u8>>;
/// All credential sources, by name.
pub type Secrets = BTreeMap<String, Source>;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Source(pub Values);

impl Source {
    /// Returns a value. A blank value counts as missing, because its file may be in the middle of being written.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.0.get(key).map(Vec::as_slice).filter(|value| !value.trim_ascii().is_empty())
    }
}
