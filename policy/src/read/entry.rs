//! Reads the entries of an allowlist in the forms that people write: `.a.com`, `a.com:443`, `https://a.com` or `@pypi`.
//! A line may have several entries.

use std::net::IpAddr;
use std::sync::Arc;

use ip::parse_network;

use super::entry_text::{has_path, path_part};
use super::rule_limit::within_limit;
use super::value::located_error;
use super::{hosts, rule, value};
use crate::addresses::{PortRange, PortSet, UrlParts, ip, split_port};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid, Location, Source};
use crate::model::{Action, MAX_RULES, Rule, Target};
use crate::syntax::{Node, Value};

pub use super::entry_text::words;

/// One entry of an allowlist.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// A rule that allows the entry's whole host. A domain set is not expanded yet.
    pub rule: Rule,
    /// Whether the entry has a path, which `rule` leaves out.
    pub has_path: bool,
    /// The entry's path and query as they were written, unless its URL has a scheme that does not use HTTP.
    #[doc(hidden)]
    pub http_path: Option<String>,
}

/// Reads the entries of a text file. A file in hosts format is an error.
pub fn of_text(source: &Arc<Source>, diagnostics: &mut Diagnostics) -> Vec<Entry> {
    if let Some(line) = hosts::first_line(source) {
        diagnostics.push(hosts::unsupported_error(&line));
        return Vec::new();
    }
    let (mut entries, mut count) = (Vec::new(), 0);
    for line in source.text().lines() {
        let words = words(line).take(MAX_RULES + 1).map(|word| (word, source.locate_part(word)));
        let words: Vec<(&str, Location)> = words.collect();
        let Some((_, first)) = words.first() else { continue };
        // A line of prose gives one error and no rules, so it counts once, unless it alone exceeds the limit.
        count += if find_non_host_word(&words).is_some() && words.len() <= MAX_RULES { 1 } else { words.len() };
        if !within_limit(count, first, diagnostics) {
            break;
        }
        entries.extend(read_line(&words, diagnostics));
    }
    entries
}

/// Reads the entries of a JSON or YAML list of strings.
pub fn of_list(list: &Node, diagnostics: &mut Diagnostics) -> Vec<Entry> {
    let (items, start) = (value::list(list, diagnostics), list.first_line());
    if let Some(item) = items.iter().find(|item| item.as_str().is_some_and(hosts::is_hosts_line)) {
        diagnostics.push(hosts::unsupported_error(&item.location));
        return Vec::new();
    }
    let count = |item: &Node| item.as_str().unwrap_or_default().lines().flat_map(words).count().max(1);
    if !within_limit(items.iter().map(count).sum(), &start, diagnostics) {
        return Vec::new();
    }
    items.iter().flat_map(|item| of_item(item, diagnostics)).collect()
}

/// Reads the entries in one item of a JSON or YAML list.
pub(super) fn of_item(item: &Node, diagnostics: &mut Diagnostics) -> Vec<Entry> {
    if matches!(item.value, Value::Map(_)) {
        let error =
            Diagnostic::error(Code::WrongType, "this list may contain only targets, not maps").at(&item.location, "");
        diagnostics.push(error.help("write `\"host:port\"`, with no space, or put rules under the key `egress`"));
        return Vec::new();
    }
    let Some(text) = value::text(item, diagnostics) else { return Vec::new() };
    if text.lines().flat_map(words).next().is_none() {
        diagnostics.push(
            Diagnostic::error(Code::InvalidValue, "this entry is empty").at(&item.location, "").help("remove it"),
        );
    }
    let located = |line| words(line).map(|word| (word, item.location.clone())).collect::<Vec<_>>();
    text.lines().flat_map(|line| read_line(&located(line), diagnostics)).collect()
}

/// Finds a word that is probably not a host. On a line with several words, one without a dot is prose or another
/// column, as in `deny a.com`.
fn find_non_host_word<'a>(words: &'a [(&str, Location)]) -> Option<&'a (&'a str, Location)> {
    let is_stray = |word: &str| {
        let word = word.trim_end_matches(['.', ':']);
        !word.contains(['.', ':', '@']) && !word.eq_ignore_ascii_case("localhost") && !word.is_empty()
    };
    words.iter().find(|(word, _)| is_stray(word)).filter(|_| words.len() > 1)
}

/// Returns whether a word is a heading such as `[blocked]` or `deny:`, which may reverse the meaning of the lines after
/// it.
fn is_heading(word: &str) -> bool {
    let title = word.strip_suffix(':').or_else(|| word.strip_prefix('[')?.strip_suffix(']'));
    title.is_some_and(|title| !title.contains(['.', ':']))
}

fn read_line(words: &[(&str, Location)], diagnostics: &mut Diagnostics) -> Vec<Entry> {
    if let Some((word, location)) = words.first().filter(|(word, _)| is_heading(word)) {
        let error =
            Diagnostic::error(Code::InvalidValue, format!("`{word}` is a heading, but an allowlist has no sections"));
        let help = "every entry of a list gets the same action; keep only the entries that should, and \
            remove the heading";
        diagnostics.push(error.at(location, "").help(help));
        return Vec::new();
    }
    if let Some((word, location)) = find_non_host_word(words) {
        let help = match word.parse::<PortRange>() {
            Ok(_) => "join each port to its host, as in `a.com:80, a.com:443`",
            Err(_) => "start a comment with `#`; a host without a dot must be on a line of its own",
        };
        let error = Diagnostic::error(Code::InvalidValue, format!("`{word}` is not an entry"));
        diagnostics.push(error.at(location, "").help(help));
        return Vec::new();
    }
    words.iter().filter_map(|(word, location)| of_word(word, location, diagnostics)).collect()
}

/// Reads one entry.
pub fn of_word(word: &str, location: &Location, diagnostics: &mut Diagnostics) -> Option<Entry> {
    let (host, port) = diagnostics.take(host_and_port(word).map_err(located_error(location)))?;
    let target = rule::checked_target(target(host), location, diagnostics)?;
    let ports = port.map_or_else(PortSet::all, |port| PortSet::from_port_ranges([port]));
    let mut rule = Rule::new(Action::Allow, target, ports, location.clone());
    (rule.listed_ports, rule.is_entry) = (port.into_iter().collect(), true);
    let is_http = UrlParts::split(word).is_none_or(|url| matches!(url.default_port(), Some(80 | 443)));
    let http_path = (has_path(word) && is_http).then(|| path_part(word).to_owned());
    Some(Entry { rule, has_path: has_path(word), http_path })
}

fn host_and_port(word: &str) -> Result<(&str, Option<PortRange>), Invalid> {
    let without_path = word.strip_suffix(path_part(word)).unwrap_or(word);
    let Some(url) = UrlParts::split(without_path) else {
        let (host, port) = split_port(without_path);
        return Ok((host, port.filter(|port| *port != "*").map(str::parse).transpose()?));
    };
    let scheme = url.scheme.to_ascii_lowercase();
    if without_path.contains('@') && !scheme.ends_with("ssh") {
        return Err(Invalid::new("this URL contains a user name", "remove the user name and the `@`"));
    }
    let Some(port) = url.port_text() else {
        let help = format!("write `{}:PORT`", url.host_and_port);
        return Err(Invalid::new(format!("the scheme of `{word}` has no well-known port"), help));
    };
    let protocol = if ["udp", "sctp"].contains(&scheme.as_str()) { &scheme } else { "tcp" };
    Ok((url.host, Some(format!("{port}/{protocol}").parse()?)))
}

fn target(host: &str) -> Result<Target, Invalid> {
    if host.starts_with('@') {
        return Target::set(host);
    }
    if host.trim_matches(['*', '.']).is_empty() {
        return Err(Invalid::new(
            format!("`{host}` does not specify a host"),
            "list each domain, as in `*.example.com`",
        ));
    }
    if host.contains([':', '/']) || host.parse::<IpAddr>().is_ok() {
        return parse_network(host).map(|network| Target::Addresses { network: Some(network), except: Vec::new() });
    }
    if host.contains(';') {
        return Err(Invalid::new(format!("`{host}` is not a domain name"), "separate entries with commas or spaces"));
    }
    let pattern = if host.starts_with('.') { format!("*{host}").parse()? } else { host.parse()? };
    Ok(Target::Name { pattern, within: Vec::new() })
}
