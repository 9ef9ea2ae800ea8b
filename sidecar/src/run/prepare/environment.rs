//! Builds the command's environment from this process's own, with placeholders instead of secrets.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;

use egress_policy::Credential;

use crate::secret::Secrets;
use crate::settings::VARIABLE_PREFIX;

pub type Environment = BTreeMap<OsString, OsString>;

/// These settings are removed from the command's environment. Most may contain a password, and a nested `run` would
/// reject the last one without the others.
const PRIVATE_SETTINGS: [&str; 5] =
    ["TOKEN", "UPSTREAM_PROXY", "UPSTREAM_PROXY_AUTH", "DENY_WEBHOOK", "UPSTREAM_PROXY_BY_NAME"];
const MIN_DISTINCTIVE_BYTES: usize = 12;

/// Returns whether a secret is long enough to search for. A shorter value, such as a user name, may occur in other text
/// by chance.
pub fn is_distinctive(secret: &[u8]) -> bool {
    secret.len() >= MIN_DISTINCTIVE_BYTES
}

/// Returns the command's environment. Each variable in `placeholders` is set to the placeholder, which also replaces
/// any secret inside other variables.
pub fn for_command<'a>(placeholders: impl Iterator<Item = &'a String>, secrets: &Secrets) -> Environment {
    let mut variables: Environment = std::env::vars_os().collect();
    for setting in PRIVATE_SETTINGS {
        variables.remove(OsStr::new(&format!("{VARIABLE_PREFIX}{setting}")));
    }
    for secret in secrets.values().flat_map(|source| source.0.values()).filter(|secret| is_distinctive(secret)) {
        for value in variables.values_mut() {
            *value = OsString::from_vec(without(secret, value.as_encoded_bytes()));
        }
    }
    variables.extend(placeholders.map(|name| (name.into(), Credential::PLACEHOLDER.into())));
    variables
}

fn without(secret: &[u8], mut text: &[u8]) -> Vec<u8> {
    let mut masked = Vec::new();
    while let Some((first, others)) = text.split_first() {
        if let Some(rest) = text.strip_prefix(secret) {
            masked.extend(Credential::PLACEHOLDER.bytes());
            text = rest;
        } else {
            masked.push(*first);
            text = others;
        }
    }
    masked
}
