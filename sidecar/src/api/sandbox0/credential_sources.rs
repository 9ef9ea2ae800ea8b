//! Implements sandbox0's credential sources. The API accepts their values, and never returns them.

use std::collections::BTreeMap;

use egress_policy::Credential;
use hyper::header::HeaderValue;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::api::{Api, body};
use crate::errors::UpdateError;
use crate::secret::Source;
use crate::secret_sources::{ApiSecrets, ApiSource};

const KIND: &str = "static_headers";
const MAX_SOURCES: usize = 1000;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SourceRequest {
    #[serde(default)]
    name: String,
    resolver_kind: String,
    spec: Spec,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Spec {
    static_headers: Option<StaticHeaders>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StaticHeaders {
    values: Option<BTreeMap<String, String>>,
}

impl SourceRequest {
    fn values(self) -> Result<Source, String> {
        if self.resolver_kind != KIND {
            return Err(format!("the resolver kind {:?} is not supported; use `{KIND}`", self.resolver_kind));
        }
        let values = self.spec.static_headers.ok_or("`spec.staticHeaders` is missing")?.values.unwrap_or_default();
        if let Some((key, _)) = values.iter().find(|(_, value)| HeaderValue::from_bytes(value.as_bytes()).is_err()) {
            return Err(format!("the value of {key:?} holds a line break or another control character"));
        }
        Ok(Source(values.into_iter().map(|(key, value)| (key, value.into())).collect()))
    }
}

fn to_json(name: &str, source: &ApiSource) -> Value {
    json!({
        "name": name,
        "resolverKind": KIND,
        "currentVersion": source.version,
        "status": "active",
        "createdAt": source.created.to_string(),
        "updatedAt": source.updated.to_string(),
    })
}

fn not_found() -> UpdateError {
    UpdateError::NotFound("credential source not found".to_owned())
}

impl Api {
    pub(super) async fn list_sources(&self) -> Value {
        self.policy_manager.api_secrets().await.sources.iter().map(|(name, source)| to_json(name, source)).collect()
    }

    pub(super) async fn read_source(&self, name: &str) -> Result<Value, UpdateError> {
        self.policy_manager
            .api_secrets()
            .await
            .sources
            .get(name)
            .map(|source| to_json(name, source))
            .ok_or_else(not_found)
    }

    /// Replaces the source that is named in the URL path. If the path names none, it creates a source.
    pub(super) async fn write_source(&self, in_path: Option<String>, body: &[u8]) -> Result<Value, UpdateError> {
        let written: SourceRequest = body::json(body)?;
        let name = Credential::file_name(in_path.as_deref().unwrap_or(written.name.trim()));
        let name = name.map_err(|invalid| UpdateError::Invalid(invalid.to_string()))?;
        let (values, now) = (written.values().map_err(UpdateError::Invalid)?, jiff::Timestamp::now());
        let change = |api_secrets: &mut ApiSecrets| {
            let (version, created) = match (api_secrets.sources.get(&name), &in_path) {
                (Some(old), Some(_)) => (old.version + 1, old.created),
                (Some(_), None) => return Err(UpdateError::Conflict("credential source already exists".to_owned())),
                (None, Some(_)) => return Err(not_found()),
                (None, None) if api_secrets.sources.len() >= MAX_SOURCES => {
                    return Err(UpdateError::Invalid(format!("at most {MAX_SOURCES} sources are held")));
                }
                (None, None) => (1, now),
            };
            let source = ApiSource { values, version, created, updated: now };
            let data = to_json(&name, &source);
            api_secrets.sources.insert(name, source);
            Ok(data)
        };
        self.policy_manager.update_api_secrets(change).await
    }

    pub(super) async fn delete_source(&self, name: &str) -> Result<Value, UpdateError> {
        self.policy_manager
            .update_api_secrets(|api_secrets| api_secrets.sources.remove(name).ok_or_else(not_found))
            .await?;
        Ok(json!({"message": "credential source deleted"}))
    }
}
