//! Reads single values and lists. Each function reports its own errors.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;

use super::fields::{Fields, repeated_key_error};
use crate::addresses::{PortRange, PortSet, Protocol, ip, parse_port_number};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid, Located, Location};
use crate::names::{Labels, labels};
use crate::syntax::{Node, Value};

pub(super) const PORT_KEYS: [&str; 3] = ["port", "endPort", "protocol"];

fn wrong_type(node: &Node, expected: &str, help: &str) -> Diagnostic {
    let found = match node.value {
        Value::Null => "nothing",
        Value::Scalar { .. } => "a single value",
        Value::List(_) => "a list",
        Value::Map(_) => "a map",
    };
    let help = if node.is_null() { "give it a value" } else { help };
    Diagnostic::error(Code::WrongType, format!("expected {expected}, found {found}")).at(&node.location, "").help(help)
}

pub fn text<'a>(node: &'a Node, diagnostics: &mut Diagnostics) -> Option<&'a str> {
    let help = "write one value; put it in quotes if it contains `[`, `{` or `: `";
    diagnostics.take(node.as_str().ok_or_else(|| wrong_type(node, "a single value", help)))
}

pub(super) fn located_error(location: &Location) -> impl FnOnce(Invalid) -> Diagnostic {
    move |invalid| Diagnostic::invalid(Code::InvalidValue, invalid).at(location, "")
}

/// Parses a scalar with `parse`, and reports any error at the scalar's location.
pub fn parsed<T>(
    node: &Node,
    diagnostics: &mut Diagnostics,
    parse: impl FnOnce(&str) -> Result<T, Invalid>,
) -> Option<T> {
    let text = text(node, diagnostics)?;
    diagnostics.take(parse(text).map_err(located_error(&node.location)))
}

pub(super) fn located<T>(
    node: &Node,
    diagnostics: &mut Diagnostics,
    parse: impl FnOnce(&str) -> Result<T, Invalid>,
) -> Option<Located<T>> {
    parsed(node, diagnostics, parse).map(|value| Located { value, location: node.location.clone() })
}

/// Parses a tier's name, in any letter case.
pub fn tier_name(text: &str) -> Result<String, Invalid> {
    labels::dns_label(&text.trim().to_ascii_lowercase())
}

pub fn boolean(node: &Node, diagnostics: &mut Diagnostics) -> Option<bool> {
    let invalid = |text: &str| Invalid::new(format!("`{text}` is neither true nor false"), "write `true` or `false`");
    parsed(node, diagnostics, |text| text.to_ascii_lowercase().parse().map_err(|_| invalid(text)))
}

pub fn list<'a>(node: &'a Node, diagnostics: &mut Diagnostics) -> &'a [Node] {
    if let Value::List(items) = &node.value {
        return items;
    }
    let example = node.as_str().map_or_else(|| "[…]".to_owned(), |text| format!("[{text}]"));
    diagnostics.push(wrong_type(node, "a list", &format!("write it as a list: `{example}`")));
    &[]
}

/// Returns the entries of a map whose keys the user chooses, and reports repeated keys.
pub fn entries<'a>(node: &'a Node, diagnostics: &mut Diagnostics) -> Vec<&'a (Node, Node)> {
    let Value::Map(entries) = &node.value else {
        diagnostics.push(wrong_type(node, "a map", "write `{key: value}`"));
        return Vec::new();
    };
    let mut seen: HashMap<&str, &Node> = HashMap::new();
    for (key, _) in entries.iter() {
        if let Some(text) = key.as_str()
            && let Some(first) = seen.insert(text, key)
        {
            diagnostics.push(repeated_key_error(text, first, key));
        }
    }
    entries.iter().collect()
}

pub fn labels(node: &Node, diagnostics: &mut Diagnostics) -> Labels {
    let mut labels = Labels::new();
    for (key, value) in entries(node, diagnostics) {
        if matches!(key.as_str(), Some("matchLabels" | "matchExpressions")) && value.as_str().is_none() {
            let error = Diagnostic::error(Code::UnknownKey, "a selector in a policy is a plain map of labels")
                .at(&key.location, "");
            diagnostics.push(error.help("write the labels directly, as in `{app: agent}`"));
            continue;
        }
        labels.extend(parsed(key, diagnostics, labels::label_key).zip(parsed(value, diagnostics, labels::label_value)));
    }
    labels
}

/// Clears a CIDR's host bits, and warns if it had any.
pub(super) fn without_host_bits(network: IpNet, location: &Location, diagnostics: &mut Diagnostics) -> IpNet {
    let range = network.trunc();
    if range != network {
        let warning =
            Diagnostic::warning(Code::HostBits, format!("`{network}` means all of `{range}`")).at(location, "");
        diagnostics.push(warning.help(format!("write `{range}`, or `{}` for that one address", network.addr())));
    }
    range
}

pub fn network(node: &Node, diagnostics: &mut Diagnostics) -> Option<IpNet> {
    parsed(node, diagnostics, ip::parse_network).map(|network| without_host_bits(network, &node.location, diagnostics))
}

pub fn networks(node: &Node, diagnostics: &mut Diagnostics) -> Vec<IpNet> {
    list(node, diagnostics).iter().filter_map(|item| network(item, diagnostics)).collect()
}

pub fn address(node: &Node, diagnostics: &mut Diagnostics) -> Option<IpAddr> {
    parsed(node, diagnostics, |text| match ip::parse_network(text)? {
        network if ip::is_single(&network) => Ok(network.addr()),
        _ => Err(Invalid::new(format!("`{text}` is a range"), "write a single IP address")),
    })
}

pub fn ports(node: &Node, diagnostics: &mut Diagnostics) -> PortSet {
    PortSet::from_port_ranges(port_ranges(node, diagnostics))
}

pub(super) fn port_ranges(node: &Node, diagnostics: &mut Diagnostics) -> Vec<PortRange> {
    if matches!(&node.value, Value::List(items) if items.is_empty()) {
        let error = Diagnostic::error(Code::InvalidValue, "the list of ports is empty").at(&node.location, "");
        diagnostics.push(error.help("list a port, or leave `ports` out to mean every protocol and port"));
    }
    list(node, diagnostics).iter().filter_map(|item| port_range(item, diagnostics)).collect()
}

fn port_range(node: &Node, diagnostics: &mut Diagnostics) -> Option<PortRange> {
    if !matches!(node.value, Value::Map(_)) {
        return parsed(node, diagnostics, str::parse);
    }
    let fields = Fields::new(node, "a port", &PORT_KEYS, diagnostics)?;
    let first =
        fields.required("port", "443", diagnostics).and_then(|port| parsed(port, diagnostics, parse_port_number));
    let last = fields.non_null("endPort").map_or(first, |port| parsed(port, diagnostics, parse_port_number));
    let protocol =
        fields.non_null("protocol").map_or(Some(Protocol::Tcp), |name| parsed(name, diagnostics, str::parse));
    diagnostics.take(PortRange::new(protocol?, first?, last?).map_err(located_error(&node.location)))
}
