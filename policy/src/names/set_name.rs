//! Parses the name of a domain set, such as `@pypi`.

use super::labels;
use crate::diagnostics::Invalid;

/// The name of a domain set, in lower case. It is stored with its `@`, as a rule writes it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SetName(String);

impl SetName {
    /// Parses a name in any letter case, with or without its `@`.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let name = text.strip_prefix('@').unwrap_or(text).to_ascii_lowercase();
        let help =
            "use letters, digits and hyphens, with no hyphen at either end; `egress-compile sets` lists the sets";
        let invalid = |_| Invalid::new(format!("`{text}` is not a valid name for a domain set"), help);
        labels::dns_label(&name).map(|name| Self(format!("@{name}"))).map_err(invalid)
    }

    pub fn with_at_sign(&self) -> &str {
        &self.0
    }

    pub fn without_at_sign(&self) -> &str {
        self.0.trim_start_matches('@')
    }
}
