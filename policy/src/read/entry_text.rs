//! Splits the text of an allowlist: a line into words, and an entry into its host and its path.

use std::net::IpAddr;

use crate::addresses::{PortRange, UrlParts, split_port};

/// Returns the words of a line, without its comment, and without the bullet and the quotes that a pasted list may have.
pub fn words(line: &str) -> impl Iterator<Item = &str> {
    // Joining two files that each start with a byte-order mark leaves one in the middle.
    let blank = |c: char| c.is_whitespace() || c == '\u{feff}';
    let content = line.split('#').next().unwrap_or(line).trim_matches(blank);
    let content = if content.starts_with(';') { "" } else { content.strip_prefix("- ").unwrap_or(content) };
    let words = content.split(move |c| blank(c) || c == ',').filter(|word| !word.is_empty());
    // A `;` may start a comment, as in `198.51.100.0/24 ; why`. But if a domain follows, it may be a separator instead.
    let has_semicolon_comment = content.split_once(" ;").is_some_and(|(_, rest)| !rest.contains('.'));
    let words =
        words.take_while(move |word| !(word.starts_with("//") || (has_semicolon_comment && word.starts_with(';'))));
    words.map(|word| {
        ['"', '\''].into_iter().find_map(|quote| word.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(word)
    })
}

/// Returns the text after an entry's host and port. The `/` in a CIDR or in `53/udp` does not start a path.
pub(super) fn path_part(text: &str) -> &str {
    if let Some(url) = UrlParts::split(text) {
        // A fragment alone does not limit an entry to a path.
        return url.rest.trim_start_matches(|c| !matches!(c, '/' | '?' | '\\'));
    }
    let Some((host, path)) = text.find(['/', '?', '\\']).and_then(|at| text.split_at_checked(at)) else { return "" };
    let is_range = host.trim_start_matches('[').parse::<IpAddr>().is_ok() || !host.contains(char::is_alphabetic);
    let is_protocol = split_port(text).1.is_some_and(|port| port.parse::<PortRange>().is_ok());
    if is_range || is_protocol { "" } else { path }
}

pub(super) fn has_path(text: &str) -> bool {
    !["", "/", "/*"].contains(&path_part(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_exclude_comments_bullets_and_quotes() {
        for (line, expected) in [
            ("- \"a.test\", b.test # c.test", vec!["a.test", "b.test"]),
            ("198.51.100.0/24 ; why", vec!["198.51.100.0/24"]),
            ("https://a.test // why", vec!["https://a.test"]),
            ("; a.test", vec![]),
        ] {
            assert_eq!(words(line).collect::<Vec<_>>(), expected);
        }
    }

    #[test]
    fn prefix_length_and_protocol_are_not_paths() {
        for text in ["198.51.100.0/24", "2001:db8::/32", "a.test:53/udp", "https://a.test/", "a.test/*"] {
            assert!(!has_path(text), "{text}");
        }
        for text in ["a.test/x", "a.test:443/x", "https://a.test?x", "https://198.51.100.0/24"] {
            assert!(has_path(text), "{text}");
        }
    }
}
