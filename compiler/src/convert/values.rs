//! Reads the optional fields of another tool's file, where an absent, null or empty field means the same.

use egress_policy::document::Node;
use egress_policy::read::{Fields, value};
use egress_policy::{Diagnostics, Invalid, Port, PortSet, Protocol};

/// Returns the items of a list field. An absent or null field is an empty list.
pub fn optional_list<'a>(fields: &Fields<'a>, key: &str, diagnostics: &mut Diagnostics) -> &'a [Node] {
    fields.non_null(key).map(|list| value::list(list, diagnostics)).unwrap_or_default()
}

/// Returns the text of a field. An absent or null field is the empty string.
pub fn optional_text<'a>(fields: &Fields<'a>, key: &str, diagnostics: &mut Diagnostics) -> &'a str {
    fields.non_null(key).and_then(|text| value::text(text, diagnostics)).unwrap_or_default()
}

/// Returns the text and the node of each item of a list field.
pub fn optional_texts<'a>(fields: &Fields<'a>, key: &str, diagnostics: &mut Diagnostics) -> Vec<(&'a str, &'a Node)> {
    let items = optional_list(fields, key, diagnostics);
    items.iter().filter_map(|item| Some((value::text(item, diagnostics)?, item))).collect()
}

/// Returns the text of a field that must be one of `choices` in any letter case, as `choices` spells it. An absent or
/// null field is the first choice.
pub fn choice(
    fields: &Fields<'_>,
    key: &str,
    choices: &[&'static str],
    diagnostics: &mut Diagnostics,
) -> Option<&'static str> {
    let Some(node) = fields.non_null(key).filter(|node| node.as_str() != Some("")) else {
        return choices.first().copied();
    };
    value::parsed(node, diagnostics, |text| {
        let found = choices.iter().find(|choice| choice.eq_ignore_ascii_case(text));
        found.copied().ok_or_else(|| Invalid::choice(&format!("`{key}`"), text, choices))
    })
}

/// Reads a port number.
pub fn port(node: &Node, protocol: Protocol, diagnostics: &mut Diagnostics) -> Option<PortSet> {
    value::parsed(node, diagnostics, |text| match text.parse() {
        Ok(number @ 1..) => Ok(PortSet::single(Port::new(protocol, number))),
        _ => Err(Invalid::new(format!("`{text}` is not a port"), "write a number from 1 to 65535")),
    })
}
