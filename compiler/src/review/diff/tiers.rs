//! Compares the tiers of two profiles. A pod may have only a tier, so a tier can widen although no policy does.

use std::collections::BTreeMap;

use egress_policy::{Diagnostics, Evaluator, Located, Policy, Source};
use egress_tiers::Profile;

use super::change::{Change, Options};
use crate::compile::tier_only::without_denied_domains;

/// Returns each tier of a profile as a policy without rules. `argument` is how the command line names the profile.
///
/// A tier that the profile's guardrails reject is left out, as it is from the output of `tiers`.
pub fn tier_policies(profile: &Profile, argument: &str) -> BTreeMap<String, Evaluator> {
    let profile = &without_denied_domains(profile);
    let location = Source::new(argument, "").locate(0..0);
    let policy_of = |name: &String| {
        let mut policy = Policy::empty(location.clone());
        policy.tier = Some(Located { value: name.clone(), location: location.clone() });
        Some((name.clone(), profile.compile(policy).and_then(Evaluator::new).ok()?))
    };
    profile.tiers.keys().filter_map(policy_of).collect()
}

/// Returns the tiers that differ, each with the label `tier:NAME`.
pub fn tier_changes<'a>(
    old: &'a BTreeMap<String, Evaluator>,
    new: &'a BTreeMap<String, Evaluator>,
    options: Options,
    diagnostics: &mut Diagnostics,
) -> Vec<Change<'a>> {
    let names = old.keys().chain(new.keys().filter(|name| !old.contains_key(*name)));
    let change = |name: &String| {
        let change = diagnostics.take(Change::between(old.get(name), new.get(name), options))??;
        Some(Change { label: format!("tier:{name}"), ..change })
    };
    names.filter_map(change).collect()
}
