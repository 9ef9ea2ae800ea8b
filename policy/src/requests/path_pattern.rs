//! Parses the paths that a rule or a credential lists, and matches request paths against them.

use std::fmt;
use std::str::FromStr;

use super::interpretations;
use super::interpretations::Interpretation;
use crate::diagnostics::Invalid;

/// An exact path or, if it ends in `*`, every path with that prefix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PathPattern {
    written: String,
    is_prefix: bool,
    /// The path as it appears to a server that keeps escapes such as `%2F`.
    normalized: Vec<u8>,
    /// The path as it appears to a server that decodes every escape.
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
            return invalid(
                "a `*` is allowed only at the end, where it matches the rest of the path; for a literal \
                `*`, write `%2A`",
            );
        }
        if stem.contains(['?', '#']) {
            return invalid("rules do not match the query or the fragment, so leave it out");
        }
        // A prefix may end in the middle of a name, such as `/.git`.
        let whole = if is_prefix { format!("{stem}x") } else { stem.to_owned() };
        if !interpretations::is_unambiguous(whole.as_bytes()) {
            return invalid(
                "servers interpret `.`, `..`, `//`, `;`, `\\` and control characters differently; leave \
                    them out",
            );
        }
        let normalized = interpretations::normalize_escapes(stem.as_bytes());
        Ok(Self { written: text.to_owned(), is_prefix, decoded: interpretations::decoded(&normalized), normalized })
    }
}

impl PathPattern {
    /// Returns the path without its final `*`.
    pub fn stem(&self) -> &str {
        self.written.trim_end_matches('*')
    }

    pub fn is_prefix(&self) -> bool {
        self.is_prefix
    }

    /// Returns the path without its final `*`, as a server sees it that keeps escapes and as one that decodes them.
    pub(crate) fn forms(&self) -> [&[u8]; 2] {
        [&self.normalized, &self.decoded]
    }

    /// Returns whether this pattern matches every path that `other` does, as an allow rule matches paths.
    pub(super) fn covers(&self, other: &Self) -> bool {
        match self.is_prefix {
            true => other.normalized.starts_with(&self.normalized) && other.decoded.starts_with(&self.decoded),
            false => !other.is_prefix && other.normalized == self.normalized,
        }
    }

    pub(super) fn matches(&self, interpretation: &Interpretation) -> bool {
        let matches = |pattern: &[u8]| {
            if self.is_prefix { interpretation.bytes.starts_with(pattern) } else { interpretation.bytes == pattern }
        };
        matches(&self.normalized) || (interpretation.is_decoded && matches(&self.decoded))
    }

    /// Matches as a deny rule does: in any letter case, and with `/x/*` also matching `/x`.
    pub(super) fn matches_broadly(&self, interpretation: &Interpretation) -> bool {
        let path = interpretation.bytes.as_slice();
        [&self.normalized, &self.decoded].into_iter().any(|pattern| {
            if !self.is_prefix {
                return path.eq_ignore_ascii_case(pattern);
            }
            path.get(..pattern.len()).is_some_and(|start| start.eq_ignore_ascii_case(pattern))
                || pattern.strip_suffix(b"/").is_some_and(|folder| path.eq_ignore_ascii_case(folder))
        })
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}
