//! Reads what `diff` and `explain` take: policies as their authors wrote them, or as the compiler wrote them.

use std::borrow::Cow;
use std::path::Path;

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, Located, Policy, read};
use egress_tiers::Profile;

use crate::compile::policy::{Defaults, compile, compile_without_warnings};
use crate::format::input::sources_or_generated;

pub enum Input {
    Source(Box<Policy>),
    /// A compiled policy has its own tier, facts and layout, so no profile applies to it.
    Compiled(Box<CompiledPolicy>),
}

impl Input {
    /// Reads every policy in a file, in a folder, or on standard input.
    pub fn read(path: &Path, diagnostics: &mut Diagnostics) -> Vec<Self> {
        let mut inputs = Vec::new();
        for source in sources_or_generated(path, diagnostics) {
            match read::generated::compiled_policies(&source, diagnostics) {
                Some(compiled) => inputs.extend(compiled.into_iter().map(Box::new).map(Self::Compiled)),
                None => inputs.extend(read::policies(&source, diagnostics).into_iter().map(Box::new).map(Self::Source)),
            }
        }
        inputs
    }

    pub fn policy(&self) -> &Policy {
        match self {
            Self::Source(policy) => policy,
            Self::Compiled(compiled) => &compiled.policy,
        }
    }

    pub fn is_compiled(&self) -> bool {
        matches!(self, Self::Compiled(_))
    }

    /// Returns the profile that describes this policy's cluster. A compiled policy brings its own facts and tier.
    pub fn profile<'a>(&self, given: &'a Profile) -> Cow<'a, Profile> {
        let Self::Compiled(compiled) = self else { return Cow::Borrowed(given) };
        let mut profile = given.clone();
        profile.facts = compiled.facts.clone();
        profile.default_tier = compiled.tier.name.clone();
        profile.tiers.insert(compiled.tier.name.clone(), compiled.tier.clone());
        Cow::Owned(profile)
    }

    /// Builds the evaluator, and reports only errors.
    pub fn evaluator(self, profile: &Profile, defaults: &Defaults, diagnostics: &mut Diagnostics) -> Option<Evaluator> {
        match self {
            Self::Source(policy) => compile_without_warnings(*policy, profile, defaults, diagnostics),
            Self::Compiled(compiled) => {
                diagnostics.take(in_namespace(*compiled, defaults.namespace.as_deref()).and_then(Evaluator::new))
            }
        }
    }

    /// Like [`Self::evaluator`], but also reports the warnings of a policy that is not compiled yet.
    pub fn evaluator_with_warnings(
        self,
        profile: &Profile,
        defaults: &Defaults,
        diagnostics: &mut Diagnostics,
    ) -> Option<Evaluator> {
        match self {
            Self::Source(policy) => compile(*policy, profile, defaults, diagnostics),
            Self::Compiled(_) => self.evaluator(profile, defaults, diagnostics),
        }
    }
}

/// Applies `--namespace` to a compiled policy.
fn in_namespace(mut compiled: CompiledPolicy, namespace: Option<&str>) -> Result<CompiledPolicy, Diagnostic> {
    let Some(namespace) = namespace else { return Ok(compiled) };
    let location = compiled.policy.location.clone();
    let own = compiled.policy.namespace.get_or_insert_with(|| Located { value: namespace.to_owned(), location });
    if own.value != namespace {
        let message = format!("`--namespace {namespace}` contradicts the compiled policy");
        return Err(Diagnostic::error(Code::Conflict, message).at(&own.location, "").help("remove the flag"));
    }
    Ok(compiled)
}
