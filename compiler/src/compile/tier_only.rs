//! Compiles a tier for pods that have no policy, and so have no sidecar or gateway.

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, PortSet, Rule, guardrails};
use egress_tiers::Profile;

/// Returns the profile without the guardrails that deny domains. Only a NetworkPolicy restricts these pods, and it
/// cannot match domains.
pub(crate) fn without_denied_domains(profile: &Profile) -> Profile {
    let mut profile = profile.clone();
    profile.guardrails.deny.retain(|rule| rule.pattern().is_none());
    profile
}

/// Warns if the pods of a tier can connect to the domains that the profile's guardrails deny.
pub(crate) fn warn_of_denied_domains(tier: &Evaluator, profile: &Profile, diagnostics: &mut Diagnostics) {
    let reaches_public = tier.open().overlaps(tier.public(), &PortSet::all());
    let Some(Rule { location, .. }) = profile.guardrails.first_denied_domain().filter(|_| reaches_public) else {
        return;
    };
    let message = format!(
        "pods that have only the tier `{}` can reach the domains that the guardrails deny, because a NetworkPolicy \
        cannot match domains",
        tier.compiled().tier.name
    );
    let help = "give those pods a policy, or set a `ceiling` that is below this tier";
    diagnostics.push(Diagnostic::warning(Code::Guardrail, message).at(location, "").help(help));
}

/// Applies the profile's guardrails to a tier. Returns its evaluator, unless it allows more than the ceiling.
pub(crate) fn within_guardrails(
    mut tier: CompiledPolicy,
    profile: &Profile,
    diagnostics: &mut Diagnostics,
) -> Option<Evaluator> {
    tier.guardrails = without_denied_domains(profile).guardrails.only_denies();
    let evaluator = diagnostics.take(Evaluator::new(tier))?;
    if let Some(ceiling) = &profile.guardrails.ceiling
        && !diagnostics.take(guardrails::excess(&evaluator, ceiling))?.is_empty()
    {
        let name = &evaluator.compiled().tier.name;
        let message = format!("the tier `{name}` is left out, because it allows more than this ceiling");
        let help = "use `--default-deny`, so that a pod with this tier's label is blocked, and delete the tier's \
            NetworkPolicy if you applied it earlier";
        let warning = Diagnostic::warning(Code::Guardrail, message).at(&ceiling.policy.location, "");
        diagnostics.push_unless_silenced(warning.help(help));
        return None;
    }
    let forbidden = guardrails::forbidden_warnings(&evaluator, &profile.guardrails, |_| {});
    forbidden.into_iter().for_each(|error| diagnostics.push(error));
    warn_of_denied_domains(&evaluator, profile, diagnostics);
    Some(evaluator)
}
