//! Edits HTTP/1 messages: inserts secrets into requests, and masks them in responses.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http_body_util::{BodyExt, Either, Full};
use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};
use hyper::ext::ReasonPhrase;
use hyper::header::{CONTENT_LENGTH, EXPECT};
use hyper::{HeaderMap, Request, Response};

use super::body::{BoxError, Source};
use crate::listener::{Charge, Slot};
use crate::proxy::admission::Refusal;
use crate::proxy::http_message::body_editor::{BodyEditor, DECOMPRESSOR_BYTES};
use crate::proxy::http_message::secrets::{self, MAX_MEASURED_BODY};
use crate::proxy::request_filter::AllowedRequest;
use crate::secret::SecretPatterns;

const STEP_BYTES: usize = 16 << 10;

pub async fn inject(
    mut request: Request<Incoming>,
    allowed_request: Option<&AllowedRequest>,
) -> Result<Request<Source>, Refusal> {
    secrets::inject(&mut request, allowed_request)?;
    let (mut head, body) = request.into_parts();
    let Some(editor) = secrets::request_editor(&head.headers, allowed_request).filter(|_| !body.is_end_stream()) else {
        return Ok(Request::from_parts(head, Either::Left(body)));
    };
    if body.size_hint().exact().is_none_or(|length| length > MAX_MEASURED_BODY) {
        head.headers.remove(CONTENT_LENGTH);
        return Ok(Request::from_parts(head, Edited::source(Either::Left(body), editor, None)));
    }
    head.headers.remove(EXPECT);
    let written = Box::pin(body.collect()).await.map_err(|_| Refusal::Malformed)?.to_bytes();
    let whole = editor.whole(written).map_err(|_| Refusal::Malformed)?;
    head.headers.insert(CONTENT_LENGTH, whole.len().into());
    Ok(Request::from_parts(head, Either::Right(Full::new(whole).map_err(|never| match never {}).boxed_unsync())))
}

pub fn mask(
    response: Response<Source>,
    allowed_request: Option<&AllowedRequest>,
    slot: &Slot,
) -> Result<Response<Source>, Refusal> {
    let (mut head, body) = response.into_parts();
    let editor = secrets::mask(head.status, &mut head.headers, !body.is_end_stream(), allowed_request)?;
    let response = Response::from_parts(head, body);
    let Some((editor, patterns)) = editor.zip(secrets::patterns(allowed_request)) else { return Ok(response) };
    let decompressor = editor.decompresses().then(|| slot.memory().charge(DECOMPRESSOR_BYTES));
    Ok(masked_by(response, patterns, editor, decompressor))
}

/// Masks the body of a response whose headers are already masked. A reason phrase that contains a secret is replaced by
/// the standard one.
pub fn masked_by(
    mut response: Response<Source>,
    patterns: &SecretPatterns,
    editor: BodyEditor,
    decompressor: Option<Charge>,
) -> Response<Source> {
    let extensions = response.extensions_mut();
    if extensions.get::<ReasonPhrase>().is_some_and(|reason| patterns.masked(reason.as_bytes()).is_some()) {
        extensions.remove::<ReasonPhrase>();
    }
    response.map(|body| if body.is_end_stream() { body } else { Edited::source(body, editor, decompressor) })
}

struct Edited {
    body: Source,
    editor: BodyEditor,
    /// The data that has been received and not yet edited.
    input: Bytes,
    has_ended: bool,
    trailers: Option<HeaderMap>,
    _decompressor: Option<Charge>,
}

impl Edited {
    fn source(body: Source, editor: BodyEditor, _decompressor: Option<Charge>) -> Source {
        let edited = Self { body, editor, input: Bytes::new(), has_ended: false, trailers: None, _decompressor };
        Either::Right(edited.boxed_unsync())
    }
}

impl Body for Edited {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        while !this.editor.is_done() {
            if this.editor.can_step(&this.input, this.has_ended) {
                let edited = this.editor.step(&mut this.input, this.has_ended, STEP_BYTES)?;
                if !edited.is_empty() {
                    return Poll::Ready(Some(Ok(Frame::data(edited))));
                }
                continue;
            }
            match ready!(Pin::new(&mut this.body).poll_frame(context)).transpose()?.map(Frame::into_data) {
                Some(Ok(bytes)) => (this.input, this.has_ended) = (bytes, this.body.is_end_stream()),
                end => {
                    (this.trailers, this.has_ended) = (end.and_then(|frame| frame.err()?.into_trailers().ok()), true)
                }
            }
        }
        let Some(mut trailers) = this.trailers.take() else { return Poll::Ready(None) };
        this.editor.edit_trailers(&mut trailers);
        Poll::Ready(Some(Ok(Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        self.editor.is_done() && self.trailers.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.editor.held().zip(self.body.size_hint().exact());
        exact.map_or_else(SizeHint::default, |(held, rest)| SizeHint::with_exact(rest + held as u64))
    }
}
