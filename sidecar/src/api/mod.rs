//! Serves the HTTP API, which is compatible with the clients of OpenSandbox and sandbox0.

mod access;
mod body;
mod claims;
mod opensandbox;
mod readiness;
mod sandbox0;
mod status;

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::Value;
use tokio::net::TcpStream;

use crate::errors::UpdateError;
use crate::listener::{Pool, Slot};
use crate::policy_manager::{Edit, PolicyManager};

pub use access::{Access, Token, Writers};
pub use readiness::Readiness;
pub use sandbox0::Sandbox;
pub use status::StatusReporter;

pub const MAX_CLIENTS: usize = 64;
/// A client has this long to send a request's head, and this long again to send its body.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

type Response = hyper::Response<Full<Bytes>>;

pub struct Api {
    pub access: Access,
    pub policy_manager: Arc<PolicyManager>,
    pub reporter: StatusReporter,
    /// The maximum number of rules that the policy may have after a write, or 0 for no limit.
    pub max_rules: usize,
    /// Whether the process is shutting down. `/healthz` then fails, so that no new clients are sent here.
    pub is_draining: AtomicBool,
    /// Whether OpenSandbox's credential vault is enabled.
    pub serves_vault: bool,
    pub sandbox: Sandbox,
}

impl Api {
    pub async fn serve(self: Arc<Self>, pool: Arc<Pool>, listener: TcpListener) -> io::Result<()> {
        pool.serve(listener, |stream, peer, slot| Arc::clone(&self).connection(stream, peer.ip(), slot)).await
    }

    async fn connection(self: Arc<Self>, stream: TcpStream, peer: IpAddr, slot: Arc<Slot>) -> io::Result<()> {
        let service =
            hyper::service::service_fn(|request| async { Ok::<_, Infallible>(self.route(request, peer, &slot).await) });
        let mut server = hyper::server::conn::http1::Builder::new();
        server.timer(TokioTimer::new()).header_read_timeout(READ_TIMEOUT).max_buf_size(16 << 10).half_close(true);
        server.serve_connection(TokioIo::new(stream), service).await.map_err(io::Error::other)
    }

    async fn route(self: &Arc<Self>, request: Request<Incoming>, peer: IpAddr, slot: &Slot) -> Response {
        slot.touch();
        let (path, method) = (request.uri().path(), request.method());
        if let Some(rest) = path.strip_prefix(sandbox0::ROOT) {
            if !self.access.is_authorized_bearer(request.headers()) {
                return sandbox0::failure(
                    StatusCode::UNAUTHORIZED,
                    "these routes need OPENSANDBOX_EGRESS_TOKEN, as a bearer",
                );
            }
            let (method, rest) = (method.clone(), rest.to_owned());
            return self
                .with_body(request, slot, |api, body| async move { api.sandbox0(&method, &rest, &body).await })
                .await;
        }
        if !matches!(path, "/healthz" | "/metrics" | "/revision" | "/revision/claims")
            && !self.access.is_authorized(request.headers())
        {
            return text(StatusCode::UNAUTHORIZED, "the header OPENSANDBOX-EGRESS-AUTH must hold the token\n");
        }
        if let Some(rest) = path.strip_prefix(opensandbox::ROOT).filter(|rest| rest.is_empty() || rest.starts_with('/'))
        {
            let (method, rest) = (method.clone(), rest.to_owned());
            if self.access.token.is_none() {
                return self.credential_vault(&method, &rest, &[]).await;
            }
            return self
                .with_body(request, slot, |api, body| async move { api.credential_vault(&method, &rest, &body).await })
                .await;
        }
        let edit = match (path, method) {
            ("/healthz", &Method::GET | &Method::HEAD) => {
                return match self.reporter.lease_manager.firewall_error() {
                    None if self.is_draining.load(Ordering::Relaxed) => {
                        text(StatusCode::SERVICE_UNAVAILABLE, "draining")
                    }
                    None if self.reporter.awaits_pods() => {
                        let reason = self.reporter.pod_watch_error().unwrap_or_else(|| "reading the claims".to_owned());
                        text(StatusCode::SERVICE_UNAVAILABLE, reason)
                    }
                    None if self.reporter.readiness.is_waiting() => {
                        let reason = format!("waiting for the NetworkPolicy: {}", self.reporter.readiness.reason());
                        text(StatusCode::SERVICE_UNAVAILABLE, reason)
                    }
                    None => text(StatusCode::OK, "ok"),
                    Some(why) => text(StatusCode::SERVICE_UNAVAILABLE, why),
                };
            }
            ("/metrics", &Method::GET) => {
                return respond(StatusCode::OK, "text/plain; version=0.0.4", self.reporter.metrics());
            }
            ("/status", &Method::GET) => return ok(&self.reporter.status(self.policy_manager.status())),
            ("/revision", &Method::GET) => return self.revision(request.uri().query()).await,
            ("/revision/claims", &Method::GET) => return self.claims().await,
            ("/policy", &Method::GET) => return ok(&self.reporter.policy(self.policy_manager.status())),
            ("/policy", &Method::POST | &Method::PUT) => Edit::Replace,
            ("/policy", &Method::PATCH) => Edit::Patch,
            ("/policy", &Method::DELETE) => Edit::Delete,
            ("/policy", _) => return method_not_allowed("GET, POST, PUT, PATCH, DELETE"),
            ("/healthz" | "/metrics" | "/revision" | "/revision/claims" | "/status", _) => {
                return method_not_allowed("GET");
            }
            _ => {
                return text(
                    StatusCode::NOT_FOUND,
                    "the routes are /policy, /status, /revision, /healthz and /metrics\n",
                );
            }
        };
        if let Err(error) = self.policy_manager.refuse_writes_under_claims() {
            return error_response(&error);
        }
        if let Err(why) = self.access.permit_write(&self.policy_manager.status(), peer) {
            return error_response(&UpdateError::Forbidden(why));
        }
        let write = move |api: Arc<Self>, body: Bytes| async move {
            // Permission is checked again, because a compiled policy may have been loaded while the body was arriving.
            match api
                .policy_manager
                .edit(edit, &body, api.max_rules, |status| api.access.permit_write(status, peer))
                .await
            {
                Ok(status) => {
                    let mut reply = api.reporter.summary();
                    reply.extend(status::warnings_key(&status));
                    ok(&reply.into())
                }
                Err(error) => error_response(&error),
            }
        };
        self.with_body(request, slot, write).await
    }

    /// Reads the body of a request that may change something, and passes it to `handle`.
    async fn with_body<F: Future<Output = Response> + Send + 'static>(
        self: &Arc<Self>,
        request: Request<Incoming>,
        slot: &Slot,
        handle: impl FnOnce(Arc<Self>, Bytes) -> F,
    ) -> Response {
        // A busy connection is never closed to make room, so the workload cannot interrupt a writer with a flood of
        // connections.
        slot.set_busy(true);
        let response = match body::read(request.into_body()).await {
            // The handler runs as its own task, so that a client that disconnects cannot leave an update half done.
            Ok(body) => tokio::spawn(handle(Arc::clone(self), body)).await,
            Err((status, why)) => Ok(text(status, why)),
        };
        slot.set_busy(false);
        response.unwrap_or_else(|_| text(StatusCode::INTERNAL_SERVER_ERROR, "the update was interrupted\n"))
    }
}

fn respond(status: StatusCode, kind: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

fn text(status: StatusCode, body: impl Into<String>) -> Response {
    respond(status, "text/plain; charset=utf-8", body.into())
}

fn ok(body: &Value) -> Response {
    json_response(StatusCode::OK, body)
}

fn json_response(status: StatusCode, body: &Value) -> Response {
    respond(status, "application/json", format!("{body}\n"))
}

fn method_not_allowed(methods: &'static str) -> Response {
    let mut response = text(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {methods}\n"));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
    response
}

fn status_of(error: &UpdateError) -> StatusCode {
    match error {
        UpdateError::Forbidden(_) => StatusCode::FORBIDDEN,
        UpdateError::Invalid(_) => StatusCode::BAD_REQUEST,
        UpdateError::NotFound(_) => StatusCode::NOT_FOUND,
        UpdateError::Conflict(_) => StatusCode::CONFLICT,
        UpdateError::Store(_) | UpdateError::Kernel(_) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

fn error_response(error: &UpdateError) -> Response {
    text(status_of(error), format!("{error}\n"))
}
