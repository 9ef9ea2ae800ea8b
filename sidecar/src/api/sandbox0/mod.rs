//! Implements sandbox0's routes under `/api/v1`, which manage credential sources and a sandbox's network policy.

mod credential_sources;
mod network_policy;
mod translation;

use hyper::{Method, StatusCode};
use serde_json::{Map, Value, json};
use tokio::sync::Mutex;

use super::status::warnings_key;
use super::{Api, Response, body, json_response, status_of};
use crate::errors::UpdateError;

pub const ROOT: &str = "/api/v1/";

/// The state of the single sandbox that these routes serve.
#[derive(Default)]
pub struct Sandbox {
    /// The sandbox id that requests must name. If it is empty, any id is accepted.
    id: String,
    /// The hash of the policy that resulted from the last PUT, and that PUT's body with the bindings that it inherited.
    last_put: Mutex<Option<(String, Value)>>,
}

impl Sandbox {
    pub fn new(id: String) -> Self {
        Self { id, last_put: Mutex::new(None) }
    }
}

pub fn failure(status: StatusCode, message: &str) -> Response {
    let code = status.canonical_reason().unwrap_or_default().to_ascii_lowercase().replace(' ', "_");
    json_response(status, &json!({"success": false, "error": {"code": code, "message": message.trim_end()}}))
}

impl Api {
    /// Handles a request that presented the token. `rest` is the part of the path after [`ROOT`].
    pub(super) async fn sandbox0(&self, method: &Method, rest: &str, body: &[u8]) -> Response {
        if let Some(error) = self.policy_manager.refuse_writes_under_claims().err().filter(|_| method != Method::GET) {
            return failure(status_of(&error), &error.to_string());
        }
        if method != Method::GET && self.policy_manager.status().is_replicated {
            return failure(StatusCode::FORBIDDEN, "with several replicas, a write would reach only one");
        }
        let segments: Vec<&str> = rest.trim_end_matches('/').split('/').collect();
        let is_served = |id: &str| self.sandbox.id.is_empty() || self.sandbox.id == body::name(id);
        let outcome = match (segments.as_slice(), method) {
            (["credential-sources"], &Method::GET) => Ok(self.list_sources().await),
            (["credential-sources"], &Method::POST) => self.write_source(None, body).await,
            (["credential-sources", name], &Method::GET) => self.read_source(&body::name(name)).await,
            (["credential-sources", name], &Method::PUT) => self.write_source(Some(body::name(name)), body).await,
            (["credential-sources", name], &Method::DELETE) => self.delete_source(&body::name(name)).await,
            (["sandboxes", id, "network"], _) if !is_served(id) => {
                Err(UpdateError::NotFound("sandbox not found".to_owned()))
            }
            (["sandboxes", _, "network"], &Method::GET) => self.read_network().await,
            (["sandboxes", _, "network"], &Method::PUT) => self.write_network(body).await,
            (["credential-sources"] | ["credential-sources", _] | ["sandboxes", _, "network"], _) => {
                return failure(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method");
            }
            _ => Err(UpdateError::NotFound("the routes are credential-sources, and sandboxes/{id}/network".to_owned())),
        };
        let status = if method == Method::POST { StatusCode::CREATED } else { StatusCode::OK };
        match outcome {
            Ok(data) => {
                let mut reply = Map::from_iter([("success".to_owned(), true.into()), ("data".to_owned(), data)]);
                if method == Method::PUT && segments.last() == Some(&"network") {
                    reply.extend(warnings_key(&self.policy_manager.status()));
                }
                json_response(status, &reply.into())
            }
            Err(error) => failure(status_of(&error), &error.to_string()),
        }
    }
}
