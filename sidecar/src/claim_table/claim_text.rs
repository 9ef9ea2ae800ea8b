//! Hashes a pod's annotation, and keeps as much of its text as the reader needs.

use std::sync::Arc;

use egress_policy::Claim;
use ring::digest::{SHA256, digest};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClaimHash([u8; 32]);

impl std::fmt::Display for ClaimHash {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("sha256:")?;
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// The text of a pod's annotation, which is empty if the pod has none.
pub struct ClaimText {
    pub(super) hash: ClaimHash,
    pub(super) text: Arc<str>,
}

impl ClaimText {
    pub fn new(text: &str) -> Self {
        let mut hash = [0; 32];
        hash.copy_from_slice(digest(&SHA256, text.as_bytes()).as_ref());
        // This much of a text that is too long is enough for the reader to refuse it.
        let kept = text.get(..text.ceil_char_boundary(Claim::MAX_BYTES + 1)).unwrap_or(text);
        Self { hash: ClaimHash(hash), text: kept.into() }
    }
}
