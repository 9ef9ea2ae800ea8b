//! Reads a rule's `http`, and the methods and paths that credentials share with it.

use super::fields::Fields;
use super::value;
use crate::addresses::{PortSet, Protocol};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid};
use crate::model::Action;
use crate::requests::{Request, RequestMatch};
use crate::syntax::{Node, Value};

pub(super) const KEYS: [&str; 4] = ["methods", "paths", "notMethods", "notPaths"];

pub(super) fn alternatives(node: &Node, action: Action, diagnostics: &mut Diagnostics) -> Vec<RequestMatch> {
    let read = |item: &Node, diagnostics: &mut Diagnostics| {
        let fields = Fields::new(item, "an entry of `http`", &KEYS, diagnostics)?;
        for key in ["notMethods", "notPaths"].iter().filter_map(|key| fields.key(key)) {
            if action == Action::Allow {
                let error =
                    Diagnostic::error(Code::InvalidRule, "only a deny leaves requests out").at(&key.location, "");
                diagnostics.push(error.help("list what is allowed, or deny the rest in an earlier rule"));
            }
        }
        Some(conditions(&fields, diagnostics))
    };
    filled(node, diagnostics).iter().filter_map(|item| read(item, diagnostics)).collect()
}

pub(super) fn conditions(fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> RequestMatch {
    RequestMatch {
        methods: each(fields.get("methods"), diagnostics, Request::method_name),
        paths: each(fields.get("paths"), diagnostics, str::parse),
        not_methods: each(fields.get("notMethods"), diagnostics, Request::method_name),
        not_paths: each(fields.get("notPaths"), diagnostics, str::parse),
    }
}

pub(super) fn each<T>(
    list: Option<&Node>,
    diagnostics: &mut Diagnostics,
    parse: impl Fn(&str) -> Result<T, Invalid>,
) -> Vec<T> {
    let items = list.map(|list| filled(list, diagnostics)).unwrap_or_default();
    items.iter().filter_map(|item| value::parsed(item, diagnostics, &parse)).collect()
}

/// An empty list could mean nothing or anything.
pub(super) fn filled<'a>(node: &'a Node, diagnostics: &mut Diagnostics) -> &'a [Node] {
    if matches!(&node.value, Value::List(items) if items.is_empty()) {
        let error = Diagnostic::error(Code::InvalidValue, "this list is empty").at(&node.location, "");
        diagnostics.push(error.help("fill it in, or leave the key out"));
    }
    value::list(node, diagnostics)
}

/// Reports ports on which no request can be read. `node` is where they are listed.
pub(super) fn require_tcp(ports: &PortSet, node: &Node, diagnostics: &mut Diagnostics) {
    if ports.port_ranges().any(|range| range.protocol != Protocol::Tcp) {
        let error = Diagnostic::error(Code::InvalidRule, "requests are read only over TCP").at(&node.location, "");
        diagnostics.push(error.help("list TCP ports alone"));
    }
}
