//! Secrets on their way: into a request, and out of whatever comes back. No type here can be printed.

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

/// A shorter value stands in most responses by chance, and masking it would damage them.
const MIN_MASKED: usize = 4;

/// The values of one source, by key.
pub type Values = BTreeMap<String, Vec<u8>>;
/// By source.
pub type Secrets = BTreeMap<String, Source>;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Source(pub Values);

impl Source {
    /// A blank value is a missing one, as in a file that is being written.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.0.get(key).map(Vec::as_slice).filter(|value| !value.trim_ascii().is_empty())
    }
}
