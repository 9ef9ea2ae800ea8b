//! Reads single values in the way that all of sandbox0's rules write them, and reports what cannot be enforced.

use crate::diagnostics::{Code, Diagnostic, Diagnostics, Severity};
use crate::read::fields::Fields;
use crate::read::value;
use crate::syntax::{Node, Value};

/// How many pairs of names may be compared to find which of two rules comes first.
pub(super) const MAX_COMPARISONS: usize = 5_000_000;

pub(super) fn too_many(list: &Node) -> Diagnostic {
    let message =
        "these rules overlap in too many ways, so a later one may apply where sandbox0 stops at an earlier one";
    let warning = Diagnostic::warning(Code::Limit, message).at(&list.first_line(), "");
    warning.help("give each rule its `ports`, and its own `domains`")
}

/// Reads a kind of rule that 0.2.0 skipped unread. Stored policies may have a faulty one, so that is only a warning.
pub(super) fn ignored_if_faulty<T>(
    diagnostics: &mut Diagnostics,
    read: impl FnOnce(&mut Diagnostics) -> Option<T>,
) -> Option<T> {
    let mut found = Diagnostics::default();
    let rule = found.unless_errors(read);
    for mut diagnostic in found.iter().cloned() {
        if diagnostic.severity == Severity::Error {
            diagnostic.message = format!("this rule is ignored: {}", diagnostic.message);
            diagnostic.severity = Severity::Warning;
        }
        diagnostics.push(diagnostic);
    }
    rule
}

/// sandbox0 writes an unused key as null or as empty.
pub(super) fn used<'a>(fields: &Fields<'a>, key: &str) -> Option<&'a Node> {
    fields.non_null(key).filter(|node| match &node.value {
        Value::List(items) => !items.is_empty(),
        Value::Map(entries) => !entries.is_empty(),
        _ => node.as_str() != Some(""),
    })
}

pub(super) fn unsupported<T>(node: &Node, what: &str, help: &str, diagnostics: &mut Diagnostics) -> Option<T> {
    let error = Diagnostic::error(Code::Unsupported, format!("{what} cannot be enforced"));
    diagnostics.take(Err(error.at(&node.first_line(), "").help(help)))
}

/// One of `known`, of which the first is the default.
pub(super) fn word(
    fields: &Fields<'_>,
    key: &str,
    known: &[&'static str],
    diagnostics: &mut Diagnostics,
) -> Option<&'static str> {
    let Some(node) = used(fields, key) else { return known.first().copied() };
    let text = value::text(node, diagnostics)?;
    let found = known.iter().copied().find(|word| word.eq_ignore_ascii_case(text));
    found.or_else(|| {
        unsupported(node, &format!("`{key}: {text}`"), &format!("use `{}`", known.join("` or `")), diagnostics)
    })
}

/// An empty list narrows nothing. `[]` and `null` may be a program's way to say so, but a bare key is a slip.
pub(super) fn report_emptied(lists: &Fields<'_>, name: &str, effect: &str, diagnostics: &mut Diagnostics) {
    let Some((key, list)) = lists.key(name).zip(lists.get(name)) else { return };
    let is_written = matches!(list.value, Value::List(_)) || matches!(list.location.text(), "null" | "~");
    let report = if is_written { Diagnostic::warning } else { Diagnostic::error };
    let found = report(Code::BlankValue, format!("`{name}` is empty, which allows the rest {effect}"));
    diagnostics.push(found.at(&key.location, "").help("fill it in, or leave the key out if that is meant"));
}
