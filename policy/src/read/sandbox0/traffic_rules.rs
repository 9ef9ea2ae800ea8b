//! Reads sandbox0's `trafficRules`. The first rule that matches applies, and a rule matches if all of its lists do.

use super::traffic_order;
use super::traffic_order::TrafficRule;
use super::values::report_empty_list;
use crate::addresses::PortSet;
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::{Action, Rule};
use crate::read::fields::Fields;
use crate::read::rule_limit::within_limit;
use crate::read::{rule, value};
use crate::syntax::{Node, Value};

pub(super) const KEY: &str = "trafficRules";
pub const KEYS: [&str; 5] = ["action", "name", "domains", "cidrs", "ports"];
/// The number of traffic rules is limited, because each is compared with every other.
const MAX_TRAFFIC_RULES: usize = 1000;

pub(super) fn rules(list: &Node, default: Action, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let items = value::list(list, diagnostics);
    if let Some(extra) = items.get(MAX_TRAFFIC_RULES) {
        let error = Diagnostic::error(Code::Limit, "there are more than 1,000 traffic rules").at(&extra.location, "");
        diagnostics.push(error.help("merge adjacent rules that have the same action and ports"));
        return Vec::new();
    }
    let read = |item| diagnostics.unless_errors(|diagnostics| traffic_rule(item, diagnostics));
    let written: Vec<TrafficRule> = items.iter().filter_map(read).collect();
    let size = |rule: &TrafficRule| {
        rule.domains.len().max(1) * rule.cidrs.len().max(1) * rule.ports.ranges().len().div_ceil(64)
    };
    if !within_limit(written.iter().map(size).sum(), &list.first_line(), diagnostics) {
        return Vec::new();
    }
    traffic_order::translate(&written, default, diagnostics)
}

fn traffic_rule(node: &Node, diagnostics: &mut Diagnostics) -> Option<TrafficRule> {
    let fields = Fields::new(node, "a traffic rule", &[KEYS.as_slice(), &["appProtocols"]].concat(), diagnostics)?;
    let action =
        fields.required("action", "allow", diagnostics).and_then(|node| value::parsed(node, diagnostics, str::parse));
    let non_empty =
        |key| fields.non_null(key).filter(|list| !matches!(&list.value, Value::List(items) if items.is_empty()));
    if let Some(list) = non_empty("appProtocols") {
        let error = Diagnostic::error(Code::Unsupported, "`appProtocols` cannot be enforced").at(&list.location, "");
        diagnostics.push(error.help("match by `ports` instead, which covers every protocol on those ports"));
    } else if ["domains", "cidrs", "ports"].into_iter().all(|key| non_empty(key).is_none()) && !fields.has_unknown {
        let error = Diagnostic::error(Code::MissingKey, "this rule has nothing to match").at(&node.location, "");
        diagnostics.push(error.help("add `domains`, `cidrs` or `ports`"));
    } else if action == Some(Action::Allow) {
        for (key, effect) in
            [("domains", "for every domain"), ("cidrs", "at every IP address"), ("ports", "on every port")]
        {
            let is_narrowed =
                key == "cidrs" && non_empty("domains").is_some() || key == "domains" && non_empty("cidrs").is_some();
            if non_empty(key).is_none() && !is_narrowed {
                report_empty_list(&fields, key, effect, diagnostics);
            }
        }
    }
    let mut domains = Vec::new();
    for target in non_empty("domains")
        .map(|list| rule::targets(list, Action::Allow, &PortSet::all(), diagnostics))
        .unwrap_or_default()
    {
        match target.pattern() {
            Some(pattern) => domains.push((pattern.clone(), target.location.clone())),
            None => {
                let error = Diagnostic::error(Code::InvalidValue, "an IP address is not a domain");
                diagnostics.push(error.at(&target.location, "").help("put it under `cidrs`, in a rule of its own"));
            }
        }
    }
    Some(TrafficRule {
        name: fields.non_null("name").and_then(|name| value::text(name, diagnostics)).map(str::to_owned),
        domains,
        cidrs: non_empty("cidrs").map(|list| value::networks(list, diagnostics)).unwrap_or_default(),
        ports: non_empty("ports").map_or_else(PortSet::all, |list| value::ports(list, diagnostics)),
        action: action?,
        location: node.location.clone(),
    })
}
