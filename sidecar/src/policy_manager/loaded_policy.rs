//! A policy as it was read, with its origin and its revision, and how the diagnostics from reading it are reported.

use std::fmt::Write;

use egress_policy::{CompiledPolicy, Diagnostic, Diagnostics, write};

use super::network_policy_limits;
use crate::errors::UpdateError;

/// At most this many of a policy's warnings are logged.
const MAX_WARNINGS: usize = 20;

#[derive(Clone)]
pub struct LoadedPolicy {
    pub current: CompiledPolicy,
    /// The policy as `egress-compile` wrote it, if it did. The NetworkPolicies were generated from this version.
    pub compiled: Option<CompiledPolicy>,
    /// A description of where the policy came from, for logs and `/status`.
    pub origin: String,
    /// The hash of the text that the policy was read from. A write through the API does not change it.
    pub revision: String,
    /// Does the same as `revision`, and also covers the files that the text includes.
    pub(super) content_hash: String,
    /// Whether the API has changed the policy since it was read.
    pub is_edited: bool,
    /// What the API's changes allow, but the NetworkPolicies still block.
    pub warnings: Vec<String>,
}

pub(super) fn hash(text: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
    digest.as_ref().iter().fold("sha256:".to_owned(), |mut hash, byte| {
        let _ = write!(hash, "{byte:02x}");
        hash
    })
}

impl LoadedPolicy {
    /// Returns this policy after the API has changed it to `current`.
    pub(super) fn edited(&self, current: CompiledPolicy, has_upstream_proxy: bool) -> Result<Self, UpdateError> {
        let warnings = match self.compiled.as_ref().filter(|compiled| compiled.facts.dns.is_some()) {
            Some(compiled) => network_policy_limits::warnings(&current, compiled, has_upstream_proxy)?,
            None => Vec::new(),
        };
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(Self {
            current,
            compiled: self.compiled.clone(),
            origin: "the API".to_owned(),
            revision: self.revision.clone(),
            content_hash: self.content_hash.clone(),
            is_edited: true,
            warnings,
        })
    }

    /// Returns the policy as the text that is stored and hashed.
    pub(super) fn text(&self) -> String {
        write::to_text(&if self.compiled.is_some() {
            write::compiled(&self.current)
        } else {
            write::policy(&self.current.policy)
        })
    }
}

/// Runs a policy reader. Its warnings are logged, and its errors are returned as one message with a line for each.
pub(super) fn with_diagnostics<T>(read: impl FnOnce(&mut Diagnostics) -> Option<T>) -> Result<T, UpdateError> {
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
