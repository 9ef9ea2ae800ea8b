//! Reads the `sets` of a profile.

use super::fields::Fields;
use super::{allowlist, entry, requests, rule, value};
use crate::addresses::{PortSet, web_ports};
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::{Action, Rule, Set, Sets};
use crate::names::{DomainPattern, SetName};
use crate::syntax::{Node, Value};

/// Each member with `http` is compared with every other member, so their number is limited.
const MAX_MEMBERS_WITH_HTTP: usize = 100;

/// Adds and replaces domain sets. A set may include an earlier set, or the built-in set that it replaces.
pub fn amend_sets(sets: &mut Sets, node: &Node, diagnostics: &mut Diagnostics) {
    for (name, list) in value::entries(node, diagnostics) {
        let name = value::parsed(name, diagnostics, SetName::parse).map(|name| name.without_at_sign().to_owned());
        let set = diagnostics.unless_errors(|diagnostics| set("From the profile", list, sets, diagnostics));
        sets.0.extend(name.zip(set));
    }
}

/// Reads the list of one set, which may include the sets in `known`.
pub(super) fn set(purpose: &str, list: &Node, known: &Sets, diagnostics: &mut Diagnostics) -> Option<Set> {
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
    let rules = diagnostics.take(known.expand(rules))?;
    diagnostics.take(check_request_rules(&rules))?;
    Some(Set::new(purpose, &rules))
}

/// Rejects a domain that the set lists both with and without `http`. Even on different ports, the entry without `http`
/// would lift the other's limits as soon as a rule with its own `ports` uses the set.
fn check_request_rules(rules: &[Rule]) -> Result<(), Diagnostic> {
    let domains = rules.iter().filter_map(|rule| Some((rule, rule.pattern()?)));
    let (unlimited, limited): (Vec<_>, Vec<_>) = domains.partition(|(rule, _)| rule.http.is_empty());
    if let Some((extra, _)) = limited.get(MAX_MEMBERS_WITH_HTTP) {
        let error = Diagnostic::error(Code::Limit, "the domain set has more than 100 entries with `http`");
        return Err(error.at(&extra.location, "").help("split the set, or merge the entries of each domain"));
    }
    for (rule, pattern) in limited {
        if let Some((other, wider)) = unlimited.iter().find(|(_, other)| may_overlap(pattern, other)) {
            let message =
                format!("the set limits `{pattern}` with `http`, but its entry for `{wider}` allows every request");
            let error = Diagnostic::error(Code::Conflict, message).at(&rule.location, "");
            return Err(error.at(&other.location, "that entry").help("remove one entry, or move it to another set"));
        }
    }
    Ok(())
}

/// Returns whether a domain can match both patterns, under either value of `wildcardApex`.
fn may_overlap(first: &DomainPattern, second: &DomainPattern) -> bool {
    let overlap = |a: &DomainPattern, b: &DomainPattern| a.intersection(b).is_none_or(|shared| !shared.is_empty());
    (first.suffix().ends_with(second.suffix()) || second.suffix().ends_with(first.suffix()))
        && [first, &first.apex()].into_iter().any(|a| overlap(a, second) || overlap(a, &second.apex()))
}

fn member(node: &Node, diagnostics: &mut Diagnostics) -> Option<Rule> {
    let fields = Fields::new(node, "an entry of a domain set", &["target", "ports", "depth", "http"], diagnostics)?;
    let text = fields.required("target", "mirror.corp.example", diagnostics)?;
    let mut target = rule::target(value::text(text, diagnostics)?, &text.location, diagnostics)?;
    rule::depth(&mut target, &fields, diagnostics);
    let http = fields.get("http").map(|http| requests::alternatives(http, Action::Allow, diagnostics));
    let default_ports = if http.is_some() { web_ports } else { PortSet::all };
    let ports = fields.get("ports").map_or_else(default_ports, |ports| value::ports(ports, diagnostics));
    if let Some(list) = fields.get("ports").filter(|_| http.is_some()) {
        requests::require_tcp(&ports, list, diagnostics);
    }
    Some(Rule { http: http.unwrap_or_default(), ..Rule::new(Action::Allow, target, ports, node.location.clone()) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_overlap_if_any_domain_or_apex_matches_both() {
        for (first, second, expected) in [
            ("a.test", "a.test", true),
            ("*.a.test", "a.test", true),
            ("*.a.test", "y.x.a.test", true),
            ("*.x.a.test", "x*.a.test", true),
            ("x*.a.test", "*y.a.test", true),
            ("x*.a.test", "y.a.test", false),
            ("*.a.test", "xa.test", false),
            ("a.test", "x.a.test", false),
        ] {
            let [first, second] = [first, second].map(|text| text.parse().unwrap());
            assert_eq!([may_overlap(&first, &second), may_overlap(&second, &first)], [expected; 2], "{first} {second}");
        }
    }
}
