//! Adds a credential to a request, and masks its secrets in the response.

use std::sync::Arc;

use hyper::header::{ACCEPT_ENCODING, ACCEPT_RANGES, ALT_SVC, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use hyper::header::{HeaderName, HeaderValue, SEC_WEBSOCKET_EXTENSIONS, TE, TRANSFER_ENCODING};
use hyper::{HeaderMap, Request, StatusCode};

use super::body_editor::{BodyEditor, Edit};
use super::inflate::{Coding, Inflater};
use crate::proxy::admission::Refusal;
use crate::proxy::request_filter::AllowedRequest;
use crate::secret::{Base64Masker, Framing, Injection, Masker, SecretPatterns};

const IDENTITY: HeaderValue = HeaderValue::from_static("identity");
/// Up to this size, a body with placeholders is sent with a recomputed `Content-Length`, because some servers require
/// one.
pub const MAX_MEASURED_BODY: u64 = 32 << 10;
/// Servers use these `Content-Encoding` values for bodies that are not encoded. Clients leave such a body unchanged.
const NO_CODING: [&str; 12] = [
    "",
    "identity",
    "none",
    "binary",
    "7bit",
    "8bit",
    "utf-8",
    "utf8",
    "us-ascii",
    "ascii",
    "iso-8859-1",
    "aws-chunked",
];
/// The name prefixes of headers that contain a checksum of the encoded body, which decompression invalidates.
const CHECKSUMS: [&str; 6] =
    ["content-md5", "content-digest", "repr-digest", "digest", "x-amz-checksum-", "x-goog-hash"];

fn injection(allowed_request: Option<&AllowedRequest>) -> Option<&Injection> {
    allowed_request?.injection.as_deref()
}

pub fn patterns(allowed_request: Option<&AllowedRequest>) -> Option<&Arc<SecretPatterns>> {
    Some(&injection(allowed_request)?.patterns)
}

/// Adds the request's credential, if it has one, to the request's head.
pub fn inject<B>(request: &mut Request<B>, allowed_request: Option<&AllowedRequest>) -> Result<(), Refusal> {
    let Some(injection) = injection(allowed_request) else { return Ok(()) };
    // Ask for an uncompressed response, because compression would hide a secret from the masker.
    let headers = request.headers_mut();
    headers.insert(ACCEPT_ENCODING, IDENTITY);
    headers.remove(SEC_WEBSOCKET_EXTENSIONS);
    if headers.get_all(TE).iter().any(|coding| coding != "trailers") {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    if let Some(codings) = message_codings(headers) {
        headers.insert(&codings.accepted, IDENTITY);
    }
    injection.apply(request).ok_or(Refusal::Malformed)
}

/// Returns the editor that inserts secrets into the body of a request with these headers, if any. It changes the body's
/// length.
pub fn request_editor(headers: &HeaderMap, allowed_request: Option<&AllowedRequest>) -> Option<BodyEditor> {
    Some(BodyEditor::new(None, Edit::Replace(injection(allowed_request)?.body_replacer(headers)?), None))
}

/// The headers with which a protocol negotiates the compression of each message within a body.
struct MessageCodings {
    accepted: HeaderName,
    used: HeaderName,
}

impl MessageCodings {
    const fn new(accepted: &'static str, used: &'static str) -> Self {
        Self { accepted: HeaderName::from_static(accepted), used: HeaderName::from_static(used) }
    }
}

static GRPC: MessageCodings = MessageCodings::new("grpc-accept-encoding", "grpc-encoding");
static CONNECT: MessageCodings = MessageCodings::new("connect-accept-encoding", "connect-content-encoding");

fn has_type(headers: &HeaderMap, start: &str) -> bool {
    let kind = headers.get(CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..start.len()));
    kind.is_some_and(|kind| kind.eq_ignore_ascii_case(start.as_bytes()))
}

/// Returns the protocol's compression headers, if the body consists of length-prefixed messages as in gRPC.
fn message_codings(headers: &HeaderMap) -> Option<&'static MessageCodings> {
    if has_type(headers, "application/grpc") {
        return Some(&GRPC);
    }
    has_type(headers, "application/connect+").then_some(&CONNECT)
}

/// Masks the head of a response, and returns the editor for its body if one is needed. `has_body` is false if the
/// headers only describe a body, as in a response to `HEAD`.
pub fn mask(
    status: StatusCode,
    headers: &mut HeaderMap,
    has_body: bool,
    allowed_request: Option<&AllowedRequest>,
) -> Result<Option<BodyEditor>, Refusal> {
    if allowed_request.is_some() {
        // `Alt-Svc` could send the client to a port or protocol on which its requests are not checked.
        headers.remove(ALT_SVC);
    }
    let Some(patterns) = patterns(allowed_request) else { return Ok(None) };
    patterns.mask_headers(headers);
    // No WebSocket extension was offered to the server, and any extension could compress the messages.
    if status == StatusCode::SWITCHING_PROTOCOLS && headers.contains_key(SEC_WEBSOCKET_EXTENSIONS) {
        return Err(Refusal::Unmaskable);
    }
    let coding = if has_body { body_coding(status, headers)? } else { None };
    if coding.is_some() {
        let is_checksum = |name: &HeaderName| CHECKSUMS.iter().any(|start| name.as_str().starts_with(start));
        let checksums: Vec<_> = headers.keys().filter(|name| is_checksum(name)).cloned().collect();
        for name in checksums.into_iter().chain([CONTENT_ENCODING, CONTENT_LENGTH, ACCEPT_RANGES]) {
            headers.remove(name);
        }
    }
    let framing = if message_codings(headers).is_some() { Framing::grpc() } else { Framing::None };
    let masker = Masker::new(Arc::clone(patterns), framing);
    let edit = match has_type(headers, "application/grpc-web-text") {
        true => Edit::MaskInBase64(Base64Masker::new(masker)),
        false => Edit::Mask(masker),
    };
    Ok(Some(BodyEditor::new(coding.map(Inflater::new), edit, Some(Arc::clone(patterns)))))
}

/// Returns an editor that masks the raw bytes of a body, without decoding it.
pub fn plain_masker(patterns: &Arc<SecretPatterns>) -> BodyEditor {
    BodyEditor::new(None, Edit::Mask(Masker::new(Arc::clone(patterns), Framing::None)), Some(Arc::clone(patterns)))
}

/// Returns the compression that must be decoded before the body can be masked, or an error if the proxy cannot decode
/// it.
fn body_coding(status: StatusCode, headers: &HeaderMap) -> Result<Option<Coding>, Refusal> {
    let is = |label: &[u8], name: &str| label.eq_ignore_ascii_case(name.as_bytes());
    let labels = |name: HeaderName| {
        let labels = headers.get_all(name).into_iter().flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
        labels.map(<[u8]>::trim_ascii).filter(|label| !NO_CODING.iter().any(|name| is(label, name)))
    };
    // Some gRPC servers compress their response as the request was compressed, whatever the request says that it
    // accepts.
    let mut of_messages = labels(GRPC.used.clone()).chain(labels(CONNECT.used.clone()));
    if of_messages.next().is_some() || labels(TRANSFER_ENCODING).any(|label| !is(label, "chunked")) {
        return Err(Refusal::Unmaskable);
    }
    let mut codings = labels(CONTENT_ENCODING);
    match (codings.next(), codings.next()) {
        (None, _) => Ok(None),
        // A range is a fragment of the compressed data, which cannot be decoded alone.
        _ if status == StatusCode::PARTIAL_CONTENT => Err(Refusal::Unmaskable),
        (Some(label), None) if is(label, "gzip") || is(label, "x-gzip") => Ok(Some(Coding::Gzip)),
        (Some(label), None) if is(label, "deflate") => Ok(Some(Coding::Deflate)),
        _ => Err(Refusal::Unmaskable),
    }
}
