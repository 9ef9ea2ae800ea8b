//! Reads the `sets` of a profile.

use super::fields::Fields;
use super::{allowlist, entry, rule, value};
use crate::addresses::PortSet;
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::{Action, Rule, Set, Sets};
use crate::names::SetName;
use crate::syntax::{Node, Value};

/// Adds and replaces domain sets. A set may include an earlier set, or the built-in set that it replaces.
pub fn amend_sets(sets: &mut Sets, node: &Node, diagnostics: &mut Diagnostics) {
    for (name, list) in value::entries(node, diagnostics) {
        let name = value::parsed(name, diagnostics, SetName::parse).map(|name| name.without_at_sign().to_owned());
        let set = diagnostics.unless_errors(|diagnostics| set(list, sets, diagnostics));
        sets.0.extend(name.zip(set));
    }
}

fn set(list: &Node, known: &Sets, diagnostics: &mut Diagnostics) -> Option<Set> {
    let mut rules = Vec::new();
    for item in value::list(list, diagnostics) {
        match item.value {
            Value::Map(_) => rules.extend(member(item, diagnostics)),
            _ => rules.extend(allowlist::to_rules(entry::of_item(item, diagnostics), Action::Allow, diagnostics)),
        }
    }
    if matches!(&list.value, Value::List(items) if items.is_empty()) {
        let error = Diagnostic::error(Code::InvalidValue, "the domain set is empty").at(&list.location, "");
        diagnostics.push(error.help("list its domains, as in `[\"mirror.corp.example:443\"]`"));
    }
    for rule in rules.iter().filter(|rule| rule.pattern().is_none()) {
        let error =
            Diagnostic::error(Code::InvalidValue, "a domain set may contain only domains").at(&rule.location, "");
        diagnostics.push(error.help("put IP addresses in a tier"));
    }
    Some(Set::new("From the profile", &diagnostics.take(known.expand(rules))?))
}

fn member(node: &Node, diagnostics: &mut Diagnostics) -> Option<Rule> {
    let fields = Fields::new(node, "an entry of a domain set", &["target", "ports", "depth"], diagnostics)?;
    let text = fields.required("target", "mirror.corp.example", diagnostics)?;
    let mut target = rule::target(value::text(text, diagnostics)?, &text.location, diagnostics)?;
    rule::depth(&mut target, &fields, diagnostics);
    let ports = fields.get("ports").map_or_else(PortSet::all, |ports| value::ports(ports, diagnostics));
    Some(Rule::new(Action::Allow, target, ports, node.location.clone()))
}
