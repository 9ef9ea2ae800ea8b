//! Stars inside a name: how they are written, and what they match.

use super::normalize::normalize;
use crate::diagnostics::Invalid;

/// Dot-separated labels in which each `*` matches any run of characters within one label, as in `api-*.example.com`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Glob(String);

impl Glob {
    /// Wraps labels that were taken from patterns that are already valid.
    pub fn from_valid_labels(labels: String) -> Self {
        Self(labels)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Parses `base`, which is the pattern `text` without a leading `*.`. Errors quote the whole of `text`.
    pub fn parse(text: &str, base: &str) -> Result<Self, Invalid> {
        let refuse = |what: &str, help: &str| Err(Invalid::new(format!("`{text}` {what}"), help));
        if base.bytes().all(|byte| byte.is_ascii_digit() || b".*".contains(&byte)) && base.contains(char::is_numeric) {
            return refuse(
                "has a `*` in an address",
                "for a range of addresses, write a CIDR such as `198.51.100.0/24`",
            );
        }
        if base.contains("**") {
            let help = "write one: a leading `*.` matches the name after it and any depth below, any other `*` stays in its label";
            return refuse("has two `*` in a row", help);
        }
        let labels: Vec<&str> = base.strip_suffix('.').unwrap_or(base).split('.').collect();
        if labels.iter().rev().take(2).any(|label| label.contains('*')) {
            return refuse("has a `*` in its last two labels, so anyone could register a match", "list each name");
        }
        if labels.iter().any(|label| label.contains('*') && !label.is_ascii()) {
            return refuse("has a `*` in a label that is not ASCII", "list each name");
        }
        // With a letter for each star it must be a name, which also gives the other labels their one spelling.
        let name = match normalize(&base.replace('*', "z")) {
            Ok(name) => name,
            Err(_) if labels.contains(&"") => {
                return refuse("is not a domain name", "no part between its dots may be empty");
            }
            Err(invalid) => return refuse("is not a domain name", &invalid.help),
        };
        if name.split('.').count() != labels.len() {
            return refuse("is not a domain name", "write its dots as `.`");
        }
        let normalized = labels.iter().zip(name.split('.')).map(|(written, plain)| match written.contains('*') {
            true => written.to_ascii_lowercase(),
            false => plain.to_owned(),
        });
        Ok(Self(normalized.collect::<Vec<_>>().join(".")))
    }
}

/// Whether one label of a pattern matches `label`.
pub(super) fn label_matches(pattern: &str, label: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == label };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = label.strip_prefix(head).and_then(|label| label.strip_suffix(tail));
    between.is_some_and(|between| {
        middle.split('*').try_fold(between, |left, piece| left.split_once(piece).map(|(_, after)| after)).is_some()
    })
}
