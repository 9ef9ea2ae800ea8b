//! Builds the HTTP responses that the proxy generates itself.

use std::io;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::ext::ReasonPhrase;
use hyper::header::{CONNECTION, CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};
use tokio::net::TcpStream;

use crate::proxy::admission::Refusal;
use crate::proxy::{splice, tunnel};

pub const TEXT: HeaderValue = HeaderValue::from_static("text/plain");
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

/// Builds the HTTP/1 response for a refusal.
pub fn response(refusal: Refusal) -> Response<Full<Bytes>> {
    let (status, text) = status_and_text(refusal);
    let mut response = Response::new(Full::from(text));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, TEXT);
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    if refusal == Refusal::Blocked {
        // The text goes in the reason phrase too, because many clients show only the status line of a failed `CONNECT`.
        response.extensions_mut().insert(ReasonPhrase::from_static(BLOCKED.as_bytes()));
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
