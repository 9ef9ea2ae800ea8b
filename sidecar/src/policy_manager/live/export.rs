//! Writes everything that a run enforces as one policy file: its policy, flags, `.always` lists, grants and denies.

use egress_policy::{Action, CompiledPolicy, Evaluator, Rule, Target, write};

use crate::policy_manager::{PolicyInputs, PolicySources};

pub struct ExportedPolicy {
    pub text: String,
    /// What the user must know in order to get the same result from the file.
    pub notes: Vec<String>,
}

/// A compiled policy is written in that form again, so that it keeps its tier and its guardrails.
pub fn export(inputs: &PolicyInputs, sources: &PolicySources) -> ExportedPolicy {
    let (mut compiled, mut notes) = (inputs.with_grants(), Vec::new());
    let mut denies: Vec<Rule> =
        [&inputs.denied, &sources.denied, &inputs.lists.denied].into_iter().flatten().cloned().collect();
    if !compiled.policy.wildcard_apex {
        // These denies cover the apex whatever the policy says, but its own rules would not.
        denies.extend(denies.iter().filter_map(for_apex).collect::<Vec<_>>());
    }
    if inputs.policy.compiled.is_none() {
        // The file only names its tier, so it must list the denies that the run has added to that tier.
        let named = sources.profile.profile.tiers.get(&compiled.tier.name);
        let is_named =
            |rule: &Rule| named.is_some_and(|tier| tier.rules.iter().any(|own| own.meaning() == rule.meaning()));
        denies
            .extend(compiled.tier.rules.iter().filter(|rule| rule.action == Action::Deny && !is_named(rule)).cloned());
    }
    compiled.policy.rules.splice(..0, denies.into_iter().chain(inputs.lists.allowed.iter().cloned()));
    remove_denied_credential_hosts(&mut compiled, &mut notes);
    if sources.has_profile {
        notes.push("the profile is not part of this file, so use it with the same --profile".to_owned());
    }
    let value =
        if inputs.policy.compiled.is_some() { write::compiled(&compiled) } else { write::policy(&compiled.policy) };
    ExportedPolicy { text: write::to_text(&value), notes }
}

fn for_apex(rule: &Rule) -> Option<Rule> {
    let pattern = rule.pattern().map(|pattern| pattern.apex()).filter(|apex| Some(apex) != rule.pattern())?;
    Some(Rule::new(
        rule.action,
        Target::Name { pattern, within: Vec::new() },
        rule.ports.clone(),
        rule.location.clone(),
    ))
}

/// A policy file is invalid if it blocks a host of one of its own credentials.
fn remove_denied_credential_hosts(compiled: &mut CompiledPolicy, notes: &mut Vec<String>) {
    let Ok(policy) = Evaluator::new(compiled.clone()) else { return };
    let mut credentials = std::mem::take(&mut compiled.policy.credentials);
    for credential in &mut credentials {
        for host in std::mem::take(&mut credential.hosts) {
            if policy.is_partly_allowed(&host, &credential.ports) {
                credential.hosts.push(host);
                continue;
            }
            let (name, host) = (&credential.name, host.target.text().unwrap_or_default());
            notes.push(format!("{host} is denied, so it is left out of the credential `{name}`"));
            // Credentials turn inspection on, and it must stay on without them.
            compiled.policy.inspect = true;
        }
    }
    credentials.retain(|credential| !credential.hosts.is_empty());
    compiled.policy.credentials = credentials;
}
