//! Adds to a policy the domain rules that its surroundings need, such as those for the other services of a Compose
//! project, without widening anything that the policy itself says.

use std::collections::BTreeSet;

use super::guardrails::Guardrails;
use super::policy::Policy;
use super::rule::{Action, Rule, Target};
use super::sets::Sets;
use crate::diagnostics::Diagnostic;

impl Policy {
    /// Appends the domain rules among `additions`. Those with the same `description` are names of one server. If one of
    /// the policy's own rules matches any of these names, the policy alone decides about that server, so that another
    /// name cannot bypass the rule's ports, its requests or its deny.
    #[doc(hidden)]
    pub fn add_unless_named(
        &mut self,
        additions: &[Rule],
        sets: &Sets,
        guardrails: &Guardrails,
    ) -> Result<(), Diagnostic> {
        self.mark_denies_of(additions, sets)?;
        let own = sets.expand(self.rules.clone())?;
        let is_named = |added: &&Rule| {
            let Some(name) = added.pattern().map(|pattern| pattern.witness()) else { return false };
            own.iter().filter_map(Rule::pattern).any(|pattern| pattern.covers(&name, self.wildcard_apex))
        };
        let named: BTreeSet<_> = additions.iter().filter(is_named).map(|rule| &rule.description).collect();
        // Several servers may share a name, which then leads to the named one too.
        let of_named = additions.iter().filter(|rule| named.contains(&rule.description));
        let left_out: Vec<_> = of_named.filter_map(Rule::pattern).collect();
        let kept = additions.iter().filter(|rule| rule.pattern().is_some_and(|pattern| !left_out.contains(&pattern)));
        // These servers are local: no upstream proxy can reach them, and no public CA has signed their certificates.
        // So they are exempt from inspection, unless the ceiling requires it.
        let inspects = |policy: &Self| policy.inspect || policy.decrypts();
        let is_inspecting = inspects(self) || own.iter().any(|rule| !rule.http.is_empty());
        let inspect = !is_inspecting || guardrails.ceiling.as_ref().is_some_and(|ceiling| inspects(&ceiling.policy));
        self.rules.extend(kept.map(|rule| Rule { inspect, ..rule.clone() }));
        Ok(())
    }

    /// Marks the deny rules that block something which `additions` would allow. They look as if they had no effect, and
    /// no warning may advise removing them.
    #[doc(hidden)]
    pub fn mark_denies_of(&mut self, additions: &[Rule], sets: &Sets) -> Result<(), Diagnostic> {
        for rule in self.rules.iter_mut().filter(|rule| rule.action == Action::Deny) {
            let blocks_any = |deny: &Rule| additions.iter().any(|added| blocks(deny, added, self.wildcard_apex));
            if sets.expand(vec![rule.clone()])?.iter().any(blocks_any) {
                rule.description = Some(Rule::LIMITS_ADDITIONS.to_owned());
            }
        }
        Ok(())
    }
}

fn blocks(deny: &Rule, added: &Rule, wildcard_apex: bool) -> bool {
    let Target::Name { pattern: name, within } = &added.target else { return false };
    match &deny.target {
        Target::Name { pattern, .. } => pattern.covers(&name.witness(), wildcard_apex),
        Target::Addresses { network, .. } => network.is_none_or(|denied| {
            within.is_empty() || within.iter().any(|range| range.contains(&denied) || denied.contains(range))
        }),
        Target::Pods(_) => false,
    }
}
