//! Implements the routes that read and write the policy in sandbox0's format.

use std::borrow::Cow;

use serde_json::Value;

use super::translation;
use crate::api::{Api, body, status};
use crate::errors::UpdateError;
use crate::policy_manager::Edit;

/// The JSON pointers at which a sandbox0 policy may list its credential bindings.
const BINDING_LISTS: [&str; 3] = ["/credentialBindings", "/credential_bindings", "/credentials/bindings"];

impl Api {
    pub(super) async fn write_network(&self, body: &[u8]) -> Result<Value, UpdateError> {
        let mut policy: Value = body::json(body)?;
        if policy.get("mode").is_none() {
            return Err(UpdateError::Invalid("`mode` is missing; add `block-all` or `allow-all`".to_owned()));
        }
        // The lock is kept until the end, so that a concurrent write cannot remove the bindings that this one inherits.
        let mut last_put = self.sandbox.last_put.lock().await;
        let (mut body, kept) = (Cow::from(body), self.bindings(last_put.as_ref()));
        // As in sandbox0, a policy with no list of bindings keeps the earlier ones, and an empty list removes them.
        let keeps = binding_lists(&policy).next().is_none() && !kept.is_empty();
        if let Some(keys) = policy.as_object_mut().filter(|_| keeps) {
            keys.shift_remove("credential_bindings");
            keys.insert("credentialBindings".to_owned(), kept.into());
            body = egress_policy::write::to_text(&policy).into_bytes().into();
        }
        let written = self
            .policy_manager
            .edit(Edit::Replace, &body, self.max_rules, |status| self.access.permit_write_with_token(status))
            .await?;
        *last_put = Some((written.hash, policy.clone()));
        Ok(policy)
    }

    pub(super) async fn read_network(&self) -> Result<Value, UpdateError> {
        let last_put = self.sandbox.last_put.lock().await;
        if let Some((_, policy)) = last_put.as_ref().filter(|(hash, _)| *hash == self.policy_manager.status().hash) {
            return Ok(policy.clone());
        }
        // An approximate answer would be unsafe: a client that wrote it back would drop restrictions from the policy.
        let inexpressible =
            || UpdateError::Conflict("sandbox0's format cannot hold this policy; read /policy".to_owned());
        let active = self.reporter.lease_manager.policy().get().own_policy();
        let mut policy = translation::policy(&active).ok_or_else(inexpressible)?;
        if let Some(keys) = policy.as_object_mut() {
            keys.extend(status::tier_key(self.policy_manager.status()));
        }
        Ok(policy)
    }

    /// Returns the bindings of the last PUT, or those of the active policy if it has changed since that PUT.
    fn bindings(&self, last_put: Option<&(String, Value)>) -> Vec<Value> {
        match last_put.filter(|(hash, _)| *hash == self.policy_manager.status().hash) {
            Some((_, policy)) => binding_lists(policy).filter_map(Value::as_array).flatten().cloned().collect(),
            None => translation::bindings(&self.reporter.lease_manager.policy().get().own_policy().policy.credentials),
        }
    }
}

fn binding_lists(policy: &Value) -> impl Iterator<Item = &Value> {
    BINDING_LISTS.iter().filter_map(|pointer| policy.pointer(pointer)).filter(|list| !list.is_null())
}
