//! Selects HTTP requests by method and path, for a request rule or a credential.

use std::fmt;

use super::interpretations::Reading;
use super::path_pattern::PathPattern;

/// The requests that meet every condition given. An empty list is no condition.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct RequestMatch {
    /// In upper case.
    pub methods: Vec<String>,
    pub paths: Vec<PathPattern>,
    /// Only a deny has these two: what it leaves to the rules after it.
    pub not_methods: Vec<String>,
    pub not_paths: Vec<PathPattern>,
}

impl RequestMatch {
    pub(crate) fn has_paths(&self) -> bool {
        !self.paths.is_empty() || !self.not_paths.is_empty()
    }

    pub(crate) fn admits(&self, method: &str, reading: &Reading) -> bool {
        (self.methods.is_empty() || self.methods.iter().any(|listed| listed == method))
            && (self.paths.is_empty() || self.paths.iter().any(|path| path.matches(reading)))
    }

    pub(crate) fn denies(&self, method: &str, reading: &Reading) -> bool {
        (self.methods.is_empty() || self.methods.iter().any(|listed| listed.eq_ignore_ascii_case(method)))
            && (self.paths.is_empty() || self.paths.iter().any(|path| path.matches_broadly(reading)))
            && !self.not_methods.iter().any(|listed| listed == method)
            && !self.not_paths.iter().any(|path| path.matches(reading))
    }
}

/// `GET HEAD /a /b/*`, or `any request`.
impl fmt::Display for RequestMatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = |methods: &[String], paths: &[PathPattern]| {
            methods.iter().cloned().chain(paths.iter().map(ToString::to_string)).collect::<Vec<_>>().join(" ")
        };
        let (listed, left_out) = (words(&self.methods, &self.paths), words(&self.not_methods, &self.not_paths));
        f.write_str(if listed.is_empty() { "any request" } else { &listed })?;
        if left_out.is_empty() { Ok(()) } else { write!(f, " but {left_out}") }
    }
}
