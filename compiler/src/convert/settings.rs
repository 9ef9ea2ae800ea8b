//! Settings with lists of domains: sandbox-runtime's, and those of gh-aw's firewall. In both, a deny wins.

use egress_policy::document::Node;
use egress_policy::read::{Foreign, peek, value};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, Location, Port, PortSet, Target};

use super::draft::{Draft, InnerStar, widening, with_subdomains};
use crate::plan::gateway::{all_tcp, tcp_ports};

struct Listed<'a> {
    action: Action,
    text: &'a str,
    location: &'a Location,
}

/// The allowed entries, then the denied ones.
fn listed<'a>(document: &'a Node, keys: [&str; 2], diagnostics: &mut Diagnostics) -> Vec<Listed<'a>> {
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
            } else if restricts(&written) && !egress_policy::read::items(Some(list)).is_empty() {
                diagnostics.push(widening(&key.location, "this list limits traffic in a way that is not converted"));
            }
        }
    }
    listed.sort_by_key(|entry| entry.action);
    listed
}

/// Whether a key that is not read sounds as if it closed something that the lists of domains open.
fn restricts(key: &str) -> bool {
    let is_deny = ["deny", "denied", "block"].iter().any(|word| key.contains(word));
    key.contains("urls")
        || (is_deny && ["domain", "host", "address", "port", "cidr"].iter().any(|word| key.contains(word)))
}

/// Its proxies carry TCP to any port. A name is exact, and `*.` leaves out the name after it.
pub fn sandbox_runtime(document: &Node, diagnostics: &mut Diagnostics) -> Draft {
    let mut draft = Draft::new(&document.location, Action::Deny);
    for Listed { action, text, location } in listed(document, ["allowedDomains", "deniedDomains"], diagnostics) {
        let split = text.rsplit_once(':').filter(|(host, _)| !host.contains(':') || host.ends_with(']'));
        let (host, ports) = match split.map(|(host, port)| (host, port.parse::<u16>())) {
            Some((host, Ok(port @ 1..))) => (host, tcp_ports([port])),
            _ => (text, all_tcp()),
        };
        if action == Action::Deny && host == "*" {
            draft
                .rules
                .iter_mut()
                .filter(|rule| rule.action == Action::Allow)
                .for_each(|rule| rule.ports = rule.ports.subtract(&ports));
            continue;
        }
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let Some(target) = draft.host(action, host, InnerStar::MatchesNothing, location, diagnostics) else { continue };
        match action {
            Action::Allow => draft.add(action, target, &ports, location),
            Action::Deny => deny(&mut draft, target, &ports, &all_tcp(), location),
        }
    }
    draft
}

/// Its proxy carries HTTP and HTTPS. A name covers its subdomains, and a `*` crosses dots.
pub fn gh_aw(document: &Node, diagnostics: &mut Diagnostics) -> Draft {
    let (mut draft, web) = (Draft::new(&document.location, Action::Deny), tcp_ports([80, 443]));
    for Listed { action, text, location } in listed(document, ["allowDomains", "blockDomains"], diagnostics) {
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
                Action::Deny => deny(&mut draft, target, &ports, &web, location),
            }
        }
    }
    draft
}

/// A name deny takes no ports, so one for fewer than the tool `carries` is taken from the allows, which are all in.
fn deny(draft: &mut Draft, target: Target, ports: &PortSet, carries: &PortSet, location: &Location) {
    let Target::Name { pattern, .. } = &target else {
        return draft.add(
            Action::Deny,
            target,
            &if ports == carries { PortSet::all() } else { ports.clone() },
            location,
        );
    };
    let mut needs_deny = ports == carries;
    for rule in draft
        .rules
        .iter_mut()
        .filter(|rule| ports != carries && rule.action == Action::Allow && rule.ports.overlaps(ports))
    {
        match rule.pattern() {
            Some(allowed) if pattern.covers(&allowed.witness(), false) => rule.ports = rule.ports.subtract(ports),
            Some(allowed) => needs_deny |= allowed.covers(&pattern.witness(), false),
            None => {}
        }
    }
    if needs_deny && ports != carries {
        draft.narrow(location, format!("`{pattern}` is denied on every port, not just `{ports}`"));
    }
    if needs_deny {
        draft.add(Action::Deny, target, &PortSet::all(), location);
    }
}
