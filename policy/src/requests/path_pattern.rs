//! Parses the paths that a rule or a credential lists, and matches request paths against them.

use std::fmt;
use std::str::FromStr;

use super::interpretations;
use super::interpretations::Reading;
use crate::diagnostics::Invalid;

/// A path, or every path that starts with it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PathPattern {
    written: String,
    is_prefix: bool,
    /// As a server that keeps `%2F` reads it, and as one that decodes it.
    kept: Vec<u8>,
    decoded: Vec<u8>,
}

impl FromStr for PathPattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |help: &str| Err(Invalid::new(format!("`{text}` is not a path that a rule can match"), help));
        let (stem, is_prefix) = text.strip_suffix('*').map_or((text, false), |stem| (stem, true));
        if !stem.starts_with('/') {
            return invalid("start it with `/`, as in `/repos/acme/*`");
        }
        if stem.contains('*') {
            return invalid("a `*` stands only at the end, where it means any rest; for the character, write `%2A`");
        }
        if stem.contains(['?', '#']) {
            return invalid("the query is never matched, so leave it out");
        }
        // A prefix may end in the middle of a name, such as `/.git`.
        let whole = if is_prefix { format!("{stem}x") } else { stem.to_owned() };
        if !interpretations::is_settled(whole.as_bytes()) {
            return invalid(
                "servers read `.`, `..`, `//`, `;`, `\\` and control characters differently; leave them out",
            );
        }
        let kept = interpretations::spelled(stem.as_bytes());
        Ok(Self { written: text.to_owned(), is_prefix, decoded: interpretations::decoded(&kept), kept })
    }
}

impl PathPattern {
    /// The text before any `*`.
    pub fn stem(&self) -> &str {
        self.written.trim_end_matches('*')
    }

    pub fn is_prefix(&self) -> bool {
        self.is_prefix
    }

    pub(super) fn matches(&self, reading: &Reading) -> bool {
        let matches = |own: &[u8]| if self.is_prefix { reading.bytes.starts_with(own) } else { reading.bytes == own };
        matches(&self.kept) || (reading.is_decoded && matches(&self.decoded))
    }

    /// As a deny matches: in any letter case, and with `/x/*` covering `/x`.
    pub(super) fn matches_broadly(&self, reading: &Reading) -> bool {
        let path = reading.bytes.as_slice();
        [&self.kept, &self.decoded].into_iter().any(|own| {
            if !self.is_prefix {
                return path.eq_ignore_ascii_case(own);
            }
            path.get(..own.len()).is_some_and(|start| start.eq_ignore_ascii_case(own))
                || own.strip_suffix(b"/").is_some_and(|folder| path.eq_ignore_ascii_case(folder))
        })
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}
