//! Stores the secrets that were supplied through the API. They are kept only in memory.

use std::collections::BTreeMap;

use egress_policy::Credential;
use jiff::Timestamp;

use super::opensandbox;
use crate::decision::FilledCredential;
use crate::secret::{Injection, Secrets, Source};

#[derive(Clone, Default)]
pub struct ApiSecrets {
    pub opensandbox: Option<opensandbox::State>,
    /// The credential sources by name. Each overrides the folder of the same name in `--credentials-dir`.
    pub sources: BTreeMap<String, ApiSource>,
}

#[derive(Clone)]
pub struct ApiSource {
    pub values: Source,
    pub version: u64,
    pub created: Timestamp,
    pub updated: Timestamp,
}

impl ApiSecrets {
    /// Returns the bindings of OpenSandbox's vault followed by the policy's own credentials, each with its values.
    pub fn fill(&self, own: &[Credential], files: &Secrets) -> (Vec<Credential>, Vec<FilledCredential>) {
        let none = Source::default();
        let fill_own = |credential: &Credential| {
            let from_api = self.sources.get(&credential.source).map(|source| &source.values);
            let source = from_api.or(files.get(&credential.source)).unwrap_or(&none);
            (credential.clone(), Injection::new(credential, &[], source).map(Into::into))
        };
        self.opensandbox.iter().flat_map(opensandbox::State::fill).chain(own.iter().map(fill_own)).unzip()
    }
}
