//! What a policy needs for TLS decryption: a CA and credentials for our container, and trust in the CA for the
//! workload.

use std::collections::BTreeSet;

use egress_authority::trust;
use egress_policy::{CompiledPolicy, Credential};

use super::layout::Layout;

pub(crate) const CA_FOLDER: &str = "/var/lib/egress/ca";
/// The folder of the files that make the workload's clients trust the CA.
pub(crate) const TRUST_FOLDER: &str = "/var/lib/egress/trust";
/// The folder that has one subfolder for each source of credentials.
pub(crate) const CREDENTIALS_FOLDER: &str = "/etc/egress/credentials";
/// The Secret that `egress-compile ca` prints. A policy's name has no dot, so no policy's object can have this name.
pub(crate) const CA_SECRET: &str = "egress.authority";
/// The ConfigMap that `egress-compile ca` prints.
pub(crate) const TRUST_CONFIG_MAP: &str = "egress.trust";

#[derive(Clone)]
pub(crate) struct Decryption {
    /// The names of the Secrets from which the policy's credentials take their values.
    pub sources: BTreeSet<String>,
    pub ca: CaOrigin,
}

/// Where the CA that signs the certificates for decrypted connections comes from.
#[derive(Clone, Copy)]
pub(crate) enum CaOrigin {
    /// The sidecar generates a CA for its own pod.
    Generated,
    /// The CA was created beforehand, so that all replicas of a gateway can share it.
    Provided,
}

impl Decryption {
    /// Returns `None` for a policy that decrypts nothing.
    pub fn of(policy: &CompiledPolicy) -> Option<Self> {
        let sources = policy.policy.credentials.iter().map(|credential| credential.source.clone()).collect();
        let ca = match Layout::of(policy) {
            Layout::Sidecar => CaOrigin::Generated,
            Layout::Gateway(_) => CaOrigin::Provided,
        };
        policy.decrypts().then_some(Self { sources, ca })
    }

    /// Returns the names of the Secrets that a workload must not use.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        self.sources.iter().map(String::as_str).chain([CA_SECRET])
    }
}

/// Returns a workload's environment variables: those that make its clients trust the CA, and the placeholders that
/// stand in for credentials.
pub(crate) fn workload_variables(policy: &CompiledPolicy) -> Vec<(&str, String)> {
    let mut variables = trust::variables(TRUST_FOLDER);
    for name in policy.policy.credentials.iter().flat_map(|credential| &credential.env) {
        if variables.iter().all(|(known, _)| known != name) {
            variables.push((name, Credential::PLACEHOLDER.to_owned()));
        }
    }
    variables
}
