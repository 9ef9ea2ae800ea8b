//! Detects block lists. If one were read as an allowlist, it would allow exactly what it was meant to block.

use std::net::IpAddr;
use std::sync::Arc;

use super::entry_text::words;
use crate::diagnostics::{Code, Diagnostic, Location, Source};

const BLOCK_WORDS: [&str; 7] =
    ["blocklist", "block list", "blacklist", "black list", "denylist", "deny list", "adblock"];

/// Returns whether this is an address that a hosts file maps a domain to in order to block it.
pub fn is_sink(address: &str) -> bool {
    address == "0" || address.parse().is_ok_and(|address: IpAddr| address.is_unspecified() || address.is_loopback())
}

/// Returns whether a line is in hosts format, like `0.0.0.0 a.com`.
pub(super) fn is_hosts_line(line: &str) -> bool {
    let mut found = words(line);
    let is_spaced = |address: &str| line.split_whitespace().next() == Some(address);
    found.next().is_some_and(|address| is_sink(address) && is_spaced(address))
        && found.next().is_some_and(|name| name.parse::<IpAddr>().is_err())
}

/// Returns the first line that is in hosts format.
pub fn first_line(source: &Arc<Source>) -> Option<Location> {
    source.text().lines().find(|line| is_hosts_line(line)).map(|line| source.locate_part(line.trim()))
}

pub(super) fn unsupported_error(line: &Location) -> Diagnostic {
    let error = Diagnostic::error(Code::Unsupported, "this is a block list in hosts format, not a list of targets");
    error.at(line, "").help("`egress-compile convert FILE` prints a policy that denies its domains")
}

/// Returns a warning if the file name or the opening comments of an allowlist describe it as a block list. `first` is
/// the location of its first entry.
pub fn doubt(first: &Location) -> Option<Diagnostic> {
    let file = first.source.name().rsplit(['/', '\\']).next().unwrap_or_default().to_lowercase();
    let opening = first.source.text().get(..first.span.start).unwrap_or_default().to_lowercase();
    let mut parts = file.split(|c: char| !c.is_alphabetic());
    let says_block = parts.any(|part| ["block", "blocked", "deny", "denied"].contains(&part))
        || BLOCK_WORDS.iter().any(|word| file.contains(word) || opening.contains(word));
    let says_allow = ["allow", "whitelist"].iter().any(|word| file.contains(word) || opening.contains(word));
    let warning =
        Diagnostic::warning(Code::BlockList, "this looks like a block list, but every entry in it will be allowed");
    let help = "to deny the entries instead, convert the file with `egress-compile convert --deny FILE`";
    (says_block && !says_allow).then(|| warning.at(first, "").help(help))
}
