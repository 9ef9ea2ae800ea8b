//! Reads one of sandbox0's protocol rules.

use super::matching;
use super::matching::{Effect, all_tcp};
use super::values::{ignore_if_invalid, one_of, unsupported, used_value};
use crate::addresses::PortSet;
use crate::diagnostics::Diagnostics;
use crate::model::Rule;
use crate::read::fields::Fields;
use crate::requests::RequestMatch;
use crate::syntax::Node;

const KEYS: [&str; 8] = ["name", "protocol", "domains", "ports", "tlsMode", "httpMatch", "http", "mcp"];

pub struct ProtocolRule {
    /// An empty list means every host. Only a rule that denies no request may have that.
    pub hosts: Vec<Rule>,
    pub ports: PortSet,
    /// The requests that the rule denies. A request must match one entry.
    pub denied: Vec<RequestMatch>,
}

pub fn read(node: &Node, diagnostics: &mut Diagnostics) -> Option<ProtocolRule> {
    let fields = Fields::new(node, "a protocol rule", &KEYS, diagnostics)?;
    one_of(&fields, "protocol", &["http"], diagnostics)?;
    one_of(&fields, "tlsMode", &["terminate-reoriginate"], diagnostics)?;
    if let Some(key) = ["httpMatch", "mcp"].into_iter().find(|key| used_value(&fields, key).is_some()) {
        let help = "list methods and paths under `http`";
        return unsupported(fields.key(key)?, &format!("a protocol rule's `{key}`"), help, diagnostics);
    }
    match used_value(&fields, "http") {
        Some(_) => rule(node, &fields, diagnostics),
        None => ignore_if_invalid(diagnostics, |found| rule(node, &fields, found)),
    }
}

fn rule(node: &Node, fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> Option<ProtocolRule> {
    let denied = denied(fields.required("http", "{methods: {allowed: [GET]}}", diagnostics)?, diagnostics)?;
    let hosts = match denied.is_empty() {
        true => matching::domains(fields, diagnostics)?,
        false => matching::listed_domains(node, fields, diagnostics)?,
    };
    // As in sandbox0, a rule without `ports` applies to every port.
    Some(ProtocolRule { hosts, ports: matching::ports(fields, diagnostics).unwrap_or_else(all_tcp), denied })
}

fn denied(node: &Node, diagnostics: &mut Diagnostics) -> Option<Vec<RequestMatch>> {
    let http = Fields::new(node, "`http`", &["methods", "paths"], diagnostics)?;
    let (any, mut denied) = (RequestMatch::default, Vec::new());
    if let Some(node) = used_value(&http, "methods") {
        let lists = Fields::new(node, "`methods`", &["allowed", "denied"], diagnostics)?;
        denied.push(RequestMatch { methods: matching::methods(&lists, "denied", diagnostics), ..any() });
        denied.push(RequestMatch { not_methods: matching::methods(&lists, "allowed", diagnostics), ..any() });
    }
    if let Some(node) = used_value(&http, "paths") {
        let lists =
            Fields::new(node, "`paths`", &["allowed", "denied", "allowedPrefixes", "deniedPrefixes"], diagnostics)?;
        let mut paths = |keys, effect| matching::paths(&lists, keys, effect, diagnostics).concat();
        denied.push(RequestMatch { paths: paths(["denied", "deniedPrefixes"], Effect::Denies), ..any() });
        denied.push(RequestMatch { not_paths: paths(["allowed", "allowedPrefixes"], Effect::Grants), ..any() });
    }
    denied.retain(|conditions| *conditions != any());
    Some(denied)
}
