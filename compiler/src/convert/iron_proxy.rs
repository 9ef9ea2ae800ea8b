//! Converts the allowlist of iron-proxy, from its whole configuration or from a file that has only the list.
//!
//! iron-proxy forwards HTTP and HTTPS. `*.example.com` also matches `example.com`, and any other `*` can span several
//! labels.

use egress_policy::document::{Node, Value};
use egress_policy::read::{Fields, hosts, items, peek, value};
use egress_policy::{
    Action, AddressSet, Diagnostics, Facts, Location, PathPattern, PortSet, Request, RequestMatch, Target,
};
use ipnet::IpNet;

use super::draft::{Draft, InnerWildcard, ip_target, with_subdomains, would_widen};
use super::peers::Peers;
use super::requests::{self, NEEDS_DOMAIN, UNSUPPORTED_PATH};
use super::values::{optional_list, optional_texts};
use crate::compile::plan::ports::tcp_ports;

/// The cloud metadata addresses that iron-proxy denies unless `upstream_deny_cidrs` is set.
const DEFAULT_DENIED: [&str; 2] = ["169.254.169.254/32", "fd00:ec2::254/128"];
/// The transforms that only add to the log.
const LOGGING_TRANSFORMS: [&str; 2] = ["annotate", "body_capture"];
/// The transforms that add a credential to requests.
const CREDENTIAL_TRANSFORMS: [&str; 6] =
    ["secrets", "oauth_token", "gcp_auth", "gcp_id_token", "aws_auth", "hmac_sign"];

/// Returns `None` for a configuration without an allowlist, which does not restrict egress.
pub fn draft(document: &Node, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let mut draft = Draft::new(&document.location, Action::Deny);
    let Some(transforms) = peek(document, "transforms") else {
        let first = items(peek(document, "domains")).first();
        first.and_then(|first| hosts::doubt(&first.location)).into_iter().for_each(|doubt| diagnostics.push(doubt));
        add_allowlist(document, &mut draft, diagnostics);
        deny_default_ranges(document, &mut draft);
        return Some(draft);
    };
    let (allowlists, others): (Vec<&Node>, Vec<&Node>) =
        value::list(transforms, diagnostics).iter().partition(|transform| name_of(transform) == "allowlist");
    if let Some(second) = allowlists.get(1) {
        let message = "a request must pass every allowlist, and only one can be converted";
        diagnostics.push(would_widen(&second.location, message));
    }
    if let Some(list) = peek(allowlists.first()?, "config").filter(|list| !list.is_null()) {
        add_allowlist(list, &mut draft, diagnostics);
    }
    others.into_iter().for_each(|transform| report_transform(transform, &mut draft));
    add_settings(document, &mut draft, diagnostics);
    Some(draft)
}

fn name_of(transform: &Node) -> &str {
    peek(transform, "name").and_then(Node::as_str).unwrap_or_default()
}

fn add_allowlist(node: &Node, draft: &mut Draft, diagnostics: &mut Diagnostics) -> Option<()> {
    let list = Fields::new(node, "iron-proxy's allowlist", &["domains", "cidrs", "rules", "warn"], diagnostics)?;
    if let Some(flag) = list.non_null("warn").filter(|flag| value::boolean(flag, diagnostics) == Some(true)) {
        let message = "the policy enforces the list, although the source only warns; add `audit: true` to only log";
        draft.warn_narrowed(&flag.location, message);
    }
    for domain in optional_list(&list, "domains", diagnostics) {
        add_host(domain, &RequestMatch::default(), draft, diagnostics);
    }
    for cidr in optional_list(&list, "cidrs", diagnostics) {
        add_range(cidr, draft, diagnostics);
    }
    for rule in optional_list(&list, "rules", diagnostics) {
        add_rule(rule, draft, diagnostics);
    }
    Some(())
}

fn add_rule(node: &Node, draft: &mut Draft, diagnostics: &mut Diagnostics) -> Option<()> {
    let rule = Fields::new(node, "a rule of the allowlist", &["host", "cidr", "methods", "paths"], diagnostics)?;
    let methods = match optional_list(&rule, "methods", diagnostics) {
        [only] if only.as_str() == Some("*") => Vec::new(),
        listed => listed
            .iter()
            .map(|method| value::parsed(method, diagnostics, Request::method_name))
            .collect::<Option<_>>()?,
    };
    let (globs, mut paths) = (optional_texts(&rule, "paths", diagnostics), Vec::new());
    for (glob, node) in &globs {
        match path_patterns(glob) {
            Some(patterns) => paths.extend(patterns),
            None => draft.leave_out(&node.location, &format!("the path `{glob}`"), UNSUPPORTED_PATH),
        }
    }
    if paths.is_empty() && !globs.is_empty() {
        return None;
    }
    let requests = requests::matching(methods, paths);
    match rule.non_null("cidr").filter(|_| rule.non_null("host").is_none()) {
        Some(cidr) if requests == RequestMatch::default() => add_range(cidr, draft, diagnostics),
        Some(cidr) => draft.leave_out(&cidr.location, "this range", NEEDS_DOMAIN),
        None => add_host(rule.required("host", "api.example.com", diagnostics)?, &requests, draft, diagnostics)?,
    }
    Some(())
}

/// Converts a path. `/a/*` matches `/a` and everything below it. Any other `*` stays within one segment.
fn path_patterns(glob: &str) -> Option<Vec<PathPattern>> {
    match glob.strip_suffix("/*") {
        Some("") => Some(vec![requests::path_prefix("/")?]),
        Some(folder) => Some(vec![requests::exact_path(folder)?, requests::path_prefix(&format!("{folder}/"))?]),
        None => Some(vec![requests::exact_path(glob)?]),
    }
}

fn add_host(node: &Node, requests: &RequestMatch, draft: &mut Draft, diagnostics: &mut Diagnostics) -> Option<()> {
    let text = value::text(node, diagnostics)?;
    // After a leading `*.`, the rest is compared as plain text.
    let inner_wildcard =
        if text.starts_with("*.") { InnerWildcard::MatchesNothing } else { InnerWildcard::CrossesDots };
    let targets = match draft.parse_host(Action::Allow, text, inner_wildcard, &node.location, diagnostics)? {
        Target::Name { pattern, .. } if pattern.wildcard => with_subdomains(&pattern).to_vec(),
        Target::Addresses { .. } if *requests != RequestMatch::default() => {
            draft.leave_out(&node.location, &format!("`{text}`"), NEEDS_DOMAIN);
            Vec::new()
        }
        target => vec![target],
    };
    for target in targets {
        draft.add_requests(
            Action::Allow,
            target,
            &tcp_ports([80, 443]),
            std::slice::from_ref(requests),
            &node.location,
        );
    }
    Some(())
}

fn add_range(cidr: &Node, draft: &mut Draft, diagnostics: &mut Diagnostics) {
    Peers { draft, action: Action::Allow, ports: tcp_ports([80, 443]) }.range(cidr, &[], diagnostics);
}

fn report_transform(transform: &Node, draft: &mut Draft) {
    let name = name_of(transform);
    let location = &peek(transform, "name").unwrap_or(transform).location;
    if CREDENTIAL_TRANSFORMS.contains(&name) {
        draft.remark("The secrets that iron-proxy adds to requests are not converted. Write them as `credentials`.");
        if requires_token(transform) {
            draft.warn_widened(location, "requests without the token that `require` asks for are not blocked");
        }
    } else if !LOGGING_TRANSFORMS.contains(&name) {
        draft
            .warn_widened(location, format!("the transform `{name}` no longer checks or changes the allowed requests"));
    }
}

fn requires_token(node: &Node) -> bool {
    match &node.value {
        Value::Map(entries) => {
            peek(node, "require").and_then(Node::as_str).is_some_and(|flag| flag.eq_ignore_ascii_case("true"))
                || entries.iter().any(|(_, value)| requires_token(value))
        }
        _ => items(Some(node)).iter().any(requires_token),
    }
}

/// Converts or reports the settings outside `transforms` that affect egress.
fn add_settings(document: &Node, draft: &mut Draft, diagnostics: &mut Diagnostics) {
    let is_set = |node: &&Node| !node.is_null() && node.as_str() != Some("");
    let setting = |section, key| peek(document, section).and_then(|section| peek(section, key)).filter(is_set);
    if let Some(listener) = setting("proxy", "tunnelListen") {
        draft
            .warn_narrowed(&listener.location, "only ports 80 and 443 are allowed, although a tunnel can reach others");
    }
    if let Some(first) = items(setting("dns", "passthrough")).first() {
        draft.leave_out(
            &first.location,
            "the domains under `passthrough`",
            "they bypass the proxy, so their ports are not known",
        );
    }
    for key in ["postgres", "mcpGateway"] {
        if let Some(section) = peek(document, key).filter(is_set) {
            draft.leave_out(
                &section.location,
                "the servers of this section",
                "iron-proxy connects to them for the workload",
            );
        }
    }
    if let Some(section) = peek(document, "mcp").filter(is_set) {
        draft.warn_widened(&section.location, "the MCP tools that an allowed server offers are not restricted");
    }
    let Some(list) = setting("proxy", "upstreamDenyCidrs") else { return deny_default_ranges(document, draft) };
    let nodes = value::list(list, diagnostics).iter();
    let denied = nodes.filter_map(|node| Some((value::network(node, diagnostics)?, &node.location)));
    deny_reachable(denied, draft);
}

fn deny_default_ranges(document: &Node, draft: &mut Draft) {
    deny_reachable(DEFAULT_DENIED.iter().filter_map(|text| Some((text.parse().ok()?, &document.location))), draft);
}

/// A range needs no deny rule if neither a domain nor an allowed range can reach it.
fn deny_reachable<'a>(ranges: impl Iterator<Item = (IpNet, &'a Location)>, draft: &mut Draft) {
    let allowed = draft.rules.iter().filter_map(|rule| match &rule.target {
        Target::Addresses { network, .. } => network.as_ref(),
        _ => None,
    });
    let reachable = Facts::default().public().union(&AddressSet::from_networks(allowed));
    for (network, location) in ranges.filter(|(network, _)| reachable.overlaps(&AddressSet::from_networks([network]))) {
        draft.add(Action::Deny, ip_target(network), &PortSet::all(), location);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_final_star_after_a_slash_is_a_prefix() {
        let converted = |glob| Some(path_patterns(glob)?.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "));
        assert_eq!(converted("/v1/*").as_deref(), Some("/v1 /v1/*"));
        assert_eq!(converted("/v1").as_deref(), Some("/v1"));
        assert_eq!(["/v1*", "/*/items/*", "/v1/**"].map(converted), [None, None, None]);
    }
}
