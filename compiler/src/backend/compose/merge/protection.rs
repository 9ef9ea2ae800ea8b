//! Compiles the policy for one sidecar, together with the rules for its neighbours.

use egress_policy::{CompiledPolicy, Diagnostic, Diagnostics, Policy, Rule};
use egress_tiers::Profile;

use super::group::Group;
use super::neighbours::Neighbours;
use crate::compile::policy::{Defaults, compile_without_warnings};

/// What one sidecar enforces, and for which services.
pub(crate) struct Protection<'a> {
    pub(super) group: &'a Group<'a>,
    /// The rules for all neighbours, including those that the policy decides about itself.
    pub(super) neighbour_rules: Vec<Rule>,
    /// The policy, with the rules for the neighbours that it does not name.
    pub(super) compiled: CompiledPolicy,
    /// The services that those rules allow.
    pub(super) reached: Vec<&'a str>,
}

impl<'a> Protection<'a> {
    /// Marks the policy's denies of a group's neighbours, so that it can be checked without the rules for them.
    pub fn mark_denies(group: &Group<'_>, policy: &mut Policy, profile: &Profile) -> Result<(), Diagnostic> {
        // `new` reports the warnings about the neighbours' names.
        let neighbours = Neighbours::of(group, &profile.guardrails, &mut Diagnostics::default());
        policy.mark_denies_of(&neighbours.rules, &profile.sets)
    }

    /// The profile's guardrails apply to the neighbours' rules as they do to the policy's own.
    pub fn new(
        group: &'a Group<'a>,
        mut policy: Policy,
        profile: &Profile,
        defaults: &Defaults,
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        let neighbours = Neighbours::of(group, &profile.guardrails, diagnostics);
        diagnostics.take(policy.add_unless_named(&neighbours.rules, &profile.sets, &profile.guardrails))?;
        let reached = neighbours.added_to(&policy);
        let compiled = compile_without_warnings(policy, profile, defaults, diagnostics)?.compiled().clone();
        Some(Self { group, neighbour_rules: neighbours.rules, compiled, reached })
    }

    /// Returns a line that says what the services can reach although the policy does not list it.
    pub fn remark(&self) -> Option<String> {
        let (name, reached) = (self.group.owner.name, self.reached.join(", "));
        let remark = format!("{name} can also reach these services, on every port: {reached}");
        (!self.reached.is_empty()).then(|| egress_policy::printable(&remark) + "\n")
    }
}
