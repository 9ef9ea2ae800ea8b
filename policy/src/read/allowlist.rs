//! Reads allowlists, which are plain lists of targets in JSON, YAML or text.

use std::sync::Arc;

use super::entry::Entry;
use super::fields::Fields;
use super::{entry, native};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Located, Location, Source};
use crate::model::{Action, Policy, Rule};
use crate::syntax::Node;

/// Returns whether a source is an allowlist in plain text, judging by its file name.
pub fn is_text(source: &Source) -> bool {
    source.name().to_ascii_lowercase().ends_with(".txt")
}

/// Returns the policy that has these rules and denies everything else, regardless of its tier's default action.
pub(super) fn policy(location: Location, rules: Vec<Rule>) -> Policy {
    with_rules(Policy::empty(location), rules)
}

fn with_rules(policy: Policy, rules: Vec<Rule>) -> Policy {
    Policy { default_action: Some(Located { value: Action::Deny, location: policy.location.clone() }), rules, ..policy }
}

pub(super) fn rules(list: &Node, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    to_rules(entry::of_list(list, diagnostics), Action::Allow, diagnostics)
}

/// Reads `{allowList: [...]}`.
pub(super) fn keyed_policy(node: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    let fields =
        Fields::new(node, "an allowlist", &[&["allowList"], native::SETTINGS.as_slice()].concat(), diagnostics)?;
    let rules = fields.non_null("allowList").map(|list| rules(list, diagnostics)).unwrap_or_default();
    Some(with_rules(native::settings(node, &fields, diagnostics), rules))
}

/// Reads the entries of a text file as rules with this action. Domain sets are not expanded yet.
pub fn text_rules(source: &Arc<Source>, action: Action, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    to_rules(entry::of_text(source, diagnostics), action, diagnostics)
}

pub(super) fn to_rules(entries: Vec<Entry>, action: Action, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let to_rule = |Entry { mut rule, has_path, http_path }: Entry| {
        let refuse = |message: &str, help: String| {
            Diagnostic::error(Code::InvalidValue, message).at(&rule.location, "").help(help)
        };
        let (verb, host) = (action.as_str(), rule.target.text().unwrap_or_default());
        if action == Action::Deny && rule.pattern().is_some() && (has_path || !rule.ports.is_all()) {
            return Err(refuse(
                "a domain can only be denied completely, without a port or a path",
                format!("to deny the whole domain, write `{host}`"),
            ));
        }
        if has_path {
            let mut help = format!("remove the entry, or remove its path to {verb} all of {host}, which covers more");
            if http_path.is_some() && rule.pattern().is_some() {
                help += "; `egress-compile convert FILE` turns the path into a request rule";
            }
            return Err(refuse("an entry cannot be limited to a path", help));
        }
        rule.action = action;
        Ok(rule)
    };
    entries.into_iter().filter_map(|entry| diagnostics.take(to_rule(entry))).collect()
}
