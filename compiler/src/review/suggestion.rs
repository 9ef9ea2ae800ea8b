//! Builds the rules that `explain` and `why` suggest, and tries them on a copy of the policy first.

use egress_policy::{Action, Code, Diagnostic, Diagnostics, Evaluator, PortSet, Rule, Source, Target, lint};

/// The file name in the location of a suggested rule, which tells its warnings apart from the policy's own.
const SUGGESTION_FILE: &str = "<suggestion>";

/// Builds an allow rule to suggest.
pub fn allow(target: Target, ports: PortSet) -> Rule {
    Rule::new(Action::Allow, target, ports, Source::new(SUGGESTION_FILE, "").locate(0..0))
}

/// Where suggested rules are inserted. Domain rules are evaluated in order, so only a first rule overrides a deny.
#[derive(Clone, Copy)]
pub enum Position {
    First,
    Last,
}

/// A copy of a policy with suggested rules added.
pub struct AmendedPolicy {
    pub evaluator: Evaluator,
}

impl AmendedPolicy {
    pub fn new(policy: &Evaluator, suggested: &[Rule], position: Position) -> Result<Self, Diagnostic> {
        let mut compiled = policy.compiled().clone();
        let index = match position {
            Position::First => 0,
            Position::Last => compiled.policy.rules.len(),
        };
        compiled.policy.rules.splice(index..index, suggested.iter().cloned());
        Ok(Self { evaluator: Evaluator::new(compiled)? })
    }

    /// Returns the `unreachable-pods` warning that the compiler would report for a suggested rule, if there is one.
    pub fn unreachable_pods_warning(&self) -> Option<Diagnostic> {
        let mut warnings = Diagnostics::default();
        lint(&self.evaluator, &mut warnings);
        let is_suggested =
            |warning: &Diagnostic| warning.location().is_some_and(|at| at.source.name() == SUGGESTION_FILE);
        warnings.iter().find(|warning| warning.code == Code::UnreachablePods && is_suggested(warning)).cloned()
    }
}
