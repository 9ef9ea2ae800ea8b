//! Converts plain lists, and block lists in hosts-file format.

use std::net::IpAddr;
use std::sync::Arc;

use egress_policy::document::Node;
use egress_policy::read::entry::{self, Entry};
use egress_policy::read::{Fields, MAX_RULES, hosts, peek};
use egress_policy::{
    Action, Code, Diagnostic, Diagnostics, DomainPattern, Location, PortSet, RequestMatch, Rule, Source,
};

use super::draft::{Draft, domain_target, with_subdomains};
use super::options::Options;
use super::requests;
use crate::compile::plan::ports::{all_tcp, tcp_ports};

/// The names by which a hosts file refers to the local machine. They are not blocked domains.
const LOCAL_NAMES: [&str; 7] =
    ["localhost", "localhost.localdomain", "local", "broadcasthost", "localhost4", "localhost6", "0.0.0.0"];

/// Converts a list with one entry per line.
pub fn text(source: &Arc<Source>, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let lines = source.text().lines().filter(|line| entry::words(line).next().is_some()).count();
    if lines > MAX_RULES && hosts::first_line(source).is_none() {
        let message = format!("{} has {lines} entries, and a plain list can have at most 100,000", source.name());
        let help = "shorten the list, for example by replacing the subdomains of one domain with `*.example.com`";
        diagnostics.push(Diagnostic::error(Code::Limit, message).help(help));
        return Draft::for_list(&source.locate(0..0), options.action());
    }
    let entries = entry::of_text(source, diagnostics);
    if let Some(doubt) = entries.first().filter(|_| !options.deny).and_then(|first| hosts::doubt(&first.rule.location))
    {
        diagnostics.push(doubt);
    }
    from_entries(entries, &source.locate(0..0), options, diagnostics)
}

/// Converts a JSON or YAML list of strings, which may be under the key `allowList`.
pub fn strings(document: &Node, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let list = peek(document, "allowList").inspect(|_| {
        Fields::new(document, "a list to convert", &["allowList"], diagnostics);
    });
    from_entries(entry::of_list(list.unwrap_or(document), diagnostics), &document.location, options, diagnostics)
}

fn from_entries(entries: Vec<Entry>, start: &Location, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let mut draft = Draft::for_list(start, options.action());
    if entries.is_empty() && diagnostics.errors() == 0 {
        diagnostics.push(empty(start));
    }
    for Entry { mut rule, has_path, http_path, .. } in entries {
        let written = format!("`{}`", rule.location.text().trim_matches(['"', '\'']));
        if has_path && !options.deny {
            match requests_of(&rule, http_path.as_deref()) {
                Ok(requests) => rule.http = vec![requests],
                Err(why) => {
                    draft.leave_out(&rule.location, &written, why);
                    continue;
                }
            }
            if rule.ports.is_all() {
                rule.ports = tcp_ports([80, 443]);
            }
        }
        if options.deny && (has_path || (rule.pattern().is_some() && !rule.ports.is_all())) {
            draft.warn_narrowed(
                &rule.location,
                format!("the whole host of {written} is denied, not just a port or path"),
            );
            rule.ports = PortSet::all();
        }
        if options.subdomains && rule.set().is_some() {
            let (what, why) = (
                format!("the subdomains of {written}"),
                "a domain set does not cover subdomains; list its domains instead",
            );
            draft.no_equivalent(options.action(), &rule.location, &what, why, diagnostics);
        }
        let targets =
            match rule.pattern().filter(|pattern| rule.set().is_none() && (pattern.wildcard || options.subdomains)) {
                Some(pattern) => with_subdomains(pattern).to_vec(),
                None => vec![rule.target],
            };
        for target in targets {
            match rule.http.as_slice() {
                [] => draft.add(options.action(), target, &rule.ports, &rule.location),
                http => draft.add_requests(Action::Allow, target, &rule.ports, http, &rule.location),
            }
        }
    }
    draft
}

/// Returns the requests that an entry with a path allows, or why no request rule can express it. A path without a
/// final `*` stands for itself and everything below it.
fn requests_of(rule: &Rule, path: Option<&str>) -> Result<RequestMatch, &'static str> {
    let is_tcp = rule.ports.is_all() || all_tcp().covers(&rule.ports);
    let path = path.filter(|_| is_tcp).ok_or("only the path of an HTTP request can be checked")?;
    if rule.pattern().is_none() || rule.set().is_some() {
        return Err("a path can be checked only for a domain");
    }
    let paths = match path {
        _ if path.ends_with('*') => vec![path.to_owned()],
        _ if path.ends_with('/') => vec![format!("{path}*")],
        _ => vec![path.to_owned(), format!("{path}/*")],
    };
    let paths = paths.iter().map(|path| path.parse().ok()).collect::<Option<_>>();
    let why = "a request rule cannot match a query, a `*` inside a path, or a path that servers interpret differently";
    Ok(requests::matching(Vec::new(), paths.ok_or(why)?))
}

/// Converts a hosts file. Every domain in it is denied.
pub fn hosts(source: &Arc<Source>, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let mut draft = Draft::for_list(&source.locate(0..0), Action::Deny);
    for line in source.text().lines() {
        let mut words = entry::words(line).peekable();
        let is_address =
            |word: &&str| hosts::is_sink(word) || word.split('%').next().is_some_and(|ip| ip.parse::<IpAddr>().is_ok());
        let address = words.next_if(is_address);
        if let Some(alone) = address.filter(|address| words.peek().is_none() && !hosts::is_sink(address)) {
            let error = Diagnostic::error(Code::InvalidValue, format!("`{alone}` is not followed by a domain name"));
            diagnostics.push(
                error
                    .at(&source.locate_part(alone), "")
                    .help("move IP addresses to a plain list, and convert that list with `--deny`"),
            );
        }
        for word in words.filter(|word| !is_local_name(word)) {
            let location = source.locate_part(word);
            let pattern = match word.parse::<DomainPattern>() {
                Ok(pattern) if address.is_some() || word.contains('.') => pattern,
                _ if address.is_some() => {
                    draft.remark(
                        "Entries that are not valid domain names are left out, because they cannot be looked up.",
                    );
                    continue;
                }
                _ => {
                    let error = Diagnostic::error(Code::InvalidValue, "this line is not in hosts format");
                    diagnostics.push(error.at(&location, "").help("write `0.0.0.0 NAME`, or start a comment with `#`"));
                    break;
                }
            };
            if let Some(address) = address.filter(|address| !hosts::is_sink(address)) {
                draft.warn_narrowed(
                    &location,
                    format!("`{word}` is denied, because a policy cannot make it resolve to `{address}`"),
                );
            }
            let targets = match options.subdomains || pattern.wildcard {
                true => with_subdomains(&pattern).to_vec(),
                false => vec![domain_target(pattern)],
            };
            targets.into_iter().for_each(|target| draft.add(Action::Deny, target, &PortSet::all(), &location));
        }
    }
    if draft.rules.is_empty() && diagnostics.errors() == 0 {
        diagnostics.push(empty(&draft.location));
    }
    draft
}

fn is_local_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    LOCAL_NAMES.contains(&name.as_str()) || (name.starts_with("ip6-") && !name.contains('.'))
}

pub fn empty(start: &Location) -> Diagnostic {
    Diagnostic::error(Code::Empty, format!("{} lists nothing", start.source.name()))
        .help("check that it is the right file")
}
