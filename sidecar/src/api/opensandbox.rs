//! Implements OpenSandbox's routes under `/credential-vault`.

use hyper::{Method, StatusCode};
use serde_json::{Value, json};

use super::{Api, Response, body, error_response, json_response, method_not_allowed, ok, text};
use crate::errors::UpdateError;
use crate::secret_sources::ApiSecrets;
use crate::secret_sources::opensandbox::State;
use crate::settings::Mode;

pub const ROOT: &str = "/credential-vault";

fn not_found(what: &str) -> UpdateError {
    UpdateError::NotFound(format!("{what} not found"))
}

fn vault(api_secrets: &ApiSecrets) -> Result<&State, UpdateError> {
    api_secrets.opensandbox.as_ref().ok_or_else(|| not_found("credential vault"))
}

fn to_json(state: &State) -> Value {
    json!({"revision": state.revision, "credentials": state.credentials(), "bindings": state.bindings()})
}

impl Api {
    /// Handles a request to the vault. `rest` is the part of the path after [`ROOT`].
    pub(super) async fn credential_vault(&self, method: &Method, rest: &str, body: &[u8]) -> Response {
        let outcome = match (rest.trim_end_matches('/'), method) {
            (rest, &Method::GET) => self.read_vault(rest).await,
            ("", &Method::POST | &Method::PATCH | &Method::DELETE) => match self.unmet_condition() {
                Some(why) => {
                    return text(StatusCode::PRECONDITION_FAILED, format!("the credential vault needs {why}\n"));
                }
                None => self.write_vault(method, body).await,
            },
            ("", _) => return method_not_allowed("GET, POST, PATCH, DELETE"),
            _ => return method_not_allowed("GET"),
        };
        outcome.unwrap_or_else(|error| error_response(&error))
    }

    fn unmet_condition(&self) -> Option<&'static str> {
        if self.access.token.is_none() {
            Some("a token; set OPENSANDBOX_EGRESS_TOKEN")
        } else if !self.serves_vault {
            Some("OPENSANDBOX_EGRESS_MITMPROXY_TRANSPARENT")
        } else if matches!(self.reporter.mode, Mode::Dns | Mode::Disabled) {
            Some("the mode dns+nft")
        } else if self.policy_manager.status().is_replicated {
            Some("a single replica, since a write reaches only one")
        } else {
            None
        }
    }

    async fn read_vault(&self, rest: &str) -> Result<Response, UpdateError> {
        let api_secrets = self.policy_manager.api_secrets().await;
        let state = vault(&api_secrets)?;
        let Some(rest) = rest.strip_prefix('/') else { return Ok(ok(&to_json(state))) };
        let (list, name) = rest.split_once('/').map_or((rest, None), |(list, name)| (list, Some(body::name(name))));
        let entries = match list {
            "credentials" => state.credentials(),
            "bindings" => state.bindings(),
            _ => return Err(not_found("route")),
        };
        let Some(name) = name else { return Ok(ok(&json!({"revision": state.revision, list: entries}))) };
        let entry = entries.iter().find(|entry| entry.get("name").is_some_and(|own| *own == name));
        entry.map(ok).ok_or_else(|| not_found(list.trim_end_matches('s')))
    }

    async fn write_vault(&self, method: &Method, body: &[u8]) -> Result<Response, UpdateError> {
        let change = |api_secrets: &mut ApiSecrets| {
            let (status, next) = match *method {
                Method::POST if api_secrets.opensandbox.is_some() => {
                    return Err(UpdateError::Conflict("credential vault already exists".to_owned()));
                }
                Method::POST => (StatusCode::CREATED, Some(State::create(body::json(body)?)?)),
                Method::PATCH => (StatusCode::OK, Some(vault(api_secrets)?.patched(body::json(body)?)?)),
                _ => vault(api_secrets).map(|_| (StatusCode::NO_CONTENT, None))?,
            };
            api_secrets.opensandbox = next;
            Ok(api_secrets
                .opensandbox
                .as_ref()
                .map_or_else(|| text(status, ""), |state| json_response(status, &to_json(state))))
        };
        self.policy_manager.update_api_secrets(change).await
    }
}
