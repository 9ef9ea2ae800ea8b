//! Converts the domain lists in the settings of sandbox-runtime and of gh-aw's firewall. In both tools, a deny wins
//! over an allow.

use std::sync::Arc;

use egress_policy::address::parse_network;
use egress_policy::document::Node;
use egress_policy::read::{Foreign, hosts, items, peek, value};
use egress_policy::{
    Action, AddressSet, Code, Diagnostic, Diagnostics, Facts, Location, Port, PortSet, Source, Target, UrlParts,
};

use super::draft::{Draft, InnerWildcard, PortDeny, ip_target, with_subdomains, would_widen};
use super::list;
use super::peers::Peers;
use crate::compile::plan::ports::{all_tcp, tcp_ports};

const DENIED_RESOLVED_KEY: &str = "deniedResolvedAddresses";

struct ListEntry<'a> {
    action: Action,
    text: &'a str,
    location: &'a Location,
}

/// Returns the entries of the allowlist and the deny list, whose keys are `keys`. Any other key that looks like a
/// restriction is an error, except `handled_key`, which the caller reads itself.
fn list_entries<'a>(
    document: &'a Node,
    keys: [&str; 2],
    handled_key: Option<&str>,
    diagnostics: &mut Diagnostics,
) -> Vec<ListEntry<'a>> {
    let has_lists = |map: &&Node| keys.iter().any(|key| peek(map, key).is_some());
    let sections: Vec<&Node> = Foreign::settings(document).filter(has_lists).collect();
    if sections.is_empty() {
        let error = Diagnostic::error(Code::MissingKey, format!("these settings have no `{}`", keys.join("` or `")));
        diagnostics.push(error.at(&document.location, "").help("check `--from`"));
    }
    let mut list_entries = Vec::new();
    for section in sections.iter().copied().chain(peek(document, "security")) {
        for (key, list) in value::entries(section, diagnostics) {
            let written = key.as_str().unwrap_or_default().replace('_', "").to_ascii_lowercase();
            let known =
                keys.iter().zip([Action::Allow, Action::Deny]).find(|(key, _)| key.eq_ignore_ascii_case(&written));
            if let Some((_, action)) = known.filter(|_| !list.is_null()) {
                for item in value::list(list, diagnostics) {
                    list_entries.extend(value::text(item, diagnostics).map(|text| ListEntry {
                        action,
                        text,
                        location: &item.location,
                    }));
                }
            } else if looks_like_restriction(&written, list)
                && handled_key.is_none_or(|handled_key| key.as_str() != Some(handled_key))
            {
                diagnostics
                    .push(would_widen(&key.location, "this list restricts traffic in a way that cannot be converted"));
            }
        }
    }
    list_entries
}

/// Whether an unknown key looks as if it blocks something that the domain lists allow.
fn looks_like_restriction(key: &str, value: &Node) -> bool {
    let is_deny = ["deny", "denied", "block"].iter().any(|word| key.contains(word));
    let is_about_network = ["domain", "host", "address", "port", "cidr"].iter().any(|word| key.contains(word));
    let is_filled = !items(Some(value)).is_empty() || value.as_str().is_some_and(|text| text.contains('.'));
    is_filled && (key.contains("urls") || (is_deny && is_about_network))
}

/// Converts sandbox-runtime's settings. Its proxies forward TCP to any port. A plain domain matches exactly, and
/// `*.example.com` does not match `example.com`.
pub fn sandbox_runtime(document: &Node, diagnostics: &mut Diagnostics) -> Draft {
    let mut draft = Draft::new(&document.location, Action::Deny);
    let mut entries =
        list_entries(document, ["allowedDomains", "deniedDomains"], Some(DENIED_RESOLVED_KEY), diagnostics);
    entries.extend(fetch_rules(document, "deny"));
    for entry in entries {
        runtime_entry(&mut draft, &entry, diagnostics);
    }
    for ListEntry { text, location, .. } in fetch_rules(document, "allow") {
        draft.leave_out(
            location,
            &format!("the permission to fetch `{text}`"),
            "add it to `allowedDomains` if commands need it",
        );
    }
    for list in Foreign::settings(document)
        .filter_map(|section| peek(section, DENIED_RESOLVED_KEY))
        .filter(|list| !list.is_null())
    {
        for range in value::list(list, diagnostics) {
            deny_resolved(&mut draft, range, diagnostics);
        }
    }
    draft
}

/// Returns the `WebFetch(domain:a.com)` permissions under `key` in Claude Code's settings, which also apply to the
/// sandbox. Every entry has the action `Deny`, whichever list it came from.
fn fetch_rules<'a>(document: &'a Node, key: &str) -> impl Iterator<Item = ListEntry<'a>> {
    items(peek(document, "permissions").and_then(|lists| peek(lists, key))).iter().filter_map(|rule| {
        let text = rule.as_str()?.trim().strip_prefix("WebFetch(domain:")?.strip_suffix(')')?.trim();
        Some(ListEntry { action: Action::Deny, text, location: &rule.location })
    })
}

fn runtime_entry(
    draft: &mut Draft,
    &ListEntry { action, text, location }: &ListEntry<'_>,
    diagnostics: &mut Diagnostics,
) {
    let split = text.rsplit_once(':').filter(|(host, _)| !host.contains(':') || host.ends_with(']'));
    let (host, ports) = match split.map(|(host, port)| (host, port.parse::<u16>())) {
        Some((host, Ok(port @ 1..))) => (host, tcp_ports([port])),
        _ if action == Action::Allow => (text, all_tcp()),
        _ => (text, PortSet::all()),
    };
    let port_deny = |names| PortDeny { names, ports: ports.clone(), location: location.clone() };
    if action == Action::Deny && host == "*" {
        return draft.port_denies.push(port_deny(None));
    }
    let host = host.trim_start_matches('[').trim_end_matches(']');
    if let Some(network) =
        parse_network(host).ok().filter(|network| host.contains('/') && !network.addr().is_loopback())
    {
        return Peers { draft, action, ports }.network(network.trunc(), Vec::new(), location);
    }
    match draft.parse_host(action, host, InnerWildcard::MatchesNothing, location, diagnostics) {
        Some(Target::Name { pattern, .. }) if action == Action::Deny && !ports.is_all() => {
            draft.port_denies.push(port_deny(Some(pattern)));
        }
        Some(target) => draft.add(action, target, &ports, location),
        None => {}
    }
}

/// Converts an IP range that no allowed domain may resolve to. A private range needs no rule, because a domain rule
/// never allows private addresses by default.
fn deny_resolved(draft: &mut Draft, range: &Node, diagnostics: &mut Diagnostics) {
    let Some(network) = value::network(range, diagnostics) else { return };
    if !Facts::default().public().overlaps(&AddressSet::from_networks([&network])) {
        return;
    }
    let overlaps = |target: &Target| {
        matches!(target, Target::Addresses { network: Some(allowed), .. }
            if allowed.contains(&network) || network.contains(allowed))
    };
    if draft.rules.iter().any(|rule| rule.action == Action::Allow && overlaps(&rule.target)) {
        draft.warn_narrowed(
            &range.location,
            format!("`{network}` is also denied for direct connections, not only for domains that resolve to it"),
        );
    }
    draft.add(Action::Deny, ip_target(network), &PortSet::all(), &range.location);
}

/// Splits a URL that has only a scheme and a host. Any other URL is left whole, so that it is reported as invalid.
fn scheme_and_host(text: &str) -> Option<(&str, &str)> {
    let url =
        UrlParts::split(text).filter(|url| url.userinfo.is_none() && url.rest.bytes().all(|byte| byte == b'/'))?;
    Some((url.scheme, url.host_and_port))
}

/// Converts gh-aw's settings.
pub fn gh_aw(document: &Node, diagnostics: &mut Diagnostics) -> Draft {
    let entries = list_entries(document, ["allowDomains", "blockDomains"], None, diagnostics);
    gh_aw_entries(&entries, &document.location, diagnostics)
}

/// Converts gh-aw's text file of allowed domains. Line breaks and commas separate its entries, and `#` starts a
/// comment.
pub fn gh_aw_text(source: &Arc<Source>, diagnostics: &mut Diagnostics) -> Draft {
    let lines = source.text().lines().filter_map(|line| line.split('#').next());
    let words = lines.flat_map(|line| line.split(',')).map(str::trim).filter(|word| !word.is_empty());
    let words: Vec<(&str, Location)> = words.map(|word| (word, source.locate_part(word))).collect();
    let start = source.locate(0..0);
    match words.first() {
        None => diagnostics.push(list::empty(&start)),
        Some((_, first)) => hosts::doubt(first).into_iter().for_each(|doubt| diagnostics.push(doubt)),
    }
    // Settings with a syntax error are read as text too, and their blocked domains must not become allowed ones.
    if let Some((word, location)) =
        words.iter().find(|(word, _)| word.contains(char::is_whitespace) || word.ends_with(':'))
    {
        let error = Diagnostic::error(Code::InvalidValue, format!("`{word}` is not a domain")).at(location, "");
        diagnostics.push(error.help("separate domains with commas or line breaks, and start a comment with `#`"));
    }
    let entries = words.iter().map(|(text, location)| ListEntry { action: Action::Allow, text, location });
    gh_aw_entries(&entries.collect::<Vec<_>>(), &start, diagnostics)
}

/// gh-aw's proxy forwards HTTP and HTTPS. A domain also matches its subdomains, and a `*` can span several labels.
fn gh_aw_entries(entries: &[ListEntry<'_>], start: &Location, diagnostics: &mut Diagnostics) -> Draft {
    let (mut draft, web) = (Draft::new(start, Action::Deny), tcp_ports([80, 443]));
    for &ListEntry { action, text, location } in entries {
        let (host, ports) = match scheme_and_host(text) {
            Some(("http", host)) if action == Action::Allow => (host, PortSet::single(Port::tcp(80))),
            Some(("https", host)) if action == Action::Allow => (host, PortSet::single(Port::tcp(443))),
            Some(("http" | "https", host)) => {
                draft.warn_narrowed(location, format!("`{text}` is denied for both HTTP and HTTPS"));
                (host, web.clone())
            }
            _ => (text, web.clone()),
        };
        let host = host.trim_start_matches('.').trim_end_matches('/');
        let targets = match draft.parse_host(action, host, InnerWildcard::CrossesDots, location, diagnostics) {
            Some(Target::Name { pattern, .. }) if pattern.is_exact() => with_subdomains(&pattern).to_vec(),
            other => other.into_iter().collect(),
        };
        for target in targets {
            match action {
                Action::Allow => draft.add(action, target, &ports, location),
                Action::Deny => draft.add(action, target, &PortSet::all(), location),
            }
        }
    }
    draft
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_url_without_user_or_path_is_split() {
        assert_eq!(scheme_and_host("https://a.test/"), Some(("https", "a.test")));
        assert_eq!(["a.test", "https://a.test/path", "https://user@a.test"].map(scheme_and_host), [None; 3]);
    }
}
