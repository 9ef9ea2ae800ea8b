//! Reads and compares the domains, ports, methods and paths that sandbox0's credential rules and protocol rules match.

use super::values::{unsupported, used_value};
use crate::addresses::{Port, PortSet};
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::{Rule, Target};
use crate::names::{DomainPattern, parents};
use crate::read::fields::Fields;
use crate::read::{credentials, requests, value};
use crate::requests::{PathPattern, Request, interpretations};
use crate::syntax::{Node, Value};

pub fn all_tcp() -> PortSet {
    PortSet::from_ranges([(Port::tcp(1), Port::tcp(u16::MAX))])
}

/// Reads a rule's `domains`. An empty result means that the rule lists none, and so matches every host.
pub fn domains(fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> Option<Vec<Rule>> {
    let Some(list) = used_value(fields, "domains") else { return Some(Vec::new()) };
    let hosts = diagnostics.unless_errors(|diagnostics| Some(credentials::hosts(list, diagnostics)))?;
    if hosts.iter().filter_map(Rule::pattern).any(|pattern| pattern.is_starred()) {
        return unsupported(
            list,
            "a `*` inside a label of a sandbox0 domain",
            "list each domain separately",
            diagnostics,
        );
    }
    Some(hosts)
}

/// Reads the `domains` of a rule that needs decryption. It must list some, because decryption is selected by domain.
pub fn listed_domains(rule: &Node, fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> Option<Vec<Rule>> {
    Some(domains(fields, diagnostics)?)
        .filter(|hosts| !hosts.is_empty())
        .or_else(|| unsupported(rule, "a rule for the requests to every host", "list its `domains`", diagnostics))
}

/// Returns the patterns that match every domain that `pattern` does, starting with itself. `apex` is the policy's
/// `wildcardApex`.
pub fn covering(pattern: &DomainPattern, apex: bool) -> impl Iterator<Item = String> {
    let base = pattern.base_text();
    let own_base = Some(base).filter(|_| apex && !pattern.wildcard);
    [pattern.to_string()].into_iter().chain(own_base.into_iter().chain(parents(base)).map(|base| format!("*.{base}")))
}

/// Returns whether `outer` matches every domain that `inner` does. Two sandbox0 patterns overlap only if one covers the
/// other.
pub fn covers(outer: &Rule, inner: &Rule, apex: bool) -> bool {
    let Some((outer, inner)) = outer.pattern().zip(inner.pattern()) else { return false };
    let before = inner.base_text().strip_suffix(outer.base_text());
    outer == inner || (outer.wildcard && before.is_some_and(|head| head.ends_with('.') || (apex && head.is_empty())))
}

/// Returns a copy of `rule` that applies only to the domains of `host`.
pub fn narrowed(rule: &Rule, host: &Rule) -> Rule {
    let mut rule = rule.clone();
    if let (Target::Name { pattern, .. }, Some(narrower)) = (&mut rule.target, host.pattern()) {
        pattern.clone_from(narrower);
    }
    rule
}

pub fn ports(fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> Option<PortSet> {
    let list = used_value(fields, "ports")?;
    let ports = value::ports(list, diagnostics);
    requests::require_tcp(&ports, list, diagnostics);
    Some(ports)
}

pub fn methods(fields: &Fields<'_>, key: &str, diagnostics: &mut Diagnostics) -> Vec<String> {
    requests::parse_each(used_value(fields, key), diagnostics, Request::method_name)
}

/// What a list of paths does to the requests that it matches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// The list allows the requests, or gives them a secret.
    Grants,
    Denies,
}

/// Reads the exact paths under `keys[0]` and the prefixes under `keys[1]`. In sandbox0, a `*` in a path is a literal
/// character.
pub fn paths(
    fields: &Fields<'_>,
    keys: [&str; 2],
    effect: Effect,
    diagnostics: &mut Diagnostics,
) -> [Vec<PathPattern>; 2] {
    if effect == Effect::Grants {
        keys.into_iter().filter_map(|key| used_value(fields, key)).for_each(|list| warn_of_escapes(list, diagnostics));
    }
    let read = |text: &str, end: &str| (text.replace('*', "%2A") + end).parse();
    let [whole, prefixes] = keys;
    [(whole, ""), (prefixes, "*")]
        .map(|(key, end)| requests::parse_each(used_value(fields, key), diagnostics, |text| read(text, end)))
}

/// Warns about percent-escapes. They are decoded here but literal in sandbox0, so the rule would grant more than it
/// does there.
fn warn_of_escapes(list: &Node, diagnostics: &mut Diagnostics) {
    let Value::List(items) = &list.value else { return };
    for item in items.iter() {
        let Some(text) = item.as_str().filter(|text| interpretations::decoded(text.as_bytes()) != text.as_bytes())
        else {
            continue;
        };
        let message = format!(
            "`{text}` matches a request for that path here, but not in sandbox0, which decodes a \
                request's path first"
        );
        let warning = Diagnostic::warning(Code::Unsupported, message).at(&item.location, "");
        diagnostics.push(warning.help("write the character itself instead of its `%` escape"));
    }
}
