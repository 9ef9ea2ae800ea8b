//! Finds the settings that a new profile loosens, although no policy may reach more because of them yet.

use std::collections::HashSet;

use egress_policy::compare::Setting;
use egress_policy::{Action, CompiledPolicy, Diagnostic, Evaluator, Policy, Source, Tier, guardrails};
use egress_tiers::{Profile, StartGate, UpstreamProxy};

use super::change::{Change, Stage};

/// A profile, with a policy that allows nothing. That policy gives a [`Change`] the profile's file name.
pub struct ProfileVersion<'a> {
    profile: &'a Profile,
    empty_policy: Evaluator,
}

impl<'a> ProfileVersion<'a> {
    /// `argument` is how the command line names the profile.
    pub fn new(profile: &'a Profile, argument: &str) -> Result<Self, Diagnostic> {
        let tier = Tier { name: "isolated".to_owned(), default_action: Action::Deny, rules: Vec::new() };
        let policy = Policy::empty(Source::new(argument, "").locate(0..0));
        Ok(Self { profile, empty_policy: Evaluator::new(CompiledPolicy::new(policy, tier, profile.facts.clone()))? })
    }
}

/// Returns the change with the label `the profile`, or `None` if nothing is looser.
pub fn profile_change<'a>(
    old: &'a ProfileVersion<'_>,
    new: &'a ProfileVersion<'_>,
) -> Result<Option<Change<'a>>, Diagnostic> {
    let (before, after) = (old.profile, new.profile);
    let settings =
        [removed_guardrails(before, after), raised_ceiling(before, after)?, enforcement(before, after)].concat();
    Ok((!settings.is_empty()).then(|| Change {
        old: Some(&old.empty_policy),
        new: Some(&new.empty_policy),
        label: "the profile".to_owned(),
        stages: vec![Stage { settings, ..Stage::default() }],
    }))
}

fn looser(key: &'static str, old: impl Into<String>, new: impl Into<String>) -> Setting {
    Setting { key, old: old.into(), new: new.into(), widens: true }
}

fn removed_guardrails(old: &Profile, new: &Profile) -> Vec<Setting> {
    let (old, new) = (&old.guardrails, &new.guardrails);
    let kept: HashSet<_> = new.deny.iter().map(|rule| rule.meaning()).collect();
    let denies = old.deny.iter().filter(|rule| !kept.contains(&rule.meaning()));
    let denies = denies.map(|rule| looser("guardrails.deny", rule.to_string(), "removed"));
    denies
        .chain(old.forbid.difference(&new.forbid).map(|code| looser("guardrails.forbid", code.as_str(), "removed")))
        .collect()
}

fn raised_ceiling(old: &Profile, new: &Profile) -> Result<Vec<Setting>, Diagnostic> {
    let Some(lower) = &old.guardrails.ceiling else { return Ok(Vec::new()) };
    let Some(higher) = &new.guardrails.ceiling else { return Ok(vec![looser("guardrails.ceiling", "set", "removed")]) };
    let rows = guardrails::excess(&higher.evaluator(&new.facts)?, lower)?;
    Ok(rows.into_iter().map(|row| looser("guardrails.ceiling", "raised", row)).collect())
}

/// Compares the settings that decide where traffic goes, whom it trusts, and when a workload may start.
fn enforcement(old: &Profile, new: &Profile) -> Vec<Setting> {
    let mut settings = Vec::new();
    let [before, after] = [old, new].map(|profile| describe_proxy(profile.upstream_proxy.as_ref()));
    if before != after {
        settings.push(looser("upstreamProxy", before, after));
    }
    if new.extra_roots.is_some() && new.extra_roots != old.extra_roots {
        settings.push(looser(
            "extraRoots",
            if old.extra_roots.is_some() { "set" } else { "none" },
            "other certificates",
        ));
    }
    let (before, after) = (&old.start_gate, &new.start_gate);
    let loses_canary = before.canary().is_some() && before.canary() != after.canary();
    if loses_canary || (before.is_on() && !after.is_on()) {
        settings.push(looser("startGate", describe_gate(before), describe_gate(after)));
    }
    settings
}

fn describe_proxy(proxy: Option<&UpstreamProxy>) -> String {
    let Some(proxy) = proxy else { return "none".to_owned() };
    let places = proxy.addresses.iter().map(ToString::to_string).chain(proxy.pods.iter().map(ToString::to_string));
    let by_name = proxy.by_name.then(|| "by name".to_owned());
    [proxy.url.clone()].into_iter().chain(places).chain(by_name).collect::<Vec<_>>().join(", ")
}

fn describe_gate(gate: &StartGate) -> String {
    match gate.canary() {
        Some(canary) => format!("the canary {canary}"),
        None if gate.is_on() => "no canary".to_owned(),
        None => "off".to_owned(),
    }
}
