//! Turns a draft into the shortest policy with its meaning: merged, without covered rules, and in order.

use std::collections::HashMap;

use egress_policy::merge_addresses;
use egress_policy::{
    Action, AddressSet, Diagnostic, Diagnostics, DomainPattern, Facts, PatternMap, PortSet, Rule, Target,
};
use egress_tiers::Profile;

use super::draft::{Draft, name, widening};

pub struct Tidy {
    pub draft: Draft,
    /// Whether its wildcards now match their own base.
    pub wildcard_apex: bool,
}

pub fn tidy(mut draft: Draft) -> Result<Tidy, Diagnostic> {
    if draft.allows_everything {
        draft.default = Action::Allow;
    }
    close_pods(&mut draft)?;
    let mut rules = std::mem::take(&mut draft.rules);
    rules.retain(|rule| !rule.ports.is_empty());
    let rules = merge_public(without_covered_names(merge_ports(rules)));
    let short = with_apex(&rules, draft.default);
    let wildcard_apex = short.is_some();
    draft.rules = short.unwrap_or(rules);
    draft.rules.sort_by_cached_key(place);
    Ok(Tidy { draft, wildcard_apex })
}

/// Pods cannot be denied, so the ports are taken from the allows. A tier's cannot be.
fn close_pods(draft: &mut Draft) -> Result<(), Diagnostic> {
    for rule in
        draft.rules.iter_mut().filter(|rule| rule.pods().is_some() && rule.ports.overlaps(&draft.closed_to_pods))
    {
        rule.ports = PortSet::from_port_ranges(rule.ports.subtract(&draft.closed_to_pods).port_ranges());
    }
    if draft.default == Action::Deny || draft.closed_to_pods.is_empty() {
        return Ok(());
    }
    let tier = Profile::preset("generic", &mut Diagnostics::default()).and_then(|mut it| it.tiers.remove("internet"));
    match tier.iter().flat_map(|tier| &tier.rules).any(|rule| rule.ports.overlaps(&draft.closed_to_pods)) {
        true => Err(widening(
            &draft.location,
            "default allow comes with the tier `internet`, whose pods this policy denies",
        )),
        false => Ok(()),
    }
}

/// One rule for each action and target. A set with no ports has its own, so it stays apart from one with some.
fn merge_ports(rules: Vec<Rule>) -> Vec<Rule> {
    let (mut merged, mut places) = (Vec::<Rule>::new(), HashMap::new());
    for rule in rules {
        let key = (rule.action, rule.target.clone(), rule.set().is_some() && rule.ports.is_all());
        let place = *places.entry(key).or_insert(merged.len());
        match merged.get_mut(place) {
            Some(first) => first.ports = first.ports.union(&rule.ports),
            None => merged.push(rule),
        }
    }
    merged
}

fn without_covered_names(rules: Vec<Rule>) -> Vec<Rule> {
    let mut index: PatternMap<Vec<&Rule>> = PatternMap::default();
    for (pattern, rule) in
        rules.iter().filter(|rule| rule.set().is_none()).filter_map(|rule| Some((rule.pattern()?, rule)))
    {
        index.entry(pattern).push(rule);
    }
    let is_covered = |rule: &Rule| {
        let Some(witness) = rule.pattern().map(DomainPattern::witness) else { return false };
        let mut others = index.matches(&witness).flatten().filter(|other| !std::ptr::eq(**other, rule));
        others.any(|other| {
            other.action == Action::Deny || (rule.action == Action::Allow && other.ports.covers(&rule.ports))
        })
    };
    rules.iter().filter(|rule| !is_covered(rule)).cloned().collect()
}

/// A private range inside another may open what a profile protects, so those stay as they are.
fn merge_public(rules: Vec<Rule>) -> Vec<Rule> {
    let (facts, public) = (Facts::default(), Facts::default().public());
    let may_merge = |rule: &Rule| match &rule.target {
        Target::Addresses { network: Some(network), .. } => {
            rule.action == Action::Deny || public.covers(&AddressSet::from_networks([network]))
        }
        _ => false,
    };
    let (mergeable, others): (Vec<Rule>, Vec<Rule>) = rules.into_iter().partition(may_merge);
    [others, merge_addresses(mergeable, &facts)].concat()
}

/// The rules as they read where a wildcard matches its own base, unless that is longer or cannot say the same.
fn with_apex(rules: &[Rule], default: Action) -> Option<Vec<Rule>> {
    let mut index: PatternMap<Vec<&Rule>> = PatternMap::default();
    for (pattern, rule) in rules.iter().filter_map(|rule| Some((rule.pattern()?, rule))) {
        index.entry(pattern).push(rule);
    }
    // A deny of a wildcard's base changes nothing else if the base is blocked anyway, and no set may hold it.
    let may_deny = default == Action::Deny && rules.iter().all(|rule| rule.set().is_none());
    let (mut paired, mut denies) = (HashMap::new(), Vec::new());
    for (pattern, rule) in rules.iter().filter_map(|rule| Some((rule.pattern().filter(|it| it.wildcard)?, rule))) {
        let (apex, witness) = (pattern.apex(), pattern.apex().witness());
        let at_apex: Vec<&Rule> = index.matches(&witness).flatten().copied().collect();
        let is_denied = at_apex.iter().any(|other| other.action == Action::Deny);
        let is_allowed = rule.action == Action::Allow && at_apex.iter().any(|other| other.ports.covers(&rule.ports));
        if is_denied || is_allowed {
            paired.insert((rule.action, apex), &rule.ports);
        } else if at_apex.is_empty() && apex.is_exact() && rule.action == Action::Allow && may_deny {
            let mut deny = Rule::new(Action::Deny, name(apex), PortSet::all(), rule.location.clone());
            deny.description = Some("the source allows only the names below it".to_owned());
            denies.push(deny);
        } else {
            return None;
        }
    }
    let is_implied =
        |rule: &Rule| rule.pattern().is_some_and(|it| paired.get(&(rule.action, it.clone())) == Some(&&rule.ports));
    let short: Vec<Rule> = rules.iter().filter(|rule| !is_implied(rule)).cloned().chain(denies).collect();
    (short.len() <= rules.len()).then_some(short)
}

/// Denies first, since name rules are read in order. Then sets, names by their domain, addresses and pods.
fn place(rule: &Rule) -> impl Ord + use<> {
    let (kind, labels, network, pods) = match &rule.target {
        Target::Name { pattern, .. } => {
            let domain = crate::review::suffix::registered(pattern.suffix()).unwrap_or(pattern.suffix());
            let labels = [domain].into_iter().chain(pattern.base.as_str().rsplit('.')).map(str::to_owned).collect();
            (u8::from(rule.set().is_none()), labels, None, None)
        }
        Target::Addresses { network, .. } => (2, Vec::new(), *network, None),
        Target::Pods(pods) => (3, Vec::new(), None, Some(pods.clone())),
    };
    (rule.action == Action::Allow, kind, labels, network, pods, rule.pattern().is_some_and(|it| it.wildcard))
}
