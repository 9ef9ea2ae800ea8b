//! Reads plain lists of targets: JSON, YAML, or text.

use std::sync::Arc;

use super::entry::{self, Entry};
use super::fields::Fields;
use super::native;
use crate::document::Node;
use crate::{Action, Code, Diagnostic, Diagnostics, Invalid, Located, Location, Policy, Rule, Sets, Severity, Source};

/// The policy that allows these rules and denies the rest, whatever its tier's default.
pub(super) fn of(location: Location, rules: Vec<Rule>) -> Policy {
    with_rules(Policy::empty(location), rules)
}

fn with_rules(policy: Policy, rules: Vec<Rule>) -> Policy {
    Policy { default_action: Some(Located { value: Action::Deny, location: policy.location.clone() }), rules, ..policy }
}

pub(super) fn rules(list: &Node, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    to_rules(entry::of_list(list, diagnostics), Action::Allow, diagnostics)
}

/// Reads `{allowList: [...]}`.
pub(super) fn keyed(node: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    let fields =
        Fields::new(node, "an allowlist", &[&["allowList"], native::SETTINGS.as_slice()].concat(), diagnostics)?;
    let rules = fields.non_null("allowList").map(|list| rules(list, diagnostics)).unwrap_or_default();
    Some(with_rules(native::settings(node, &fields, diagnostics), rules))
}

/// Reads the entries of a text as rules with this action. Sets are left for [`Sets::expand`].
pub fn text_rules(source: &Arc<Source>, action: Action, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    to_rules(entry::of_text(source, diagnostics), action, diagnostics)
}

/// The allows that one `--allow` stands for, with the built-in sets expanded. It takes all that a line of a list does.
pub fn allow_rules(entries: &str) -> Result<Vec<Rule>, Invalid> {
    let mut diagnostics = Diagnostics::default();
    let rules = text_rules(&Source::new("--allow", entries), Action::Allow, &mut diagnostics);
    let rules = diagnostics.take(Sets::built_in().expand(rules)).unwrap_or_default();
    match diagnostics.iter().find(|found| found.severity == Severity::Error) {
        Some(error) => Err(Invalid::new(&error.message, error.help.clone().unwrap_or_default())),
        None if rules.is_empty() => Err(Invalid::new("the entry is empty", "name a host, as in `pypi.org:443`")),
        None => Ok(rules),
    }
}

pub(super) fn to_rules(entries: Vec<Entry>, action: Action, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let to_rule = |Entry { mut rule, has_path }: Entry| {
        let refuse = |message: &str, help: String| {
            Diagnostic::error(Code::InvalidValue, message).at(&rule.location, "").help(help)
        };
        let (verb, host) = (action.as_str(), rule.target.text().unwrap_or_default());
        if action == Action::Deny && rule.pattern().is_some() && (has_path || !rule.ports.is_all()) {
            return Err(refuse(
                "a name is denied whole, with no port or path",
                format!("to deny all of it, write `{host}`"),
            ));
        }
        if has_path {
            let help = format!("remove the entry, or drop its path to {verb} the whole of {host}, which is more");
            return Err(refuse("an entry cannot be limited to a path", help));
        }
        rule.action = action;
        Ok(rule)
    };
    entries.into_iter().filter_map(|entry| diagnostics.take(to_rule(entry))).collect()
}
