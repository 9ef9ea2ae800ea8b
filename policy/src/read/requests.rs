//! Reads a rule's `http` key. Credentials use the same readers for their methods and paths.

use super::fields::Fields;
use super::value;
use crate::addresses::{PortSet, Protocol};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid};
use crate::model::Action;
use crate::requests::{Request, RequestMatch};
use crate::syntax::{Node, Value};

pub(super) const KEYS: [&str; 4] = ["methods", "paths", "notMethods", "notPaths"];

/// Reads the entries of `http`, of which a request must match one.
pub(super) fn alternatives(node: &Node, action: Action, diagnostics: &mut Diagnostics) -> Vec<RequestMatch> {
    let read = |item: &Node, diagnostics: &mut Diagnostics| {
        let fields = Fields::new(item, "an entry of `http`", &KEYS, diagnostics)?;
        for key in ["notMethods", "notPaths"].iter().filter_map(|key| fields.key(key)) {
            if action == Action::Allow {
                let error =
                    Diagnostic::error(Code::InvalidRule, "only a deny rule can have `notMethods` or `notPaths`")
                        .at(&key.location, "");
                diagnostics.push(error.help("list what is allowed, or deny the rest in an earlier rule"));
            }
        }
        Some(conditions(&fields, diagnostics))
    };
    non_empty_list(node, diagnostics).iter().filter_map(|item| read(item, diagnostics)).collect()
}

pub(super) fn conditions(fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> RequestMatch {
    RequestMatch {
        methods: parse_each(fields.get("methods"), diagnostics, Request::method_name),
        paths: parse_each(fields.get("paths"), diagnostics, str::parse),
        not_methods: parse_each(fields.get("notMethods"), diagnostics, Request::method_name),
        not_paths: parse_each(fields.get("notPaths"), diagnostics, str::parse),
    }
}

/// Parses each item of a list that may be absent, but not empty.
pub(super) fn parse_each<T>(
    list: Option<&Node>,
    diagnostics: &mut Diagnostics,
    parse: impl Fn(&str) -> Result<T, Invalid>,
) -> Vec<T> {
    let items = list.map(|list| non_empty_list(list, diagnostics)).unwrap_or_default();
    items.iter().filter_map(|item| value::parsed(item, diagnostics, &parse)).collect()
}

/// Returns a list's items. An empty list is an error, because it could mean either nothing or everything.
pub(super) fn non_empty_list<'a>(node: &'a Node, diagnostics: &mut Diagnostics) -> &'a [Node] {
    if matches!(&node.value, Value::List(items) if items.is_empty()) {
        let error = Diagnostic::error(Code::InvalidValue, "this list is empty").at(&node.location, "");
        diagnostics.push(error.help("add an item, or leave the key out"));
    }
    value::list(node, diagnostics)
}

/// Reports an error if any port is not TCP. `node` is the list of ports.
pub(super) fn require_tcp(ports: &PortSet, node: &Node, diagnostics: &mut Diagnostics) {
    if ports.port_ranges().any(|range| range.protocol != Protocol::Tcp) {
        let error = Diagnostic::error(Code::InvalidRule, "request rules and credentials apply only to TCP")
            .at(&node.location, "");
        diagnostics.push(error.help("list only TCP ports"));
    }
}
