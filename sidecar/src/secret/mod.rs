//! Secrets on their way: into a request, and out of whatever comes back. No type here can be printed.

mod framing;
mod injection;
mod mask;
mod replace;
mod spelling;
mod websocket;

use std::collections::BTreeMap;

pub use framing::Framing;
pub use injection::{Injection, Substitution};
pub use mask::{Masker, Needles};
pub use replace::Replacer;
pub use websocket::WebSocketMasker;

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
