//! The HTTP API, as OpenSandbox's clients use it.

mod access;

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use egress_policy::{Action, write};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};

use crate::listener::{self, Slot};
use crate::policy::edit::{self, Edit};
use crate::policy::{Inputs, UpdateError};
use crate::{Sidecar, metrics};

pub use access::Token;

pub const MAX_CLIENTS: usize = 64;
const MAX_BODY: usize = 1 << 20;
/// For a request's head, and again for its body.
const PATIENCE: Duration = Duration::from_secs(10);

type Response = hyper::Response<Full<Bytes>>;

pub async fn serve(sidecar: Rc<Sidecar>, listener: TcpListener) {
    listener::serve(listener, MAX_CLIENTS, &sidecar.metrics.shed_connections, |stream, slot| {
        connection(Rc::clone(&sidecar), stream, slot)
    })
    .await;
}

async fn connection(sidecar: Rc<Sidecar>, stream: TcpStream, slot: Rc<Slot>) -> io::Result<()> {
    let peer = stream.peer_addr()?.ip();
    let service = hyper::service::service_fn(|request| async {
        Ok::<_, Infallible>(route(&sidecar, request, peer, &slot).await)
    });
    let mut server = hyper::server::conn::http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(16 << 10).half_close(true);
    server.serve_connection(TokioIo::new(stream), service).await.map_err(io::Error::other)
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

async fn route(sidecar: &Rc<Sidecar>, request: Request<Incoming>, peer: IpAddr, slot: &Slot) -> Response {
    slot.touch();
    let (path, method) = (request.uri().path(), request.method());
    if !matches!(path, "/healthz" | "/metrics")
        && sidecar.token.as_ref().is_some_and(|token| !token.admits(request.headers()))
    {
        return text(StatusCode::UNAUTHORIZED, "the header OPENSANDBOX-EGRESS-AUTH must hold the token\n");
    }
    let edit = match (path, method) {
        ("/healthz", &Method::GET | &Method::HEAD) => {
            return sidecar
                .damage
                .borrow()
                .clone()
                .map_or_else(|| text(StatusCode::OK, "ok"), |why| text(StatusCode::SERVICE_UNAVAILABLE, why));
        }
        ("/metrics", &Method::GET) => {
            return respond(StatusCode::OK, "text/plain; version=0.0.4", metrics::render(sidecar));
        }
        ("/status", &Method::GET) => return ok(&status(sidecar)),
        ("/policy", &Method::GET) => return ok(&summary(sidecar, true)),
        ("/policy", &Method::POST | &Method::PUT) => Edit::Replace,
        ("/policy", &Method::PATCH) => Edit::Patch,
        ("/policy", &Method::DELETE) => Edit::Delete,
        ("/policy" | "/healthz" | "/metrics" | "/status", _) => {
            let allowed = if path == "/policy" { "GET, POST, PUT, PATCH, DELETE" } else { "GET" };
            let mut response = text(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}\n"));
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
            return response;
        }
        _ => return text(StatusCode::NOT_FOUND, "the routes are /policy, /status, /healthz and /metrics\n"),
    };
    if let Some(why) = access::refuses_write(sidecar, peer) {
        return text(StatusCode::FORBIDDEN, format!("{why}\n"));
    }
    // A flood from the workload cannot push out a writer who has been let in.
    slot.set_busy(true);
    let response = write_policy(sidecar, edit, request.into_body(), peer).await;
    slot.set_busy(false);
    response
}

async fn write_policy(sidecar: &Rc<Sidecar>, edit: Edit, body: Incoming, peer: IpAddr) -> Response {
    let body = match tokio::time::timeout(PATIENCE, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            return text(StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than 1 MiB\n");
        }
        Ok(Err(_)) | Err(_) => return text(StatusCode::BAD_REQUEST, "the body did not arrive whole\n"),
    };
    // In a task of its own, so that a client who hangs up cannot leave an update half done.
    let sidecar = Rc::clone(sidecar);
    let update = tokio::task::spawn_local(async move {
        let mut inputs = sidecar.inputs.lock().await;
        // The policy may have become a compiled one while the body was arriving.
        if let Some(why) = access::refuses_write(&sidecar, peer) {
            return text(StatusCode::FORBIDDEN, format!("{why}\n"));
        }
        let outcome = async {
            let policy = edit::apply(edit, &body, &inputs.policy, sidecar.settings.max_rules)?;
            let next = Inputs { policy, lists: inputs.lists.clone() };
            sidecar.update(&mut inputs, next, true).await
        };
        let Err(error) = outcome.await else { return ok(&summary(&sidecar, false)) };
        sidecar.metrics.bad_updates.add(1);
        let status = if matches!(error, UpdateError::Invalid(_)) {
            StatusCode::BAD_REQUEST
        } else {
            StatusCode::INTERNAL_SERVER_ERROR
        };
        text(status, format!("{error}\n"))
    });
    update.await.unwrap_or_else(|_| text(StatusCode::INTERNAL_SERVER_ERROR, "the update was interrupted\n"))
}

fn summary(sidecar: &Sidecar, with_policy: bool) -> Value {
    let snapshot = sidecar.snapshot();
    let (rules, default) =
        (&snapshot.evaluator.compiled().policy.rules, snapshot.evaluator.compiled().default_action());
    let mode = match default {
        _ if !rules.is_empty() => "enforcing",
        Action::Deny => "deny_all",
        Action::Allow => "allow_all",
    };
    let mut summary = json!({"status": "ok", "mode": mode, "enforcementMode": sidecar.mode.as_str()});
    if let Some(summary) = summary.as_object_mut().filter(|_| with_policy) {
        let policy = &snapshot.evaluator.compiled().policy;
        let mut shown =
            json!({"defaultAction": default.as_str(), "egress": rules.iter().map(write::rule).collect::<Value>()});
        // A client that sends back what it read must not turn these off by it.
        let settings = [
            ("wildcardApex", false, !policy.wildcard_apex),
            ("inspect", true, policy.inspect),
            ("audit", true, policy.audit.is_some()),
        ];
        let set = settings.into_iter().filter(|(_, _, set)| *set).map(|(key, value, _)| (key.to_owned(), value.into()));
        shown.as_object_mut().into_iter().for_each(|shown| shown.extend(set.clone()));
        summary.insert("policy".to_owned(), shown);
    }
    summary
}

fn status(sidecar: &Sidecar) -> Value {
    let (policy, damage) = (sidecar.status.borrow(), sidecar.damage.borrow());
    let errors: Vec<&String> = [&policy.file_error, &policy.lists_error, &*damage].into_iter().flatten().collect();
    json!({
        "status": if errors.is_empty() && sidecar.degraded.is_empty() { "ok" } else { "degraded" },
        "mode": sidecar.mode.as_str(),
        "degraded": sidecar.degraded,
        "errors": errors,
        "policyHash": policy.hash,
        "policySource": policy.origin,
        "compiled": policy.compiled,
        "rules": sidecar.snapshot().evaluator.compiled().policy.rules.len(),
        "upstreams": sidecar.upstream.servers,
        "leases": sidecar.leases.borrow().count(),
        "auditLinesLost": metrics::lost_audit_lines(sidecar),
        "version": env!("CARGO_PKG_VERSION"),
    })
}
