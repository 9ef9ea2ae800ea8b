//! Streams an HTTP/1 body from one side of the proxy to the other.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{Either, Full};
use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};
use hyper::header::EXPECT;
use hyper::{Request, Response, StatusCode};
use tokio::sync::{Notify, oneshot};

use crate::listener::{InProgress, Slot};
use crate::proxy::request_filter::AllowedRequest;

/// A request body waits this long for a `100 Continue` that the server may never send. Clients wait about as long.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
/// A body that is either unchanged, or edited to insert or mask a secret.
pub type Source = Either<Incoming, UnsyncBoxBody<Bytes, BoxError>>;
/// A response from the server, or one that the proxy generated.
pub type Reply = Response<Either<Relayed, Full<Bytes>>>;

pub struct Relayed {
    body: Source,
    /// This keeps the request registered as in progress until its response has ended.
    _allowed_request: Option<Arc<AllowedRequest>>,
    _in_progress: InProgress,
    slot: Arc<Slot>,
    /// The next read waits for this future.
    gate: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    /// An error is delayed by one poll, so that hyper first writes the data that preceded it.
    failure: Option<BoxError>,
}

/// A chunk of a body. hyper drops it once it has been written, which signals the receiver of `_written`.
struct Part {
    bytes: Bytes,
    _written: oneshot::Sender<()>,
}

impl AsRef<[u8]> for Part {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Relayed {
    pub fn new(body: Source, slot: Arc<Slot>) -> Self {
        Self { body, _allowed_request: None, _in_progress: slot.begin(), slot, gate: None, failure: None }
    }

    pub fn of(self, allowed_request: Option<Arc<AllowedRequest>>) -> Self {
        Self { _allowed_request: allowed_request, ..self }
    }

    /// Delays the next chunk until this one has been written. Otherwise hyper would queue many chunks for a peer that
    /// does not read.
    fn one_at_a_time(&mut self, bytes: Bytes) -> Bytes {
        let (written, notified) = oneshot::channel();
        self.gate = Some(Box::pin(async {
            let _ = notified.await;
        }));
        Bytes::from_owner(Part { bytes, _written: written })
    }

    pub fn request(request: Request<Source>, slot: Arc<Slot>) -> Request<Self> {
        let mut request = request.map(|body| Self::new(body, slot));
        // Reading the body makes hyper send `100 Continue` to the client, so the first read waits until the server has
        // sent it.
        if request.headers().get(EXPECT).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue")) {
            let may_continue = Arc::new(Notify::new());
            let notified = Arc::clone(&may_continue).notified_owned();
            request.body_mut().gate = Some(Box::pin(async {
                let _ = tokio::time::timeout(CONTINUE_TIMEOUT, notified).await;
            }));
            hyper::ext::on_informational(&mut request, move |response| {
                if response.status() == StatusCode::CONTINUE {
                    may_continue.notify_one();
                }
            });
        }
        request
    }
}

impl Body for Relayed {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Some(gate) = &mut self.gate {
            ready!(gate.as_mut().poll(context));
            self.gate = None;
        }
        if let Some(failure) = self.failure.take() {
            return Poll::Ready(Some(Err(failure)));
        }
        match ready!(Pin::new(&mut self.body).poll_frame(context)) {
            Some(Err(failure)) => {
                self.failure = Some(failure);
                context.waker().wake_by_ref();
                Poll::Pending
            }
            Some(Ok(frame)) if !self.slot.has_large_buffers() && !self.body.is_end_stream() => {
                Poll::Ready(Some(Ok(frame.map_data(|bytes| self.one_at_a_time(bytes)))))
            }
            frame => Poll::Ready(frame),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.failure.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
