//! Reads what sandbox0's format says of requests: credential bindings and their rules, and HTTP protocol rules.

mod bindings;
mod credential_order;
mod credential_rules;
mod matching;
mod protocol_order;
mod protocol_rules;

use super::fields::{Fields, repeated};
use super::{credentials, value};
use crate::document::{Node, Value};
use crate::{Code, Diagnostic, Diagnostics, Policy, Severity};

/// The keys of `egress` that are read here.
pub(super) const EGRESS_KEYS: [&str; 3] = ["rules", "credentialRules", "protocolRules"];
/// How many pairs of names may be compared to find which of two rules comes first.
const MAX_COMPARISONS: usize = 5_000_000;

/// Adds to a policy whose traffic rules have been read. `top` is the policy's map, and `egress` the one under it.
pub(super) fn amend(policy: &mut Policy, top: &Fields<'_>, egress: Option<&Fields<'_>>, diagnostics: &mut Diagnostics) {
    let bindings = bindings::read(top, diagnostics);
    let Some(egress) = egress else { return };
    if let Some((first, again)) = egress.non_null("rules").zip(egress.non_null("credentialRules")) {
        diagnostics.push(repeated("credentialRules", first, again));
    }
    if let Some(list) = egress.non_null("rules").or(egress.non_null("credentialRules")) {
        let items = credentials::bounded(list, diagnostics).iter();
        let rules: Vec<_> = items.filter_map(|item| credential_rules::read(item, &bindings, diagnostics)).collect();
        let translated = credential_order::translate(&rules, policy.wildcard_apex).unwrap_or_else(|| {
            diagnostics.push(too_many(list));
            rules.iter().filter_map(|rule| rule.credential().cloned()).collect()
        });
        policy.credentials.extend(translated);
    }
    if let Some(list) = egress.non_null("protocolRules") {
        let items = value::list(list, diagnostics).iter();
        let rules: Vec<_> = items.filter_map(|item| protocol_rules::read(item, diagnostics)).collect();
        // They apply to traffic that is allowed, so they stand before every traffic rule.
        let first = protocol_order::translate(&rules, policy, list, diagnostics);
        policy.rules.splice(0..0, first);
    }
}

fn too_many(list: &Node) -> Diagnostic {
    let message =
        "these rules overlap in too many ways, so a later one may apply where sandbox0 stops at an earlier one";
    let warning = Diagnostic::warning(Code::Limit, message).at(&super::start(list), "");
    warning.help("give each rule its `ports`, and its own `domains`")
}

/// Reads a kind of rule that 0.2.0 skipped unread. Stored policies may have a faulty one, so that is only a warning.
fn ignored_if_faulty<T>(diagnostics: &mut Diagnostics, read: impl FnOnce(&mut Diagnostics) -> Option<T>) -> Option<T> {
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
fn used<'a>(fields: &Fields<'a>, key: &str) -> Option<&'a Node> {
    fields.non_null(key).filter(|node| match &node.value {
        Value::List(items) => !items.is_empty(),
        Value::Map(entries) => !entries.is_empty(),
        _ => node.as_str() != Some(""),
    })
}

fn unsupported<T>(node: &Node, what: &str, help: &str, diagnostics: &mut Diagnostics) -> Option<T> {
    let error = Diagnostic::error(Code::Unsupported, format!("{what} cannot be enforced"));
    diagnostics.take(Err(error.at(&super::start(node), "").help(help)))
}

/// One of `known`, of which the first is the default.
fn word(fields: &Fields<'_>, key: &str, known: &[&'static str], diagnostics: &mut Diagnostics) -> Option<&'static str> {
    let Some(node) = used(fields, key) else { return known.first().copied() };
    let text = value::text(node, diagnostics)?;
    let found = known.iter().copied().find(|word| word.eq_ignore_ascii_case(text));
    found.or_else(|| {
        unsupported(node, &format!("`{key}: {text}`"), &format!("use `{}`", known.join("` or `")), diagnostics)
    })
}
