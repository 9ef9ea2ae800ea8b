//! Plain lists, and block lists in hosts format.

use std::net::IpAddr;
use std::sync::Arc;

use egress_policy::document::Node;
use egress_policy::read::entry::{self, Entry};
use egress_policy::read::{Fields, hosts, peek};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, DomainPattern, Location, PortSet, Source};

use super::Options;
use super::draft::{Draft, name, with_subdomains};

/// What a hosts file says of the machine itself.
const OWN_NAMES: [&str; 7] =
    ["localhost", "localhost.localdomain", "local", "broadcasthost", "localhost4", "localhost6", "0.0.0.0"];

pub fn text(source: &Arc<Source>, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let entries = entry::of_text(source, diagnostics);
    if let Some(doubt) = entries.first().filter(|_| !options.deny).and_then(|first| hosts::doubt(&first.rule.location))
    {
        diagnostics.push(doubt);
    }
    of_entries(entries, &source.locate(0..0), options, diagnostics)
}

pub fn strings(document: &Node, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let list = peek(document, "allowList").inspect(|_| {
        Fields::new(document, "a list to convert", &["allowList"], diagnostics);
    });
    of_entries(entry::of_list(list.unwrap_or(document), diagnostics), &document.location, options, diagnostics)
}

fn of_entries(entries: Vec<Entry>, start: &Location, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let mut draft = Draft::of_list(start, options.action());
    if entries.is_empty() && diagnostics.errors() == 0 {
        diagnostics.push(empty(start));
    }
    for Entry { mut rule, has_path, .. } in entries {
        let written = format!("`{}`", rule.location.text().trim_matches(['"', '\'']));
        if has_path && !options.deny {
            draft.leave_out(
                &rule.location,
                &written,
                "a rule for its host would allow every path, unless you give it `http`",
            );
            continue;
        }
        if options.deny && (has_path || (rule.pattern().is_some() && !rule.ports.is_all())) {
            draft.narrow(&rule.location, format!("the whole host of {written} is denied, not just a port or path"));
            rule.ports = PortSet::all();
        }
        if options.subdomains && rule.set().is_some() {
            let (what, why) = (format!("the subdomains of {written}"), "a set cannot cover them; list its names");
            draft.lacks_equal(options.action(), &rule.location, &what, why, diagnostics);
        }
        match rule.pattern().filter(|it| rule.set().is_none() && (it.wildcard || options.subdomains)) {
            Some(pattern) => {
                for target in with_subdomains(pattern) {
                    draft.add(options.action(), target, &rule.ports, &rule.location);
                }
            }
            None => draft.add(options.action(), rule.target, &rule.ports, &rule.location),
        }
    }
    draft
}

pub fn hosts(source: &Arc<Source>, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Draft {
    let mut draft = Draft::of_list(&source.locate(0..0), Action::Deny);
    for line in source.text().lines() {
        let mut words = entry::words(line).peekable();
        let is_address =
            |word: &&str| hosts::is_sink(word) || word.split('%').next().is_some_and(|it| it.parse::<IpAddr>().is_ok());
        let address = words.next_if(is_address);
        if let Some(alone) = address.filter(|address| words.peek().is_none() && !hosts::is_sink(address)) {
            let error = Diagnostic::error(Code::InvalidValue, format!("`{alone}` has no name after it"));
            diagnostics.push(
                error
                    .at(&source.locate_part(alone), "")
                    .help("move addresses to a list, and convert that with `--deny`"),
            );
        }
        for word in words.filter(|word| !is_own(word)) {
            let location = source.locate_part(word);
            let pattern = match word.parse::<DomainPattern>() {
                Ok(pattern) if address.is_some() || word.contains('.') => pattern,
                _ if address.is_some() => {
                    draft.remark("Entries that are not domain names are left out. Nothing can look them up.");
                    continue;
                }
                _ => {
                    let error = Diagnostic::error(Code::InvalidValue, "this line is not in hosts format");
                    diagnostics.push(error.at(&location, "").help("write `0.0.0.0 NAME`, or start a comment with `#`"));
                    break;
                }
            };
            if let Some(address) = address.filter(|address| !hosts::is_sink(address)) {
                draft.narrow(&location, format!("`{word}` is denied, since nothing here can point it at `{address}`"));
            }
            let targets = match options.subdomains || pattern.wildcard {
                true => with_subdomains(&pattern).to_vec(),
                false => vec![name(pattern)],
            };
            targets.into_iter().for_each(|target| draft.add(Action::Deny, target, &PortSet::all(), &location));
        }
    }
    if draft.rules.is_empty() && diagnostics.errors() == 0 {
        diagnostics.push(empty(&draft.location));
    }
    draft
}

fn is_own(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    OWN_NAMES.contains(&name.as_str()) || (name.starts_with("ip6-") && !name.contains('.'))
}

fn empty(start: &Location) -> Diagnostic {
    Diagnostic::error(Code::Empty, format!("{} lists nothing", start.source.name()))
        .help("check that it is the right file")
}
