//! Tells block lists from allowlists, since one read as the other opens just what it meant to close.

use std::net::IpAddr;
use std::sync::Arc;

use super::entry_text::words;
use crate::diagnostics::{Code, Diagnostic, Location, Source};

const BLOCK_WORDS: [&str; 7] =
    ["blocklist", "block list", "blacklist", "black list", "denylist", "deny list", "adblock"];

/// Whether a hosts file blocks the names that it gives this address.
pub fn is_sink(address: &str) -> bool {
    address == "0" || address.parse().is_ok_and(|it: IpAddr| it.is_unspecified() || it.is_loopback())
}

/// Whether a line is like `0.0.0.0 a.com`.
pub(super) fn is_line(line: &str) -> bool {
    let mut found = words(line);
    let is_spaced = |address: &str| line.split_whitespace().next() == Some(address);
    found.next().is_some_and(|address| is_sink(address) && is_spaced(address))
        && found.next().is_some_and(|name| name.parse::<IpAddr>().is_err())
}

/// The first line in hosts format.
pub fn first_line(source: &Arc<Source>) -> Option<Location> {
    source.text().lines().find(|line| is_line(line)).map(|line| source.locate_part(line.trim()))
}

pub(super) fn refusal(line: &Location) -> Diagnostic {
    let error = Diagnostic::error(Code::Unsupported, "this is a block list in hosts format, not a list of targets");
    error.at(line, "").help("`egress-compile convert FILE` prints a policy that denies its names")
}

/// A warning at the first entry of an allowlist whose file name or opening comments call it a block list.
pub fn doubt(first: &Location) -> Option<Diagnostic> {
    let file = first.source.name().rsplit(['/', '\\']).next().unwrap_or_default().to_lowercase();
    let opening = first.source.text().get(..first.span.start).unwrap_or_default().to_lowercase();
    let mut parts = file.split(|c: char| !c.is_alphabetic());
    let says_block = parts.any(|part| ["block", "blocked", "deny", "denied"].contains(&part))
        || BLOCK_WORDS.iter().any(|word| file.contains(word) || opening.contains(word));
    let says_allow = ["allow", "whitelist"].iter().any(|word| file.contains(word) || opening.contains(word));
    let warning =
        Diagnostic::warning(Code::BlockList, "this looks like a block list, and every entry of it is allowed");
    let help = "to deny them instead, make a policy of it with `egress-compile convert --deny FILE`";
    (says_block && !says_allow).then(|| warning.at(first, "").help(help))
}
