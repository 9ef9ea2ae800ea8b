//! Puts a credential into a request, and keeps it out of the response.

use std::sync::Arc;

use http_body_util::{BodyExt, Either, Full};
use hyper::body::{Body, Incoming};
use hyper::ext::ReasonPhrase;
use hyper::header::{ACCEPT_ENCODING, ALT_SVC, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, EXPECT};
use hyper::header::{HeaderName, HeaderValue, SEC_WEBSOCKET_EXTENSIONS, TE, TRANSFER_ENCODING};
use hyper::{Request, Response};

use super::body::Source;
use super::edited::{Edit, Edited};
use super::inflate::Inflater;
use crate::gateway::admit::Refusal;
use crate::gateway::screen::Passed;
use crate::secret::{Framing, Injection, Masker, WebSocketMasker};

const IDENTITY: HeaderValue = HeaderValue::from_static("identity");
/// A body with placeholders keeps a length of its own up to this size, since some servers take no chunks.
const MAX_COLLECTED: u64 = 32 << 10;

fn injection(passed: Option<&Passed>) -> Option<&Injection> {
    passed?.injection.as_deref()
}

pub async fn inject(mut request: Request<Incoming>, passed: Option<&Passed>) -> Result<Request<Source>, Refusal> {
    let Some(injection) = injection(passed) else { return Ok(request.map(Either::Left)) };
    // A compressed response would hide a secret from the mask.
    let headers = request.headers_mut();
    headers.insert(ACCEPT_ENCODING, IDENTITY);
    headers.remove(SEC_WEBSOCKET_EXTENSIONS);
    if headers.get_all(TE).iter().any(|coding| coding != "trailers") {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    if let Some(codings) = message_codings(headers) {
        headers.insert(&codings.accepted, IDENTITY);
    }
    injection.apply(&mut request).ok_or(Refusal::Malformed)?;

    let replacer = injection.body_replacer(request.headers()).filter(|_| !request.body().is_end_stream());
    let Some(mut replacer) = replacer else { return Ok(request.map(Either::Left)) };
    let (mut head, body) = request.into_parts();
    head.headers.remove(CONTENT_LENGTH);
    if body.size_hint().exact().is_none_or(|length| length > MAX_COLLECTED) {
        return Ok(Request::from_parts(
            head,
            Either::Right(Edited::new(body, None, Edit::Replace(replacer)).boxed_unsync()),
        ));
    }
    head.headers.remove(EXPECT);
    let written = Box::pin(body.collect()).await.map_err(|_| Refusal::Malformed)?.to_bytes();
    let whole = Full::from(replacer.push(&written, true)).map_err(|never| match never {});
    Ok(Request::from_parts(head, Either::Right(whole.boxed_unsync())))
}

/// The headers by which a protocol compresses each message of a body.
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

/// `None` unless the body is of messages that are framed as gRPC's.
fn message_codings(headers: &hyper::HeaderMap) -> Option<&'static MessageCodings> {
    let kind = headers.get(CONTENT_TYPE)?.as_bytes().strip_prefix(b"application/")?;
    if kind.starts_with(b"grpc") && !kind.starts_with(b"grpc-web-text") {
        return Some(&GRPC);
    }
    kind.starts_with(b"connect+").then_some(&CONNECT)
}

pub fn mask(response: Response<Incoming>, passed: Option<&Passed>) -> Result<Response<Source>, Refusal> {
    let (mut head, body) = response.into_parts();
    if passed.is_some() {
        // It would send the client to a port or a protocol where nothing reads its requests.
        head.headers.remove(ALT_SVC);
    }
    let Some(Injection { needles, .. }) = injection(passed) else {
        return Ok(Response::from_parts(head, Either::Left(body)));
    };
    needles.mask_headers(&mut head.headers);
    if head.extensions.get::<ReasonPhrase>().is_some_and(|reason| needles.masked(reason.as_bytes()).is_some()) {
        head.extensions.remove::<ReasonPhrase>();
    }
    if body.is_end_stream() {
        return Ok(Response::from_parts(head, Either::Left(body)));
    }
    let is_unchunked = |coding: &HeaderValue| !coding.as_bytes().eq_ignore_ascii_case(b"chunked");
    let mut codings =
        head.headers.get_all(CONTENT_ENCODING).iter().filter(|coding| **coding != IDENTITY && !coding.is_empty());
    let inflater =
        codings.next().map(|coding| Inflater::of(coding.as_bytes()).ok_or(Refusal::Unmaskable)).transpose()?;
    // Some gRPC servers answer in the request's own coding, whatever it accepts.
    let has_packed_messages =
        head.headers.iter().any(|(name, coding)| (name == GRPC.used || name == CONNECT.used) && coding != IDENTITY);
    if codings.next().is_some()
        || has_packed_messages
        || head.headers.get_all(TRANSFER_ENCODING).iter().any(is_unchunked)
    {
        return Err(Refusal::Unmaskable);
    }
    if inflater.is_some() {
        head.headers.remove(CONTENT_ENCODING);
        head.headers.remove(CONTENT_LENGTH);
    }
    let framing = if message_codings(&head.headers).is_some() { Framing::grpc() } else { Framing::None };
    let masked = Edited::new(body, inflater, Edit::Mask(Masker::new(Arc::clone(needles), framing)));
    Ok(Response::from_parts(head, Either::Right(masked.boxed_unsync())))
}

/// For what a server sends after it has switched to WebSocket.
pub fn websocket_masker(passed: Option<&Passed>) -> Option<WebSocketMasker> {
    Some(WebSocketMasker::new(Arc::clone(&injection(passed)?.needles)))
}
