//! Implements the state of OpenSandbox's credential vault: named secrets, the bindings that use them, and a revision
//! counter.

mod binding;

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::Credential;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::decision::FilledCredential;
use crate::errors::UpdateError;
use crate::secret::{Injection, Source};
use binding::{Binding, BindingRequest};

/// The vault stores at most this many secrets, and at most this many bindings.
const MAX_ENTRIES: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Creation {
    credentials: Option<Vec<Secret>>,
    bindings: Option<Vec<BindingRequest>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Patch {
    expected_revision: Option<u64>,
    credentials: Option<Changes<Secret>>,
    bindings: Option<Changes<BindingRequest>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Changes<T> {
    add: Option<Vec<T>>,
    replace: Option<Vec<T>>,
    delete: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Secret {
    name: String,
    source: SecretSource,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SecretSource {
    #[serde(rename = "type")]
    kind: Option<String>,
    value: Option<String>,
    endpoint: Option<String>,
}

#[derive(Clone, Default)]
pub struct State {
    pub revision: u64,
    /// The secrets by name, each with the revision in which it was last set.
    values: BTreeMap<String, (Vec<u8>, u64)>,
    bindings: BTreeMap<String, Binding>,
}

impl Secret {
    fn read(self, revision: u64) -> Result<(String, (Vec<u8>, u64)), String> {
        let SecretSource { kind, value, endpoint } = self.source;
        match (kind.as_deref().map_or("", str::trim), value.filter(|value| !value.is_empty())) {
            ("exchange", _) => Err("the source type `exchange` is not supported; use `inline`".to_owned()),
            ("" | "inline", Some(value)) if endpoint.is_none() => Ok((self.name, (value.into(), revision))),
            _ => {
                Err(format!("the credential {:?} needs a source of the type `inline`, with a `value` alone", self.name))
            }
        }
    }
}

impl<T> Changes<T> {
    /// Applies the changes to `entries`. A name may appear in only one change.
    fn apply<V>(
        self,
        what: &str,
        entries: &mut BTreeMap<String, V>,
        read: impl Fn(T) -> Result<(String, V), String>,
    ) -> Result<(), String> {
        let mut changes: Vec<(String, Option<V>, bool)> =
            self.delete.into_iter().flatten().map(|name| (name, None, true)).collect();
        for (list, must_exist) in [(self.replace, true), (self.add, false)] {
            for item in list.into_iter().flatten() {
                let (name, value) = read(item)?;
                changes.push((name, Some(value), must_exist));
            }
        }
        let mut seen = BTreeSet::new();
        for (name, value, must_exist) in changes {
            let name = name.trim().to_owned();
            if name.is_empty() || !seen.insert(name.clone()) {
                return Err(format!("the {what} name {name:?} is blank, or is given twice"));
            }
            if entries.contains_key(&name) != must_exist {
                return Err(format!(
                    "the {what} {name:?} {}",
                    if must_exist { "does not exist" } else { "exists already" }
                ));
            }
            match value {
                Some(value) => entries.insert(name, value),
                None => entries.remove(&name),
            };
        }
        if entries.len() > MAX_ENTRIES {
            Err(format!("the vault holds at most {MAX_ENTRIES} of each {what}"))
        } else {
            Ok(())
        }
    }
}

impl State {
    pub fn create(creation: Creation) -> Result<Self, UpdateError> {
        let credentials = Some(Changes { add: creation.credentials, replace: None, delete: None });
        let bindings = Some(Changes { add: creation.bindings, replace: None, delete: None });
        Self::default().patched(Patch { expected_revision: None, credentials, bindings })
    }

    pub fn patched(&self, patch: Patch) -> Result<Self, UpdateError> {
        if let Some(expected) = patch.expected_revision.filter(|expected| *expected != self.revision) {
            let message = format!("expectedRevision is {expected}, and the vault is at revision {}", self.revision);
            return Err(UpdateError::Conflict(message));
        }
        let mut next = Self { revision: self.revision + 1, ..self.clone() };
        next.change(patch).map_err(UpdateError::Invalid)?;
        Ok(next)
    }

    fn change(&mut self, patch: Patch) -> Result<(), String> {
        let revision = self.revision;
        if let Some(changes) = patch.credentials {
            changes.apply("credential", &mut self.values, |secret| secret.read(revision))?;
        }
        if let Some(changes) = patch.bindings {
            changes.apply("binding", &mut self.bindings, Binding::read)?;
        }
        for (name, binding) in &self.bindings {
            let mut later = self.bindings.range(name.clone()..).skip(1);
            if let Some((other, _)) = later.find(|(_, other)| binding.is_ambiguous_with(other)) {
                return Err(format!("the bindings {name:?} and {other:?} can match the same request"));
            }
        }
        let missing_credentials =
            self.fill().into_iter().find_map(|(binding, filled)| Some((binding.name, filled.err()?)));
        missing_credentials.map_or(Ok(()), |(name, why)| Err(format!("the binding {name:?} cannot be used: {why}")))
    }

    /// Returns the bindings as credentials with their values. Those for exact hosts come before those for wildcards.
    pub fn fill(&self) -> Vec<(Credential, FilledCredential)> {
        let source = Source(self.values.iter().map(|(name, (value, _))| (name.clone(), value.clone())).collect());
        let mut filled = Vec::new();
        for wildcard in [false, true] {
            for binding in self.bindings.values() {
                let credential = binding.credential(wildcard);
                if !credential.hosts.is_empty() {
                    let injection = Injection::new(&credential, binding.substitutions(), &source);
                    filled.push((credential, injection.map(Into::into)));
                }
            }
        }
        filled
    }

    pub fn credentials(&self) -> Vec<Value> {
        self.values
            .iter()
            .map(|(name, (_, revision))| json!({"name": name, "sourceType": "inline", "revision": revision}))
            .collect()
    }

    pub fn bindings(&self) -> Vec<Value> {
        self.bindings.values().map(|binding| binding.to_json(self.revision)).collect()
    }
}
