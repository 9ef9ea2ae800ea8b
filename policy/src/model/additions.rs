//! Adds to a policy the domain rules that its surroundings need, such as those for the other services of a Compose
//! project, without widening anything that the policy itself says.

use std::collections::BTreeSet;

use super::decrypt::Decrypt;
use super::policy::Policy;
use super::rule::Rule;
use super::sets::Sets;
use crate::diagnostics::Diagnostic;

impl Policy {
    /// Appends the domain rules among `additions`. Those with the same `description` are names of one server. If one of
    /// the policy's own rules matches any of these names, the policy alone decides about that server, so that another
    /// name cannot bypass the rule's ports, its requests or its deny.
    #[doc(hidden)]
    pub fn add_unless_named(&mut self, additions: &[Rule], sets: &Sets) -> Result<(), Diagnostic> {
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
        let inspect = !(self.inspect || self.decrypt == Decrypt::All);
        self.rules.extend(kept.map(|rule| Rule { inspect, ..rule.clone() }));
        Ok(())
    }
}
