//! Splits the text of an allowlist: a line into words, and an entry into its host and its path.

use std::net::IpAddr;

use crate::addresses::{PortRange, UrlParts, split_port};

/// The words of a line, without its comment, and without the bullet and quotes that come with a pasted list.
pub fn words(line: &str) -> impl Iterator<Item = &str> {
    // Joining two files that each start with a byte-order mark leaves one in the middle.
    let blank = |c: char| c.is_whitespace() || c == '\u{feff}';
    let content = line.split('#').next().unwrap_or(line).trim_matches(blank);
    let content = if content.starts_with(';') { "" } else { content.strip_prefix("- ").unwrap_or(content) };
    let words = content.split(move |c| blank(c) || c == ',').filter(|word| !word.is_empty());
    // A `;` may start a comment, as in `198.51.100.0/24 ; why`, but one before a name may just as well part entries.
    let is_remark = content.split_once(" ;").is_some_and(|(_, rest)| !rest.contains('.'));
    let words = words.take_while(move |word| !(word.starts_with("//") || (is_remark && word.starts_with(';'))));
    words.map(|word| ['"', '\''].into_iter().find_map(|it| word.strip_prefix(it)?.strip_suffix(it)).unwrap_or(word))
}

/// What follows a host and its port. The `/` of a CIDR or of `53/udp` starts no path.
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
