//! Builds the HTTP responses that the proxy generates itself.

use std::io;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::ext::ReasonPhrase;
use hyper::header::{CACHE_CONTROL, CONNECTION, CONTENT_TYPE, HeaderName, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::{Response, StatusCode};
use tokio::net::TcpStream;

use super::explanation::Explanation;
use crate::proxy::admission::Refusal;
use crate::proxy::{splice, tunnel};

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");
/// This value of `Proxy-Status` (RFC 9209) tells a program that the 403 is ours, and not the server's.
const DENIED: &str = "egress-sidecar; error=http_request_denied";
const BLOCKED: &str = "Egress blocked by policy";

pub fn status_and_text(refusal: Refusal) -> (StatusCode, &'static str) {
    match refusal {
        Refusal::Blocked => (StatusCode::FORBIDDEN, BLOCKED),
        Refusal::Malformed => (StatusCode::BAD_REQUEST, "Not a request that the egress gateway can check"),
        Refusal::Unreachable => (StatusCode::BAD_GATEWAY, "The host does not resolve, or does not answer"),
        Refusal::Untrusted => (StatusCode::BAD_GATEWAY, "The host speaks no TLS, or its certificate is not trusted"),
        Refusal::Overloaded => (StatusCode::SERVICE_UNAVAILABLE, "The egress gateway has no room for this request"),
        Refusal::Misdirected => (StatusCode::MISDIRECTED_REQUEST, "This connection is for another host"),
        Refusal::NoCredential => (StatusCode::SERVICE_UNAVAILABLE, "The credential for this request has no value"),
        Refusal::HeadTooLarge => {
            (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "The headers are too large for the egress gateway")
        }
        Refusal::Unmaskable => {
            (StatusCode::BAD_GATEWAY, "The response is compressed in a way that could hide a secret")
        }
    }
}

/// Builds the response for a refusal, in any HTTP version.
pub fn response(refusal: Refusal, explanation: Option<&Explanation>) -> Response<Bytes> {
    let (status, text) = status_and_text(refusal);
    let mut response = Response::new(Bytes::from_static(text.as_bytes()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    if refusal == Refusal::Blocked {
        response.headers_mut().insert(PROXY_STATUS, HeaderValue::from_static(DENIED));
    }
    if let Some(explanation) = explanation {
        *response.body_mut() = format!("{text}\n{}", explanation.details).into();
        // The body repeats the client's path, so a browser must not guess that it is HTML.
        response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    response
}

pub fn http1_response(refusal: Refusal, explanation: Option<&Explanation>) -> Response<Full<Bytes>> {
    let mut response = response(refusal, explanation).map(Full::new);
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    if refusal == Refusal::Blocked {
        // The text goes in the reason phrase too, because many clients show only the status line.
        let explained =
            explanation.and_then(|explanation| format!("{BLOCKED}: {}", explanation.summary).try_into().ok());
        response.extensions_mut().insert(explained.unwrap_or(ReasonPhrase::from_static(BLOCKED.as_bytes())));
    }
    response
}

pub fn established() -> Response<Full<Bytes>> {
    let mut response = Response::default();
    response.extensions_mut().insert(ReasonPhrase::from_static(b"Connection established"));
    response
}

/// Writes a refusal directly to a client whose connection was never passed to hyper.
pub async fn send(client: &TcpStream, refusal: Refusal) -> io::Result<()> {
    let (status, text) = status_and_text(refusal);
    let head = format!("HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nConnection: close");
    splice::write_all(client, format!("{head}\r\nContent-Length: {}\r\n\r\n{text}", text.len()).as_bytes()).await?;
    tunnel::close_gracefully(client).await;
    Ok(())
}
