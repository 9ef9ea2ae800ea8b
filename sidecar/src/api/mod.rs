//! The HTTP API, as OpenSandbox's clients use it.

mod access;
mod report;

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::Value;
use tokio::net::TcpStream;

use crate::control::{Control, Edit};
use crate::errors::UpdateError;
use crate::listener::{Pool, Slot};

pub use access::{Access, Token, Writers};
pub use report::Report;

pub const MAX_CLIENTS: usize = 64;
const MAX_BODY: usize = 1 << 20;
/// For a request's head, and again for its body.
const PATIENCE: Duration = Duration::from_secs(10);

type Response = hyper::Response<Full<Bytes>>;

pub struct Api {
    pub access: Access,
    pub control: Arc<Control>,
    pub report: Report,
    /// The most rules that a write may leave, or 0 for no cap.
    pub max_rules: usize,
    /// The program has been told to end, and wants no new clients.
    pub is_draining: AtomicBool,
}

impl Api {
    pub async fn serve(self: Arc<Self>, pool: Arc<Pool>, listener: TcpListener) -> io::Result<()> {
        pool.serve(listener, |stream, peer, slot| Arc::clone(&self).connection(stream, peer.ip(), slot)).await
    }

    async fn connection(self: Arc<Self>, stream: TcpStream, peer: IpAddr, slot: Arc<Slot>) -> io::Result<()> {
        let service =
            hyper::service::service_fn(|request| async { Ok::<_, Infallible>(self.route(request, peer, &slot).await) });
        let mut server = hyper::server::conn::http1::Builder::new();
        server.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(16 << 10).half_close(true);
        server.serve_connection(TokioIo::new(stream), service).await.map_err(io::Error::other)
    }

    async fn route(self: &Arc<Self>, request: Request<Incoming>, peer: IpAddr, slot: &Slot) -> Response {
        slot.touch();
        let (path, method) = (request.uri().path(), request.method());
        if !matches!(path, "/healthz" | "/metrics") && !self.access.admits(request.headers()) {
            return text(StatusCode::UNAUTHORIZED, "the header OPENSANDBOX-EGRESS-AUTH must hold the token\n");
        }
        let edit = match (path, method) {
            ("/healthz", &Method::GET | &Method::HEAD) => {
                return match self.report.ledger.damage() {
                    None if self.is_draining.load(Ordering::Relaxed) => {
                        text(StatusCode::SERVICE_UNAVAILABLE, "draining")
                    }
                    None => text(StatusCode::OK, "ok"),
                    Some(why) => text(StatusCode::SERVICE_UNAVAILABLE, why),
                };
            }
            ("/metrics", &Method::GET) => {
                return respond(StatusCode::OK, "text/plain; version=0.0.4", self.report.metrics());
            }
            ("/status", &Method::GET) => return ok(&self.report.status(self.control.status())),
            ("/policy", &Method::GET) => return ok(&self.report.policy()),
            ("/policy", &Method::POST | &Method::PUT) => Edit::Replace,
            ("/policy", &Method::PATCH) => Edit::Patch,
            ("/policy", &Method::DELETE) => Edit::Delete,
            ("/policy", _) => return only("GET, POST, PUT, PATCH, DELETE"),
            ("/healthz" | "/metrics" | "/status", _) => return only("GET"),
            _ => return text(StatusCode::NOT_FOUND, "the routes are /policy, /status, /healthz and /metrics\n"),
        };
        if let Err(why) = self.access.permit_write(&self.control.status(), peer) {
            return refusal(&UpdateError::Forbidden(why));
        }
        // A flood from the workload cannot push out a writer who has been let in.
        slot.set_busy(true);
        let response = self.write_policy(edit, request.into_body(), peer).await;
        slot.set_busy(false);
        response
    }

    async fn write_policy(self: &Arc<Self>, edit: Edit, body: Incoming, peer: IpAddr) -> Response {
        let body = match tokio::time::timeout(PATIENCE, Limited::new(body, MAX_BODY).collect()).await {
            Ok(Ok(body)) => body.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => {
                return text(StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than 1 MiB\n");
            }
            Ok(Err(_)) | Err(_) => return text(StatusCode::BAD_REQUEST, "the body did not arrive whole\n"),
        };
        // In a task of its own, so that a client who hangs up cannot leave an update half done.
        let api = Arc::clone(self);
        let update = tokio::spawn(async move {
            // The policy may have become a compiled one while the body was arriving.
            match api.control.edit(edit, &body, api.max_rules, |status| api.access.permit_write(status, peer)).await {
                Ok(()) => ok(&api.report.summary().into()),
                Err(error) => refusal(&error),
            }
        });
        update.await.unwrap_or_else(|_| text(StatusCode::INTERNAL_SERVER_ERROR, "the update was interrupted\n"))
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
    respond(StatusCode::OK, "application/json", format!("{body}\n"))
}

fn only(methods: &'static str) -> Response {
    let mut response = text(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {methods}\n"));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(methods));
    response
}

fn refusal(error: &UpdateError) -> Response {
    let status = match error {
        UpdateError::Forbidden(_) => StatusCode::FORBIDDEN,
        UpdateError::Invalid(_) => StatusCode::BAD_REQUEST,
        UpdateError::Store(_) | UpdateError::Kernel(_) => StatusCode::INTERNAL_SERVER_ERROR,
    };
    text(status, format!("{error}\n"))
}
