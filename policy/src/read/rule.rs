//! Reads rules and their targets.

use std::net::IpAddr;

use super::entry_text::has_path;
use super::fields::Fields;
use super::rule_limit::within_limit;
use super::value::located_error;
use super::{requests, value};
use crate::addresses::{PortSet, UrlParts, ip, parse_network, split_port, web_ports};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid, Location};
use crate::model::{Action, PodSelector, Rule, Target};
use crate::names::{DomainPattern, labels};
use crate::syntax::{Node, Value};

pub(super) const KEYS: [&str; 10] =
    ["action", "target", "depth", "ports", "http", "pods", "within", "except", "inspect", "description"];
pub(super) const POD_KEYS: [&str; 2] = ["namespace", "labels"];

/// Reads the text of a target. A CIDR keeps its host bits.
pub fn parse_target(text: &str) -> Result<Target, Invalid> {
    parse_with_advice(text, |host, port| {
        let ports = port.map(|port| format!(" and `ports: [{port}]`")).unwrap_or_default();
        format!("write `target: \"{host}\"`{ports}")
    })
}

/// `advise` says how the file at hand writes a host and its port.
fn parse_with_advice(text: &str, advise: fn(&str, Option<String>) -> String) -> Result<Target, Invalid> {
    let rewrite = |what: &str, host: &str, port: Option<String>| {
        let wider = if has_path(text) { "; that covers the whole host, not just this path" } else { "" };
        Err(Invalid::new(format!("`{text}` is {what}, not a target"), advise(host, port) + wider))
    };
    if let Some(url) = UrlParts::split(text) {
        return rewrite("a URL", url.host, url.port_text());
    }
    let before_slash = text.split('/').next().unwrap_or(text);
    match split_port(text) {
        (host, Some(port)) if port.starts_with(|c: char| c.is_ascii_digit()) => {
            rewrite("a host and port", host, Some(port.to_owned()))
        }
        (host, None) if host != text => rewrite("in brackets", host, None),
        _ if before_slash.parse::<IpAddr>().is_ok() || before_slash.contains(':') => {
            parse_network(text).map(|network| Target::Addresses { network: Some(network), except: Vec::new() })
        }
        _ if before_slash != text => match before_slash.parse::<DomainPattern>() {
            Ok(pattern) => rewrite("a name with a path", &pattern.to_string(), None),
            Err(_) => Err(ip::mistyped(text)),
        },
        _ => text.parse().map(|pattern| Target::Name { pattern, within: Vec::new() }),
    }
}

pub(super) fn target(text: &str, location: &Location, diagnostics: &mut Diagnostics) -> Option<Target> {
    reported(parse_target(text), location, diagnostics)
}

/// Reports a target's error, or clears its host bits.
pub(super) fn reported(
    parsed: Result<Target, Invalid>,
    location: &Location,
    diagnostics: &mut Diagnostics,
) -> Option<Target> {
    let mut target = diagnostics.take(parsed.map_err(located_error(location)))?;
    if let Target::Addresses { network: Some(network), .. } = &mut target {
        *network = value::masked(*network, location, diagnostics);
    }
    Some(target)
}

/// Reads a list of bare targets as rules with one action and one set of ports.
pub fn targets(node: &Node, action: Action, ports: &PortSet, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let items = value::list(node, diagnostics);
    if !within_limit(items.len().max(items.len() * ports.ranges().len() / 64), &node.first_line(), diagnostics) {
        return Vec::new();
    }
    let read = |item: &Node| {
        if matches!(item.value, Value::Map(_)) {
            let error = Diagnostic::error(Code::WrongType, "this list holds only targets").at(&item.location, "");
            return diagnostics.take(Err(error.help("put rules under the key `egress`")));
        }
        let target = reported(bare_target(value::text(item, diagnostics)?), &item.location, diagnostics)?;
        Some(Rule::new(action, target, ports.clone(), item.location.clone()))
    };
    items.iter().filter_map(read).collect()
}

/// A target in one of sandbox0's lists, where ports have a list of their own and a `*` inside a name matches nothing.
fn bare_target(text: &str) -> Result<Target, Invalid> {
    let advise = |host: &str, port: Option<String>| match port {
        Some(port) => format!("write `{host}` here, and {port} in the list of ports"),
        None => format!("write `{host}`"),
    };
    match parse_with_advice(text, advise)? {
        Target::Name { pattern, .. } if pattern.is_starred() => {
            Err(Invalid::new(format!("`{text}` has a `*` that is not the whole first label"), "list each name"))
        }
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
            let warning = Diagnostic::warning(Code::MissingAction, "this rule has no action, so it denies");
            diagnostics.push(warning.at(&node.location, "").help("add `action: allow` or `action: deny`"));
            Some(Action::Deny)
        }
    };
    let listed_ports = fields.get("ports").map(|ports| value::port_ranges(ports, diagnostics));
    let ports = listed_ports.clone().map_or_else(PortSet::all, PortSet::from_port_ranges);
    let description = fields.non_null("description").and_then(|text| value::text(text, diagnostics)).map(str::to_owned);
    let mut target = subject(node, &fields, diagnostics)?;
    narrow(&mut target, &fields, diagnostics);
    depth(&mut target, &fields, diagnostics);

    let mut refuse = |key: &str, message: &str, help: &str| refuse(&fields, key, message, help, diagnostics);
    match (action?, &target) {
        (Action::Deny, Target::Name { .. }) => {
            let help = "it blocks the lookup, which has no port; allow the name on the ports that it may use instead";
            if fields.get("http").is_none() {
                refuse("ports", "a name deny takes no ports", help);
            }
            refuse("within", "a name deny takes no `within`", "to block a range, deny the range itself");
        }
        (Action::Allow, Target::Addresses { network: None, .. }) => {
            if let Some(blank) = fields.get("target") {
                let warning =
                    Diagnostic::warning(Code::BlankValue, "an empty target allows these ports at every public address");
                diagnostics
                    .push(warning.at(&blank.location, "").help("name a target, or leave the key out if that is meant"));
            }
        }
        (Action::Deny, Target::Pods(_)) => {
            refuse(
                "pods",
                "pods cannot be denied",
                "NetworkPolicies only add up; choose a tier without them, or remove the rule",
            );
        }
        _ => {}
    }
    let listed_ports = listed_ports.unwrap_or_default();
    let inspect = inspect(&fields, action?, &target, diagnostics);
    let mut rule =
        Rule { description, listed_ports, inspect, ..Rule::new(action?, target, ports, node.location.clone()) };
    narrow_to_requests(&mut rule, &fields, diagnostics);
    Some(rule)
}

/// Reads a rule's `http`.
fn narrow_to_requests(rule: &mut Rule, fields: &Fields<'_>, diagnostics: &mut Diagnostics) {
    let Some(http) = fields.get("http") else { return };
    rule.http = requests::alternatives(http, rule.action, diagnostics);
    match fields.get("ports") {
        Some(ports) => requests::require_tcp(&rule.ports, ports, diagnostics),
        None => rule.ports = web_ports(),
    }
    if rule.pattern().is_none() {
        refuse(fields, "http", "`http` belongs to a name", "give the rule the host's name as its target", diagnostics);
    } else if !rule.inspect {
        refuse(
            fields,
            "inspect",
            "requests cannot be read without inspection",
            "remove `inspect`, or `http`",
            diagnostics,
        );
    }
}

/// Reads a rule's `inspect`, which can only take a name allow out of inspection.
fn inspect(fields: &Fields<'_>, action: Action, target: &Target, diagnostics: &mut Diagnostics) -> bool {
    let Some(inspect) = fields.get("inspect").and_then(|flag| value::boolean(flag, diagnostics)) else { return true };
    if action != Action::Allow || !matches!(target, Target::Name { .. }) {
        let help = "remove it; only what a name opens is ever inspected";
        refuse(fields, "inspect", "`inspect` belongs to a name allow", help, diagnostics);
    } else if inspect {
        let help = "write `inspect: true` at the top of the policy, and `inspect: false` on the rules to leave out";
        refuse(fields, "inspect", "a rule cannot turn inspection on", help, diagnostics);
    }
    inspect
}

/// Reads `depth` into the wildcard that it belongs to.
pub(super) fn depth(target: &mut Target, fields: &Fields<'_>, diagnostics: &mut Diagnostics) {
    let one = |text: &str| match text {
        "1" => Ok(()),
        _ => Err(Invalid::new(format!("`{text}` is not a depth"), "write `1`; for exactly two labels, with `*.*.`")),
    };
    if fields.get("depth").and_then(|depth| value::parsed(depth, diagnostics, one)).is_none() {
        return;
    }
    match target {
        Target::Name { pattern, .. } if pattern.wildcard => *pattern = pattern.at_depth_one(),
        _ => refuse(fields, "depth", "`depth` belongs to a target that starts with `*.`", "remove it", diagnostics),
    }
}

/// Reports `key`, if the rule has it.
fn refuse(fields: &Fields<'_>, key: &str, message: &str, help: &str, diagnostics: &mut Diagnostics) {
    if let Some(key) = fields.key(key) {
        diagnostics.push(Diagnostic::error(Code::InvalidRule, message).at(&key.location, "").help(help));
    }
}

fn subject(node: &Node, fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> Option<Target> {
    let written =
        fields.get("target").filter(|target| !matches!(&target.value, Value::Scalar { text, .. } if text.is_empty()));
    match (written, fields.get("pods")) {
        (Some(_), Some(_)) => {
            refuse(fields, "pods", "a rule has a `target` or `pods`, not both", "write two rules", diagnostics)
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

/// Reads `within` and `except` into the target that they belong to.
fn narrow(target: &mut Target, fields: &Fields<'_>, diagnostics: &mut Diagnostics) {
    match (&mut *target, fields.get("within")) {
        (Target::Name { within, .. }, Some(node)) => {
            *within = value::networks(node, diagnostics);
            if matches!(&node.value, Value::List(items) if items.is_empty()) {
                refuse(
                    fields,
                    "within",
                    "`within` is empty",
                    "list a range, or leave it out to mean public addresses",
                    diagnostics,
                );
            }
        }
        _ => {
            refuse(fields, "within", "`within` belongs to a name", "narrow an address rule with `except`", diagnostics)
        }
    }
    let (Target::Addresses { network, except }, Some(node)) = (target, fields.get("except")) else {
        let help = "to leave a name out, deny it in an earlier rule";
        return refuse(fields, "except", "`except` belongs to an address rule", help, diagnostics);
    };
    for item in value::list(node, diagnostics) {
        let Some(hole) = value::network(item, diagnostics) else { continue };
        // An `except` that misses its target is a typo, which would leave open what it meant to close.
        if let Some(network) = network.filter(|network| !network.contains(&hole) || *network == hole) {
            let message = format!("`{}` is not strictly inside `{}`", ip::show(&hole), ip::show(&network));
            let error = Diagnostic::error(Code::InvalidRule, message).at(&item.location, "");
            diagnostics.push(error.help("an `except` is a smaller range within the rule's target"));
        }
        except.push(hole);
    }
}
