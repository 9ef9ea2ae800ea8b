//! Settings with lists of domains: sandbox-runtime's, and those of gh-aw's firewall. In both, a deny wins.

use egress_policy::address::parse_network;
use egress_policy::document::Node;
use egress_policy::read::{Foreign, items, peek, value};
use egress_policy::{Action, AddressSet, Code, Diagnostic, Diagnostics, Facts, Location, Port, PortSet, Target};

use super::draft::{Draft, InnerStar, PortDeny, addresses, widening, with_subdomains};
use super::peers::Peers;
use crate::plan::gateway::{all_tcp, tcp_ports};

const RESOLVED: &str = "deniedResolvedAddresses";

struct Listed<'a> {
    action: Action,
    text: &'a str,
    location: &'a Location,
}

/// The entries under `keys`: the allowed list's, and the denied one's. The caller reads `other` itself.
fn listed<'a>(
    document: &'a Node,
    keys: [&str; 2],
    other: Option<&str>,
    diagnostics: &mut Diagnostics,
) -> Vec<Listed<'a>> {
    let has_lists = |map: &&Node| keys.iter().any(|key| peek(map, key).is_some());
    let holders: Vec<&Node> = Foreign::settings(document).filter(has_lists).collect();
    if holders.is_empty() {
        let error = Diagnostic::error(Code::MissingKey, format!("these settings have no `{}`", keys.join("` or `")));
        diagnostics.push(error.at(&document.location, "").help("check `--from`"));
    }
    let mut listed = Vec::new();
    for holder in holders.iter().copied().chain(peek(document, "security")) {
        for (key, list) in value::entries(holder, diagnostics) {
            let written = key.as_str().unwrap_or_default().replace('_', "").to_ascii_lowercase();
            let known =
                keys.iter().zip([Action::Allow, Action::Deny]).find(|(key, _)| key.eq_ignore_ascii_case(&written));
            if let Some((_, action)) = known.filter(|_| !list.is_null()) {
                for item in value::list(list, diagnostics) {
                    listed.extend(value::text(item, diagnostics).map(|text| Listed {
                        action,
                        text,
                        location: &item.location,
                    }));
                }
            } else if restricts(&written, list) && other.is_none_or(|other| key.as_str() != Some(other)) {
                diagnostics.push(widening(&key.location, "this list limits traffic in a way that is not converted"));
            }
        }
    }
    listed
}

/// Whether a key that is not read sounds as if it closed something that the lists of domains open.
fn restricts(key: &str, value: &Node) -> bool {
    let is_deny = ["deny", "denied", "block"].iter().any(|word| key.contains(word));
    let is_of_network = ["domain", "host", "address", "port", "cidr"].iter().any(|word| key.contains(word));
    let is_filled = !items(Some(value)).is_empty() || value.as_str().is_some_and(|text| text.contains('.'));
    is_filled && (key.contains("urls") || (is_deny && is_of_network))
}

/// Its proxies carry TCP to any port. A name is exact, and `*.` leaves out the name after it.
pub fn sandbox_runtime(document: &Node, diagnostics: &mut Diagnostics) -> Draft {
    let mut draft = Draft::new(&document.location, Action::Deny);
    let mut entries = listed(document, ["allowedDomains", "deniedDomains"], Some(RESOLVED), diagnostics);
    entries.extend(fetch_rules(document, "deny"));
    for entry in entries {
        runtime_entry(&mut draft, &entry, diagnostics);
    }
    for Listed { text, location, .. } in fetch_rules(document, "allow") {
        draft.leave_out(
            location,
            &format!("the permission to fetch `{text}`"),
            "add it to `allowedDomains` if commands need it",
        );
    }
    for list in Foreign::settings(document).filter_map(|holder| peek(holder, RESOLVED)).filter(|it| !it.is_null()) {
        for range in value::list(list, diagnostics) {
            deny_resolved(&mut draft, range, diagnostics);
        }
    }
    draft
}

/// In Claude Code's settings, the permission `WebFetch(domain:a.com)` also holds for the sandbox. All are given as denies.
fn fetch_rules<'a>(document: &'a Node, key: &str) -> impl Iterator<Item = Listed<'a>> {
    items(peek(document, "permissions").and_then(|lists| peek(lists, key))).iter().filter_map(|rule| {
        let text = rule.as_str()?.trim().strip_prefix("WebFetch(domain:")?.strip_suffix(')')?.trim();
        Some(Listed { action: Action::Deny, text, location: &rule.location })
    })
}

fn runtime_entry(draft: &mut Draft, &Listed { action, text, location }: &Listed<'_>, diagnostics: &mut Diagnostics) {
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
    if let Some(network) = parse_network(host).ok().filter(|it| host.contains('/') && !it.addr().is_loopback()) {
        return Peers { draft, action, ports }.network(network.trunc(), Vec::new(), location);
    }
    match draft.host(action, host, InnerStar::MatchesNothing, location, diagnostics) {
        Some(Target::Name { pattern, .. }) if action == Action::Deny && !ports.is_all() => {
            draft.port_denies.push(port_deny(Some(pattern)));
        }
        Some(target) => draft.add(action, target, &ports, location),
        None => {}
    }
}

/// A range that no name may point into. Here none points to a private address anyway.
fn deny_resolved(draft: &mut Draft, range: &Node, diagnostics: &mut Diagnostics) {
    let Some(network) = value::network(range, diagnostics) else { return };
    if !Facts::default().public().overlaps(&AddressSet::from_networks([&network])) {
        return;
    }
    let is_touched = |target: &Target| matches!(target, Target::Addresses { network: Some(it), .. } if it.contains(&network) || network.contains(it));
    if draft.rules.iter().any(|rule| rule.action == Action::Allow && is_touched(&rule.target)) {
        draft.narrow(&range.location, format!("`{network}` is denied by address too, not only to names"));
    }
    draft.add(Action::Deny, addresses(network), &PortSet::all(), &range.location);
}

/// Its proxy carries HTTP and HTTPS. A name covers its subdomains, and a `*` crosses dots.
pub fn gh_aw(document: &Node, diagnostics: &mut Diagnostics) -> Draft {
    let (mut draft, web) = (Draft::new(&document.location, Action::Deny), tcp_ports([80, 443]));
    for Listed { action, text, location } in listed(document, ["allowDomains", "blockDomains"], None, diagnostics) {
        let (host, ports) = match text.split_once("://") {
            Some(("http", host)) if action == Action::Allow => (host, PortSet::single(Port::tcp(80))),
            Some(("https", host)) if action == Action::Allow => (host, PortSet::single(Port::tcp(443))),
            Some(("http" | "https", host)) => {
                draft.narrow(location, format!("`{text}` is denied for both HTTP and HTTPS"));
                (host, web.clone())
            }
            _ => (text, web.clone()),
        };
        let host = host.trim_start_matches('.').trim_end_matches('/');
        let targets = match draft.host(action, host, InnerStar::CrossesDots, location, diagnostics) {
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
