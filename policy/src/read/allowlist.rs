//! Reads plain lists of targets: JSON, YAML, or text with one a line.

use std::sync::Arc;

use super::fields::Fields;
use super::{native, rule};
use crate::document::Node;
use crate::{Action, Diagnostics, Located, Location, Policy, PortSet, Rule, Source};

/// The policy that allows these rules and denies the rest, whatever its tier's default.
pub(super) fn of(location: Location, rules: Vec<Rule>) -> Policy {
    with_rules(Policy::empty(location), rules)
}

fn with_rules(policy: Policy, rules: Vec<Rule>) -> Policy {
    Policy { default_action: Some(Located { value: Action::Deny, location: policy.location.clone() }), rules, ..policy }
}

pub(super) fn rules(list: &Node, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    rule::targets(list, Action::Allow, &PortSet::all(), diagnostics)
}

/// Reads `{allowList: [...]}`.
pub(super) fn keyed(node: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    let fields =
        Fields::new(node, "an allowlist", &[&["allowList"], native::SETTINGS.as_slice()].concat(), diagnostics)?;
    let rules = fields.non_null("allowList").map(|list| rules(list, diagnostics)).unwrap_or_default();
    Some(with_rules(native::settings(node, &fields, diagnostics), rules))
}

/// Reads one target a line, with `#` comments, as rules with this action.
pub fn text_rules(source: &Arc<Source>, action: Action, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let (mut rules, mut offset, mut count) = (Vec::new(), 0, 0);
    // Joining two files that each start with a byte-order mark leaves one in the middle.
    let blank = |c: char| c.is_whitespace() || c == '\u{feff}';
    for line in source.text().split_inclusive('\n') {
        let content = line.split('#').next().unwrap_or(line);
        let (start, text) =
            (offset + content.len() - content.trim_start_matches(blank).len(), content.trim_matches(blank));
        offset += line.len();
        if text.is_empty() {
            continue;
        }
        let location = source.locate(start..start + text.len());
        count += 1;
        if !super::within_limit(count, &location, diagnostics) {
            break;
        }
        let target = rule::target(text, &location, diagnostics);
        rules.extend(target.map(|target| Rule::new(action, target, PortSet::all(), location)));
    }
    rules
}
