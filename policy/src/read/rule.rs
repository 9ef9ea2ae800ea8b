//! Reads rules and their targets.

use std::net::IpAddr;

use super::entry_text::has_path;
use super::fields::Fields;
use super::rule_limit::within_limit;
use super::value::located_error;
use super::{requests, value};
use crate::addresses::{PortSet, UrlParts, ip, parse_network, split_port, web_ports};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid, Location};
use crate::model::{Action, Expiry, PodSelector, Rule, Target};
use crate::names::{DomainPattern, labels};
use crate::syntax::{Node, Value};

pub(super) const KEYS: [&str; 12] = [
    "action",
    "target",
    "depth",
    "ports",
    "http",
    "pods",
    "within",
    "except",
    "inspect",
    "expires",
    "owner",
    "description",
];
pub(super) const POD_KEYS: [&str; 2] = ["namespace", "labels"];

/// Parses the text of a target. A CIDR keeps its host bits.
pub fn parse_target(text: &str) -> Result<Target, Invalid> {
    parse_with_advice(text, |host, port| {
        let ports = port.map(|port| format!(" and `ports: [{port}]`")).unwrap_or_default();
        format!("write `target: \"{host}\"`{ports}")
    })
}

/// Parses a target. For the error's help text, `advise` says how the file's format writes a host and its port.
fn parse_with_advice(text: &str, advise: fn(&str, Option<String>) -> String) -> Result<Target, Invalid> {
    let not_a_target = |what: &str, host: &str, port: Option<String>| {
        let path_note = if has_path(text) { "; note that this covers the whole host, not only this path" } else { "" };
        Err(Invalid::new(format!("`{text}` is {what}, not a target"), advise(host, port) + path_note))
    };
    if let Some(url) = UrlParts::split(text) {
        return not_a_target("a URL", url.host, url.port_text());
    }
    let before_slash = text.split('/').next().unwrap_or(text);
    match split_port(text) {
        (host, Some(port)) if port.starts_with(|c: char| c.is_ascii_digit()) => {
            not_a_target("a host and port", host, Some(port.to_owned()))
        }
        (host, None) if host != text => not_a_target("in brackets", host, None),
        _ if before_slash.parse::<IpAddr>().is_ok() || before_slash.contains(':') => {
            parse_network(text).map(|network| Target::Addresses { network: Some(network), except: Vec::new() })
        }
        _ if before_slash != text => match before_slash.parse::<DomainPattern>() {
            Ok(pattern) => not_a_target("a domain with a path", &pattern.to_string(), None),
            Err(_) => Err(ip::invalid_address(text)),
        },
        _ => text.parse().map(|pattern| Target::Name { pattern, within: Vec::new() }),
    }
}

pub(super) fn target(text: &str, location: &Location, diagnostics: &mut Diagnostics) -> Option<Target> {
    checked_target(parse_target(text), location, diagnostics)
}

/// Reports the error of a parsed target. If it is a CIDR with host bits, this clears them and warns.
pub(super) fn checked_target(
    parsed: Result<Target, Invalid>,
    location: &Location,
    diagnostics: &mut Diagnostics,
) -> Option<Target> {
    let mut target = diagnostics.take(parsed.map_err(located_error(location)))?;
    if let Target::Addresses { network: Some(network), .. } = &mut target {
        *network = value::without_host_bits(*network, location, diagnostics);
    }
    Some(target)
}

/// Reads a list of targets as rules that all have the same action and ports.
pub fn targets(node: &Node, action: Action, ports: &PortSet, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let items = value::list(node, diagnostics);
    // Each rule gets its own copy of the ports. To bound the memory, every 64 copied port ranges count as one rule.
    if !within_limit(items.len().max(items.len() * ports.ranges().len() / 64), &node.first_line(), diagnostics) {
        return Vec::new();
    }
    let read = |item: &Node| {
        if matches!(item.value, Value::Map(_)) {
            let error = Diagnostic::error(Code::WrongType, "this list may contain only targets, not maps")
                .at(&item.location, "");
            return diagnostics.take(Err(error.help("put rules under the key `egress`")));
        }
        let target = checked_target(sandbox0_target(value::text(item, diagnostics)?), &item.location, diagnostics)?;
        Some(Rule::new(action, target, ports.clone(), item.location.clone()))
    };
    items.iter().filter_map(read).collect()
}

/// Parses a target in a sandbox0 list. That format has a separate list for ports, and a `*` inside a label matches
/// nothing there.
fn sandbox0_target(text: &str) -> Result<Target, Invalid> {
    let advise = |host: &str, port: Option<String>| match port {
        Some(port) => format!("write `{host}` here, and {port} in the list of ports"),
        None => format!("write `{host}`"),
    };
    match parse_with_advice(text, advise)? {
        Target::Name { pattern, .. } if pattern.is_starred() => Err(Invalid::new(
            format!("`{text}` has a `*` that is not the whole first label"),
            "list each domain separately",
        )),
        target => Ok(target),
    }
}

/// Reads a list of rules, leaving out those with errors.
pub fn rules(node: &Node, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let items = value::list(node, diagnostics);
    if !within_limit(items.len(), &node.first_line(), diagnostics) {
        return Vec::new();
    }
    items.iter().filter_map(|item| diagnostics.unless_errors(|diagnostics| rule(item, diagnostics))).collect()
}

fn rule(node: &Node, diagnostics: &mut Diagnostics) -> Option<Rule> {
    if let Some(text) = node.as_str() {
        let error = Diagnostic::error(Code::WrongType, "a rule must be a map").at(&node.location, "");
        return diagnostics.take(Err(error.help(format!("write `{{action: allow, target: \"{text}\"}}`"))));
    }
    let fields = Fields::new(node, "a rule", &KEYS, diagnostics)?;
    let action = match fields.get("action").filter(|action| !action.is_null() && action.as_str() != Some("")) {
        Some(action) => value::parsed(action, diagnostics, str::parse),
        None if fields.has_unknown => None,
        None => {
            let warning =
                Diagnostic::warning(Code::MissingAction, "this rule has no action, so it is treated as `deny`");
            diagnostics.push(warning.at(&node.location, "").help("add `action: allow` or `action: deny`"));
            Some(Action::Deny)
        }
    };
    let listed_ports = fields.get("ports").map(|ports| value::port_ranges(ports, diagnostics));
    let ports = listed_ports.clone().map_or_else(PortSet::all, PortSet::from_port_ranges);
    let [owner, description] = ["owner", "description"]
        .map(|key| fields.non_null(key).and_then(|text| value::text(text, diagnostics)).map(str::to_owned));
    let mut target = target_or_pods(node, &fields, diagnostics)?;
    within_and_except(&mut target, &fields, diagnostics);
    depth(&mut target, &fields, diagnostics);

    let mut reject_key = |key: &str, message: &str, help: &str| reject_key(&fields, key, message, help, diagnostics);
    match (action?, &target) {
        (Action::Deny, Target::Name { .. }) => {
            let help = "a domain is denied by blocking its DNS lookup, which has no port; instead, allow the \
                domain only on the ports that it may use";
            if fields.get("http").is_none() {
                reject_key("ports", "a deny rule for a domain cannot have `ports`", help);
            }
            reject_key(
                "within",
                "a deny rule for a domain cannot have `within`",
                "to block an IP range, write a deny rule for that range",
            );
        }
        (Action::Allow, Target::Addresses { network: None, .. }) => {
            if let Some(blank) = fields.get("target") {
                let warning = Diagnostic::warning(
                    Code::BlankValue,
                    "an empty target allows these ports on every public IP address",
                );
                diagnostics.push(
                    warning
                        .at(&blank.location, "")
                        .help("give a target, or leave the key out if that is what you mean"),
                );
            }
        }
        (Action::Deny, Target::Pods(_)) => {
            reject_key(
                "pods",
                "pods cannot be denied",
                "NetworkPolicies can only allow traffic; remove the rule, and choose a tier that does not \
                    allow these pods",
            );
        }
        _ => {}
    }
    let listed_ports = listed_ports.unwrap_or_default();
    let inspect = inspect(&fields, action?, &target, diagnostics);
    let expires = expires(&fields, action?, &target, diagnostics);
    let plain = Rule::new(action?, target, ports, node.location.clone());
    let mut rule = Rule { description, owner, listed_ports, inspect, expires, ..plain };
    http_conditions(&mut rule, &fields, diagnostics);
    Some(rule)
}

/// Reads a rule's `http`.
fn http_conditions(rule: &mut Rule, fields: &Fields<'_>, diagnostics: &mut Diagnostics) {
    let Some(http) = fields.get("http") else { return };
    rule.http = requests::alternatives(http, rule.action, diagnostics);
    match fields.get("ports") {
        Some(ports) => requests::require_tcp(&rule.ports, ports, diagnostics),
        None => rule.ports = web_ports(),
    }
    if rule.pattern().is_none() {
        reject_key(
            fields,
            "http",
            "`http` is valid only in a domain rule",
            "use the server's domain name as the rule's target",
            diagnostics,
        );
    } else if !rule.inspect {
        reject_key(
            fields,
            "inspect",
            "`http` cannot be combined with `inspect: false`",
            "request rules need inspection, so remove one of the two keys",
            diagnostics,
        );
    }
}

/// Reads a rule's `inspect`. Its only use is to exempt a domain allow rule from inspection.
fn inspect(fields: &Fields<'_>, action: Action, target: &Target, diagnostics: &mut Diagnostics) -> bool {
    let Some(inspect) = fields.get("inspect").and_then(|flag| value::boolean(flag, diagnostics)) else { return true };
    if action != Action::Allow || !matches!(target, Target::Name { .. }) {
        let help = "remove it; only traffic that a domain rule allows is inspected";
        reject_key(fields, "inspect", "`inspect` is valid only in an allow rule for a domain", help, diagnostics);
    } else if inspect {
        let help = "write `inspect: true` at the top of the policy, and `inspect: false` on the rules to exempt";
        reject_key(fields, "inspect", "a rule cannot turn inspection on", help, diagnostics);
    }
    inspect
}

/// Reads a rule's `expires`. A blank value is an error, because ignoring it would make the rule permanent.
fn expires(fields: &Fields<'_>, action: Action, target: &Target, diagnostics: &mut Diagnostics) -> Option<Expiry> {
    let expires = value::parsed(fields.get("expires")?, diagnostics, str::parse);
    if action == Action::Deny {
        let help = "remove `expires`; when a deny rule ended, it would allow traffic without anyone reviewing it";
        reject_key(fields, "expires", "a deny rule cannot expire", help, diagnostics);
    } else if matches!(target, Target::Pods(_)) {
        let help = "remove `expires`; only a NetworkPolicy enforces pod rules, and it has no clock";
        reject_key(fields, "expires", "a pod rule cannot expire", help, diagnostics);
    }
    expires
}

/// Reads `depth`, and applies it to the target's leading wildcard.
pub(super) fn depth(target: &mut Target, fields: &Fields<'_>, diagnostics: &mut Diagnostics) {
    let parse_depth = |text: &str| match text {
        "1" => Ok(()),
        _ => Err(Invalid::new(
            format!("`{text}` is not a valid depth"),
            "write `1`; to match exactly two labels, also start the target with `*.*.`",
        )),
    };
    if fields.get("depth").and_then(|depth| value::parsed(depth, diagnostics, parse_depth)).is_none() {
        return;
    }
    match target {
        Target::Name { pattern, .. } if pattern.wildcard => *pattern = pattern.at_depth_one(),
        _ => reject_key(
            fields,
            "depth",
            "`depth` is valid only for a target that starts with `*.`",
            "remove it",
            diagnostics,
        ),
    }
}

/// Reports an error at `key`, if the rule has that key.
fn reject_key(fields: &Fields<'_>, key: &str, message: &str, help: &str, diagnostics: &mut Diagnostics) {
    if let Some(key) = fields.key(key) {
        diagnostics.push(Diagnostic::error(Code::InvalidRule, message).at(&key.location, "").help(help));
    }
}

fn target_or_pods(node: &Node, fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> Option<Target> {
    let written =
        fields.get("target").filter(|target| !matches!(&target.value, Value::Scalar { text, .. } if text.is_empty()));
    match (written, fields.get("pods")) {
        (Some(_), Some(_)) => {
            reject_key(fields, "pods", "a rule cannot have both `target` and `pods`", "write two rules", diagnostics)
        }
        (Some(text), None) if text.as_str().is_some_and(|text| text.starts_with('@')) => {
            return value::parsed(text, diagnostics, Target::set);
        }
        (Some(text), None) => return target(value::text(text, diagnostics)?, &text.location, diagnostics),
        (None, Some(pods)) => {
            let pods = Fields::new(pods, "`pods`", &POD_KEYS, diagnostics)?;
            return Some(Target::Pods(PodSelector {
                namespace: pods.get("namespace").and_then(|name| value::parsed(name, diagnostics, labels::dns_label)),
                labels: pods.get("labels").map(|labels| value::labels(labels, diagnostics)).unwrap_or_default(),
            }));
        }
        (None, None) if fields.get("ports").is_some() => {
            return Some(Target::Addresses { network: None, except: Vec::new() });
        }
        (None, None) if fields.has_unknown => {}
        (None, None) => {
            let error = Diagnostic::error(Code::MissingKey, "this rule matches nothing").at(&node.location, "");
            diagnostics.push(error.help("add a `target`, `pods` or `ports`"));
        }
    }
    None
}

/// Reads `within` and `except`, and stores them in the target.
fn within_and_except(target: &mut Target, fields: &Fields<'_>, diagnostics: &mut Diagnostics) {
    match (&mut *target, fields.get("within")) {
        (Target::Name { within, .. }, Some(node)) => {
            *within = value::networks(node, diagnostics);
            if matches!(&node.value, Value::List(items) if items.is_empty()) {
                reject_key(
                    fields,
                    "within",
                    "`within` is empty",
                    "list an IP range, or leave `within` out to allow any public IP address",
                    diagnostics,
                );
            }
        }
        _ => reject_key(
            fields,
            "within",
            "`within` is valid only in a domain rule",
            "to narrow an IP rule, use `except`",
            diagnostics,
        ),
    }
    let (Target::Addresses { network, except }, Some(node)) = (target, fields.get("except")) else {
        let help = "to exclude a domain, deny it in an earlier rule";
        return reject_key(fields, "except", "`except` is valid only in an IP rule", help, diagnostics);
    };
    for item in value::list(node, diagnostics) {
        let Some(excluded) = value::network(item, diagnostics) else { continue };
        // An `except` outside its target is a typo, which would leave the intended range allowed.
        if let Some(network) = network.filter(|network| !network.contains(&excluded) || *network == excluded) {
            let message = format!("`{}` is not strictly inside `{}`", ip::show(&excluded), ip::show(&network));
            let error = Diagnostic::error(Code::InvalidRule, message).at(&item.location, "");
            diagnostics.push(error.help("each entry of `except` must be a smaller range inside the rule's target"));
        }
        except.push(excluded);
    }
}
