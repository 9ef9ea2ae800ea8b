//! Computes the policy that results from a write to the API. This module does no I/O.

use std::collections::HashSet;
use std::sync::Arc;

use egress_policy::document::Node;
use egress_policy::read::{self, rule, value};
use egress_policy::{
    Action, Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, Invalid, Policy, Rule, RuleMeaning, Sets, Source,
    Target, parents,
};

use super::load;
use super::loaded_policy::{LoadedPolicy, with_diagnostics};
use super::network_policy_limits::openable;
use super::profile::{SidecarProfile, isolate_if_empty};
use crate::errors::UpdateError;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Edit {
    Replace,
    Patch,
    Delete,
}

/// Returns the policy after the write. A write keeps the cluster's facts and the guardrails, and cannot turn
/// `requireFullIsolation` off.
pub fn apply(
    edit: Edit,
    body: &[u8],
    old: &LoadedPolicy,
    profile: &SidecarProfile,
    max_rules: usize,
) -> Result<CompiledPolicy, UpdateError> {
    let source = Source::read("the request", body)?;
    let document = load::document(&source)?;
    let mut current = with_diagnostics(|diagnostics| {
        let mut next = old.current.clone();
        diagnostics.forbid(&profile.guardrails.forbid);
        diagnostics.forbid(&old.current.guardrails.forbid);
        match (edit, &document) {
            (Edit::Replace, _) => return replacement(&source, document.as_ref(), old, profile, diagnostics),
            (Edit::Patch, Some(list)) => {
                let rules = profile.sets().expand(rule::rules(list, diagnostics));
                next.policy.rules = patched(diagnostics.take(rules)?, next.policy.rules);
            }
            (Edit::Delete, Some(list)) => {
                let items = value::list(list, diagnostics).iter();
                let targets: HashSet<String> = items
                    .filter_map(|item| value::parsed(item, diagnostics, |text| named_targets(text, profile.sets())))
                    .flatten()
                    .collect();
                next.policy.rules.retain(|rule| rule.target.text().is_none_or(|target| !targets.contains(&target)));
                next.policy.rules.retain(|rule| !is_implied_by(rule, &targets));
            }
            (_, None) => {
                diagnostics.push(Diagnostic::error(Code::Empty, "the body is empty").help("send a JSON array"))
            }
        }
        Some(next)
    })?;
    let (count, cap) =
        (current.policy.rules.len(), if max_rules == 0 { read::MAX_RULES } else { max_rules.min(read::MAX_RULES) });
    if count > cap && edit != Edit::Delete {
        return Err(UpdateError::Invalid(format!(
            "the policy would have {count} rules, and at most {cap} are accepted; see OPENSANDBOX_EGRESS_MAX_RULES"
        )));
    }
    if current.claims().is_some() {
        return Err(UpdateError::Invalid(
            "`claims` cannot be set through the API; put it in the policy file".to_owned(),
        ));
    }
    current.policy.require_full_isolation |= old.current.policy.require_full_isolation;
    if let Some(compiled) = &old.compiled {
        // The NetworkPolicies still allow the addresses that this write blocks, so the sidecar must stop delegating
        // them to the CNI.
        let (before, after) = (Evaluator::new(compiled.clone())?, Evaluator::new(current.clone())?);
        let closed = openable(&before).subtract(&openable(&after)).addresses();
        let closed = closed.subtract(&compiled.facts.public());
        current.withheld = closed.union(&egress_policy::AddressSet::from_networks(&compiled.withheld)).networks();
    }
    current.canary.clone_from(&old.current.canary);
    current.guardrails.clone_from(&old.current.guardrails);
    Ok(current)
}

/// Returns the target that `text` names, or the targets of a domain set. An unknown set is an error, because ignoring
/// one that only the compiler's profile defines would leave its domains in the policy.
fn named_targets(text: &str, sets: &Sets) -> Result<Vec<String>, Invalid> {
    if !text.starts_with('@') {
        return Ok(normal_target(text).into_iter().collect());
    }
    Ok(sets.get(text)?.members.iter().map(|member| member.pattern.to_string()).collect())
}

/// Returns whether `rule` was derived from the wildcard rule of one of `targets`. Such a rule must be removed together
/// with that wildcard rule.
fn is_implied_by(rule: &Rule, targets: &HashSet<String>) -> bool {
    let Some(base) = rule.pattern().filter(|_| rule.is_implied()).map(|pattern| pattern.base.as_str()) else {
        return false;
    };
    [base].into_iter().chain(parents(base)).any(|domain| targets.contains(&format!("*.{domain}")))
}

fn normal_target(text: &str) -> Option<String> {
    match rule::parse_target(text).ok()? {
        Target::Addresses { network, except } => {
            Target::Addresses { network: network.map(|network| network.trunc()), except }.text()
        }
        name => name.text(),
    }
}

/// The parts of a rule that decide which other rules it replaces in a PATCH.
struct PatchKey {
    /// The rule's target as text. A rule with no such target is identified by its pod selector, or else by its ports.
    target: String,
    /// One domain may have many request rules, and a rule that expires may have others behind it. Several of those in
    /// one PATCH are all kept.
    may_repeat: bool,
}

impl PatchKey {
    fn of(rule: &Rule) -> Self {
        // A PATCH replaces rules by target, as in OpenSandbox, so the action and `inspect` are not part of the key.
        // The pattern has no `..`, so that a new field of rules must be considered here.
        let RuleMeaning { action: _, target, ports, inspect: _, http, expires } = rule.meaning();
        let target = target.text().or(rule.pods().map(ToString::to_string)).unwrap_or_else(|| format!(":{ports}"));
        Self { target, may_repeat: !http.is_empty() || expires.is_some() }
    }
}

/// Returns the new rules, followed by the old rules that they do not replace.
fn patched(new: Vec<Rule>, old: Vec<Rule>) -> Vec<Rule> {
    let key = |rule: &Rule| PatchKey::of(rule).target;
    let is_one_label = |rule: &Rule| rule.pattern().is_some_and(|pattern| pattern.is_one_label());
    let identity = |rule: &Rule| (key(rule), is_one_label(rule));
    let (written, mut seen): (HashSet<(String, bool)>, _) = (new.iter().map(identity).collect(), HashSet::new());
    // A new rule that expires replaces no deny rule, or the target would be left without either.
    let permanent: HashSet<(String, bool)> = new.iter().filter(|rule| rule.expires.is_none()).map(identity).collect();
    // A new rule with `depth` does not cover deeper subdomains, so an old deny rule for those is kept.
    let is_replaced = |rule: &Rule| {
        let written = if rule.action == Action::Deny { &permanent } else { &written };
        let denies_deeper = rule.action == Action::Deny && !is_one_label(rule);
        written.contains(&(key(rule), false)) || (!denies_deeper && written.contains(&(key(rule), true)))
    };
    let targets: HashSet<String> = new.iter().map(key).collect();
    let mut rules: Vec<Rule> =
        new.into_iter().filter(|rule| PatchKey::of(rule).may_repeat || seen.insert(identity(rule))).collect();
    rules.extend(old.into_iter().filter(|rule| !is_replaced(rule) && !is_implied_by(rule, &targets)));
    rules
}

fn replacement(
    source: &Arc<Source>,
    document: Option<&Node>,
    old: &LoadedPolicy,
    profile: &SidecarProfile,
    diagnostics: &mut Diagnostics,
) -> Option<CompiledPolicy> {
    let location = source.locate(0..0);
    let mut policy = document
        .map_or_else(|| Some(Policy::empty(location.clone())), |document| read::policy(document, diagnostics))?;
    let Some(compiled) = &old.compiled else { return diagnostics.take(profile.compile(policy)) };
    // The NetworkPolicy was generated from the compiled tier's pod rules. A write can keep those rules or drop them,
    // but cannot substitute another tier's.
    let mut profile = profile.profile.clone();
    profile.facts = compiled.facts.clone();
    profile
        .tiers
        .values_mut()
        .filter(|tier| !tier.rules.is_empty())
        .for_each(|tier| tier.rules = compiled.tier.rules.clone());
    profile.tiers.entry(compiled.tier.name.clone()).or_insert_with(|| compiled.tier.clone());
    isolate_if_empty(&mut policy);
    (policy.layout, policy.gateway) = (compiled.policy.layout.clone(), compiled.policy.gateway.clone());
    (policy.name, policy.namespace) = (compiled.policy.name.clone(), compiled.policy.namespace.clone());
    diagnostics.take(profile.compile(policy))
}
