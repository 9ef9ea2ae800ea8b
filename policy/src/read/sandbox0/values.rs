//! Reads single values in the way that all of sandbox0's rules write them, and reports what cannot be enforced.

use crate::diagnostics::{Code, Diagnostic, Diagnostics, Severity};
use crate::read::fields::Fields;
use crate::read::value;
use crate::syntax::{Node, Value};

/// The most pairs of domains that are compared to find out which of two rules applies first.
pub(super) const MAX_COMPARISONS: usize = 5_000_000;

pub(super) fn too_many_overlaps(list: &Node) -> Diagnostic {
    let message = "these rules overlap in too many ways, so a later rule may apply where sandbox0 would \
            stop at an earlier one";
    let warning = Diagnostic::warning(Code::Limit, message).at(&list.first_line(), "");
    warning.help("give each rule explicit `ports`, and `domains` that do not overlap")
}

/// Reads a kind of rule that release 0.2.0 skipped without validation. A stored policy may contain an invalid one, so
/// its errors become warnings and the rule is ignored.
pub(super) fn ignore_if_invalid<T>(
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

/// Returns a key's value unless it is null or empty, which is how sandbox0 writes an unused key.
pub(super) fn used_value<'a>(fields: &Fields<'a>, key: &str) -> Option<&'a Node> {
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

/// Reads a key whose value must be one of `known`. The first of them is the default.
pub(super) fn one_of(
    fields: &Fields<'_>,
    key: &str,
    known: &[&'static str],
    diagnostics: &mut Diagnostics,
) -> Option<&'static str> {
    let Some(node) = used_value(fields, key) else { return known.first().copied() };
    let text = value::text(node, diagnostics)?;
    let found = known.iter().copied().find(|word| word.eq_ignore_ascii_case(text));
    found.or_else(|| {
        unsupported(node, &format!("`{key}: {text}`"), &format!("use `{}`", known.join("` or `")), diagnostics)
    })
}

/// Reports an empty list, which restricts nothing. `[]` or `null` may be intended by the program that wrote it, so that
/// is a warning. A key with nothing after it is a mistake, so that is an error.
pub(super) fn report_empty_list(lists: &Fields<'_>, name: &str, effect: &str, diagnostics: &mut Diagnostics) {
    let Some((key, list)) = lists.key(name).zip(lists.get(name)) else { return };
    let is_written = matches!(list.value, Value::List(_)) || matches!(list.location.text(), "null" | "~");
    let report = if is_written { Diagnostic::warning } else { Diagnostic::error };
    let found = report(Code::BlankValue, format!("`{name}` is empty, so the remaining keys allow traffic {effect}"));
    diagnostics.push(found.at(&key.location, "").help("add an item, or leave the key out if that is what you mean"));
}
