//! Parses and matches wildcards that are limited to one label, as in `api-*.example.com`.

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
                "has a `*` in an IP address",
                "for a range of addresses, write a CIDR such as `198.51.100.0/24`",
            );
        }
        if base.contains("**") {
            let help = "write a single `*`: a leading `*.` matches the domain and its subdomains at any depth, \
                and any other `*` matches within one label";
            return refuse("has two `*` in a row", help);
        }
        let labels: Vec<&str> = base.strip_suffix('.').unwrap_or(base).split('.').collect();
        if labels.iter().rev().take(2).any(|label| label.contains('*')) {
            return refuse(
                "has a `*` in its last two labels, so anyone could register a matching domain",
                "list each domain separately",
            );
        }
        if labels.iter().any(|label| label.contains('*') && !label.is_ascii()) {
            return refuse("has a `*` in a label that is not ASCII", "list each domain separately");
        }
        // With a letter in place of each `*`, the text must be a valid name. This also normalizes the other labels.
        let name = match normalize(&base.replace('*', "z")) {
            Ok(name) => name,
            Err(_) if labels.contains(&"") => {
                return refuse("is not a domain name", "remove the extra dot; a label cannot be empty");
            }
            Err(invalid) => return refuse("is not a domain name", &invalid.help),
        };
        if name.split('.').count() != labels.len() {
            return refuse("is not a domain name", "separate its labels with the ASCII dot, `.`");
        }
        let normalized = labels.iter().zip(name.split('.')).map(|(written, plain)| match written.contains('*') {
            true => written.to_ascii_lowercase(),
            false => plain.to_owned(),
        });
        Ok(Self(normalized.collect::<Vec<_>>().join(".")))
    }
}

/// Returns whether one label of a pattern matches `label`.
pub(super) fn label_matches(pattern: &str, label: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == label };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = label.strip_prefix(head).and_then(|label| label.strip_suffix(tail));
    between.is_some_and(|between| {
        middle.split('*').try_fold(between, |left, piece| left.split_once(piece).map(|(_, after)| after)).is_some()
    })
}
