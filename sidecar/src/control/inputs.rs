//! What the policy in force is made of: the policy as it was loaded, and the operator's lists.

use std::fmt::Write;

use egress_policy::{CompiledPolicy, Diagnostic, Diagnostics, Evaluator, write};

use super::load::{Lists, Sources};
use crate::engine::Snapshot;
use crate::errors::UpdateError;

/// How many of a policy's warnings are logged.
const MAX_WARNINGS: usize = 20;

#[derive(Clone)]
pub struct Loaded {
    pub current: CompiledPolicy,
    /// If the compiler made it: the policy as it came, which is what the NetworkPolicies were made from.
    pub compiled: Option<CompiledPolicy>,
    /// Where it came from, for people.
    pub origin: String,
}

impl Loaded {
    /// The text that is stored and hashed.
    pub(super) fn text(&self) -> String {
        write::to_text(&if self.compiled.is_some() {
            write::compiled(&self.current)
        } else {
            write::policy(&self.current.policy)
        })
    }
}

#[derive(Clone)]
pub struct Inputs {
    pub policy: Loaded,
    pub lists: Lists,
}

/// What `/status` says of the policy.
#[derive(Clone)]
pub struct Status {
    pub hash: String,
    pub origin: String,
    pub compiled: bool,
    /// Why the policy file, or a list, is not what is in force.
    pub file_error: Option<String>,
    pub lists_error: Option<String>,
}

impl Status {
    pub fn of(policy: &Loaded) -> Self {
        let digest = ring::digest::digest(&ring::digest::SHA256, policy.text().as_bytes());
        let hash = digest.as_ref().iter().fold("sha256:".to_owned(), |mut hash, byte| {
            let _ = write!(hash, "{byte:02x}");
            hash
        });
        Self {
            hash,
            origin: policy.origin.clone(),
            compiled: policy.compiled.is_some(),
            file_error: None,
            lists_error: None,
        }
    }

    /// Takes on another policy, and keeps the errors.
    pub(super) fn describe(&mut self, policy: &Loaded) {
        *self = Self { file_error: self.file_error.take(), lists_error: self.lists_error.take(), ..Self::of(policy) };
    }
}

/// Runs a reader. Its warnings go to the log, and its errors come back one a line.
pub(super) fn reading<T>(read: impl FnOnce(&mut Diagnostics) -> Option<T>) -> Result<T, UpdateError> {
    let mut diagnostics = Diagnostics::default();
    let value = diagnostics.unless_errors(read);
    let is_error = |diagnostic: &&Diagnostic| diagnostic.severity == egress_policy::Severity::Error;
    diagnostics
        .iter()
        .filter(|found| !is_error(found))
        .take(MAX_WARNINGS)
        .for_each(|warning| tracing::warn!("{warning}"));
    let errors = || diagnostics.iter().filter(is_error).take(MAX_WARNINGS).map(ToString::to_string).collect::<Vec<_>>();
    value.ok_or_else(|| UpdateError::Invalid(errors().join("\n")))
}

impl Inputs {
    pub fn snapshot(&self, sources: &Sources) -> Result<Snapshot, UpdateError> {
        let overrides = [self.lists.denied.clone(), sources.doh_denies.clone(), self.lists.allowed.clone()].concat();
        Ok(Snapshot::new(Evaluator::with_overrides(self.policy.current.clone(), overrides)?))
    }
}
