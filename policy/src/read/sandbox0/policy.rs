//! Reads the top level of sandbox0's format: its mode, and its lists of allowed and denied domains, CIDRs and ports.

use super::values::report_empty_list;
use super::{requests, traffic_rules};
use crate::addresses::PortSet;
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Invalid, Located};
use crate::model::{Action, Policy, Rule, Target};
use crate::read::fields::{Fields, peek};
use crate::read::rule_limit::within_limit;
use crate::read::{native, rule, value};
use crate::syntax::{Node, Value};

pub(super) const ALLOWED: [&str; 3] = ["allowedDomains", "allowedCidrs", "allowedPorts"];
pub(super) const DENIED: [&str; 3] = ["deniedDomains", "deniedCidrs", "deniedPorts"];

pub fn egress_keys() -> Vec<&'static str> {
    [[traffic_rules::KEY].as_slice(), &ALLOWED, &DENIED, &requests::EGRESS_KEYS].concat()
}

/// Returns whether the value of `egress` is a map in sandbox0's format, rather than a list of native rules.
pub fn is_egress_map(egress: &Node) -> bool {
    egress_keys().iter().any(|key| peek(egress, key).is_some())
}

fn default_action(mode: &str) -> Result<Action, Invalid> {
    match mode.to_ascii_lowercase().as_str() {
        "block-all" => Ok(Action::Deny),
        "allow-all" => Ok(Action::Allow),
        _ => Err(Invalid::choice("mode", mode, &["block-all", "allow-all"])),
    }
}

pub fn policy(node: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    let keys = [&["mode", "egress", "credentialBindings"], native::SETTINGS.as_slice()].concat();
    let fields = Fields::new(node, "a sandbox0 policy", &keys, diagnostics)?;
    let mut policy = native::settings(node, &fields, diagnostics);
    let mode = fields.required("mode", "block-all", diagnostics);
    policy.default_action = mode.and_then(|mode| value::located(mode, diagnostics, default_action));
    if let Some(egress) = fields.non_null("egress") {
        let lists = Fields::new(egress, "sandbox0's `egress`", &egress_keys(), diagnostics)?;
        policy.rules = rules(&lists, policy.default_action.as_ref()?, diagnostics);
        requests::amend(&mut policy, &fields, Some(&lists), diagnostics);
        within_limit(policy.rules.len(), &policy.location, diagnostics);
    } else {
        requests::amend(&mut policy, &fields, None, diagnostics);
    }
    Some(policy)
}

fn rules(lists: &Fields<'_>, default: &Located<Action>, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    // sandbox0 writes an unused list as null or as empty.
    let non_empty =
        |key: &str| lists.non_null(key).filter(|list| !matches!(&list.value, Value::List(items) if items.is_empty()));
    if let Some(ordered) = non_empty(traffic_rules::KEY) {
        for key in ALLOWED.iter().chain(&DENIED).filter(|key| non_empty(key).is_some()).filter_map(|key| lists.key(key))
        {
            let error = Diagnostic::error(
                Code::Conflict,
                "`trafficRules` cannot be combined with the older allow and deny lists",
            );
            diagnostics.push(error.at(&key.location, "").help("write this list as one of the `trafficRules`"));
        }
        return traffic_rules::rules(ordered, default.value, diagnostics);
    }
    let (action, mode, [domains, cidrs, ports], ignored) = match default.value {
        Action::Deny => (Action::Allow, "block-all", ALLOWED, DENIED),
        Action::Allow => (Action::Deny, "allow-all", DENIED, ALLOWED),
    };
    for (name, key) in
        ignored.iter().filter(|key| non_empty(key).is_some()).filter_map(|name| Some((name, lists.key(name)?)))
    {
        let warning = Diagnostic::warning(Code::IgnoredList, format!("`{name}` is ignored in {mode} mode"));
        diagnostics.push(
            warning
                .at(&key.location, "")
                .help("remove it, or use the native format, which can mix allow and deny rules"),
        );
    }
    let listed_ports = non_empty(ports).map(|list| (value::ports(list, diagnostics), list));
    let rule_ports =
        listed_ports.as_ref().filter(|_| action == Action::Allow).map_or_else(PortSet::all, |(ports, _)| ports.clone());
    let targets: Vec<&Node> = [domains, cidrs].into_iter().filter_map(non_empty).collect();
    if action == Action::Allow && targets.is_empty() != listed_ports.is_none() {
        let (keys, effect) = if targets.is_empty() {
            (&[domains, cidrs][..], "at every public IP address")
        } else {
            (&[ports][..], "on every port")
        };
        keys.iter().for_each(|key| report_empty_list(lists, key, effect, diagnostics));
    }
    let mut rules: Vec<Rule> =
        targets.iter().flat_map(|list| rule::targets(list, action, &rule_ports, diagnostics)).collect();
    if let Some((ports, list)) = listed_ports.filter(|_| action == Action::Deny || targets.is_empty()) {
        rules.push(Rule::new(
            action,
            Target::Addresses { network: None, except: Vec::new() },
            ports,
            list.location.clone(),
        ));
    }
    rules
}
