//! Handles the streams of an HTTP/2 relay. A request is checked, given its credential and forwarded. Its response is
//! masked and forwarded.

use std::sync::Arc;
use std::time::{Duration, Instant};

use h2::Reason;
use h2::frame::{Data, Headers, Pseudo, Reset, StreamId, WindowUpdate};
use hyper::header::{CONTENT_LENGTH, EXPECT};
use hyper::{HeaderMap, Method, StatusCode};

use super::{Relay, Side};
use crate::decision::PolicySnapshot;
use crate::listener::{Charge, InProgress, Work};
use crate::proxy::admission::Refusal;
use crate::proxy::http_message::body_editor::DECOMPRESSOR_BYTES;
use crate::proxy::http_message::{refusal, secrets};
use crate::proxy::http2::body::Body;
use crate::proxy::http2::held_request::HeldRequest;
use crate::proxy::http2::request::RequestHead;
use crate::proxy::request_filter::AllowedRequest;

/// The estimated memory of a stream's state, not counting its path.
const STREAM_BYTES: usize = 1536;
/// The server's initial window for a response. It is widened to the client's window as soon as that is known to be
/// safe.
///
/// It starts small because a decompressed response outgrows the client's window, and everything that the server may
/// still send must then be buffered here.
pub const FIRST_RESPONSE_WINDOW: usize = 16 << 10;
/// The streams of a connection share this much additional window for responses that may still turn out to be
/// compressed.
const UNKNOWN_RESPONSE_WINDOWS: usize = 1 << 20;
/// A server gets this long to finish its response to an upload that the client ended early.
const ABANDONED_RESPONSE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Stream {
    pub request: Body,
    pub response: Body,
    allowed_request: Option<AllowedRequest>,
    /// Whether the stream is open at the server: its head has been sent, and neither side has reset it.
    is_at_server: bool,
    is_head_request: bool,
    /// The request's `Content-Length`.
    request_length: Option<u64>,
    has_response_head: bool,
    /// A reset from the server. It is forwarded after the data that preceded it.
    reset: Option<Reason>,
    decompressor: Option<Arc<()>>,
    is_waiting: bool,
    /// The memory that the stream uses when it has no queued data.
    own_bytes: usize,
    memory: Charge,
    _in_progress: InProgress,
}

impl Stream {
    fn body_from(&mut self, side: Side) -> &mut Body {
        if side == Side::Client { &mut self.request } else { &mut self.response }
    }

    fn decompresses(&self) -> bool {
        self.response.editor.as_ref().is_some_and(|editor| editor.decompresses())
    }

    /// Returns whether `more` further bytes of the request, followed by its end if `is_last`, agree with its
    /// `Content-Length`.
    fn matches_content_length(&self, more: usize, is_last: bool) -> bool {
        let total = self.request.received + more as u64;
        self.request_length.is_none_or(|length| total == length || (total < length && !is_last))
    }
}

impl Relay<'_> {
    pub fn receive_headers(&mut self, from: Side, frame: Headers) -> Result<(), Reason> {
        let id = frame.stream_id();
        if !id.is_client_initiated() {
            return Err(Reason::PROTOCOL_ERROR);
        }
        if from == Side::Client && id > self.last_opened {
            self.last_opened = id;
            self.open(frame);
            return Ok(());
        }
        let Some(stream) = self.streams.get_mut(&id).filter(|stream| from == Side::Client || stream.is_at_server)
        else {
            return Ok(());
        };
        if from == Side::Server && !stream.has_response_head {
            self.receive_response(frame);
            return Ok(());
        }
        let is_whole = frame.is_end_stream() && !frame.is_over_size() && stream.body_from(from).is_receiving();
        let (pseudo, trailers) = frame.into_parts();
        if is_whole && pseudo == Pseudo::default() && (from == Side::Server || stream.matches_content_length(0, true)) {
            stream.body_from(from).end(Some(trailers));
            self.advance(id, false);
        } else {
            self.reset(id, Reason::PROTOCOL_ERROR);
        }
        Ok(())
    }

    fn open(&mut self, mut frame: Headers) {
        let (id, ends_stream, is_too_large) = (frame.stream_id(), frame.is_end_stream(), frame.is_over_size());
        // A `GOAWAY` has already been sent that tells the client that this stream will not be served.
        if self.last_served.is_some_and(|last| id > last) {
            return;
        }
        let slot = &self.connection.slot;
        let own_bytes = STREAM_BYTES + frame.pseudo_mut().path.as_ref().map_or(0, |path| path.len());
        let Some(memory) = slot.admit(Work::Request, own_bytes) else {
            return self.refuse_as_overloaded(id, ends_stream);
        };
        let mut stream = Box::new(Stream {
            request: Body::new(self.server.first_window),
            response: Body::new(self.client.first_window),
            allowed_request: None,
            is_at_server: false,
            is_head_request: frame.pseudo_mut().method == Some(Method::HEAD),
            request_length: None,
            has_response_head: false,
            reset: None,
            decompressor: None,
            is_waiting: false,
            own_bytes,
            memory,
            _in_progress: slot.begin(),
        });
        if ends_stream {
            stream.request.end_with_head();
        }
        let head = if is_too_large { Err(Refusal::HeadTooLarge) } else { self.check(frame, &mut stream) };
        let (length, allowed_request) = (stream.request_length, stream.allowed_request.as_ref());
        let editor = |head: &RequestHead| {
            secrets::request_editor(head.request.headers(), allowed_request).filter(|_| !ends_stream)
        };
        let editors = head.as_ref().ok().and_then(|head| editor(head).zip(editor(head)));
        let (editor, measurer) = editors.unzip();
        stream.request.editor = editor.map(Box::new);
        self.streams.insert(id, stream);
        match (head, measurer) {
            (Err(refusal), _) => self.refuse(id, refusal),
            (Ok(head), None) => self.send_request(id, head.into_frame(id, ends_stream)),
            (Ok(mut head), Some(measurer)) => {
                let headers = head.request.headers_mut();
                headers.remove(CONTENT_LENGTH);
                match length.filter(|length| *length <= secrets::MAX_MEASURED_BODY && !headers.contains_key(EXPECT)) {
                    Some(length) => self.held_request = Some(Box::new(HeldRequest::new(id, head, length, measurer))),
                    None => self.send_request(id, head.into_frame(id, false)),
                }
            }
        }
    }

    /// Runs every check that can refuse a request before any of it is sent, and adds its credential.
    fn check(&self, frame: Headers, stream: &mut Stream) -> Result<RequestHead, Refusal> {
        let ends_stream = frame.is_end_stream();
        let (pseudo, headers) = frame.into_parts();
        let mut head =
            RequestHead::read(pseudo, headers).map_err(|refusal| self.connection.record_if_misdirected(refusal))?;
        self.connection.read_decrypted(&mut head.request, &self.host)?;
        let length = head.content_length()?;
        if ends_stream && length.is_some_and(|length| length > 0) {
            return Err(Refusal::Malformed);
        }
        stream.allowed_request = self.connection.filter_request(&head.request, false)?;
        self.failure.map_or(Ok(()), Err)?;
        secrets::inject(&mut head.request, stream.allowed_request.as_ref())?;
        stream.request_length = length;
        Ok(head)
    }

    /// Sends a request's head to the server, unless the stream has ended since it was checked.
    pub fn send_request(&mut self, id: StreamId, head: Headers) {
        let Some(stream) = self.streams.get_mut(&id) else { return };
        stream.is_at_server = true;
        self.server.send(head);
        self.advance(id, true);
    }

    /// Responds with 503. The response has no body, so that no state has to be kept for the stream.
    fn refuse_as_overloaded(&mut self, id: StreamId, has_ended: bool) {
        let (status, _) = refusal::status_and_text(Refusal::Overloaded);
        let mut head = Headers::new(id, Pseudo::response(status), HeaderMap::new());
        head.set_end_stream();
        self.client.send(head);
        if !has_ended {
            self.client.send(Reset::new(id, Reason::NO_ERROR));
        }
    }

    /// Responds to a request with a refusal. The rest of the request is discarded rather than reset, because curl would
    /// report the reset and not the response.
    fn refuse(&mut self, id: StreamId, refusal: Refusal) {
        let Some(stream) = self.streams.get_mut(&id) else { return };
        if std::mem::take(&mut stream.is_at_server) {
            self.server.send(Reset::new(id, Reason::CANCEL));
        }
        (stream.allowed_request, stream.request_length, stream.has_response_head) = (None, None, true);
        stream.request.discard(&mut self.server);
        // The request no longer goes to the server, so the server's window must not stall the client's upload.
        stream.request.window.receiver = stream.request.window.receiver.max(FIRST_RESPONSE_WINDOW as i64);
        let (mut head, text) = refusal::response(refusal, self.connection.explain(refusal).as_ref()).into_parts();
        head.headers.insert(CONTENT_LENGTH, text.len().into());
        self.client.send(Headers::new(id, Pseudo::response(head.status), head.headers));
        if !stream.is_head_request {
            stream.response.push(text);
        }
        stream.response.end(None);
        self.advance(id, false);
    }

    fn receive_response(&mut self, frame: Headers) {
        let (id, ends_stream, is_too_large) = (frame.stream_id(), frame.is_end_stream(), frame.is_over_size());
        let (pseudo, mut headers) = frame.into_parts();
        let Some(stream) = self.streams.get_mut(&id) else { return };
        let status = match pseudo.status {
            _ if is_too_large => return self.refuse(id, Refusal::Unreachable),
            Some(status)
                if status != StatusCode::SWITCHING_PROTOCOLS && !(status.is_informational() && ends_stream) =>
            {
                status
            }
            _ => return self.reset(id, Reason::PROTOCOL_ERROR),
        };
        let has_no_body =
            status.is_informational() || [StatusCode::NO_CONTENT, StatusCode::NOT_MODIFIED].contains(&status);
        let has_body = !(ends_stream || has_no_body || stream.is_head_request);
        let editor = match secrets::mask(status, &mut headers, has_body, stream.allowed_request.as_ref()) {
            Ok(editor) => editor,
            Err(refusal) => return self.refuse(id, refusal),
        };
        let mut head = Headers::new(id, Pseudo::response(status), headers);
        if ends_stream {
            head.set_end_stream();
            stream.response.end_with_head();
        }
        self.client.send(head);
        if !status.is_informational() {
            (stream.has_response_head, stream.response.editor) = (true, editor.map(Box::new));
            self.has_seen_compression |= stream.decompresses();
            self.advance(id, true);
        }
    }

    pub fn receive_data(&mut self, from: Side, frame: Data, length: usize) {
        let (id, is_last) = (frame.stream_id(), frame.is_end_stream());
        let Some(stream) = self.streams.get_mut(&id).filter(|stream| from == Side::Client || stream.is_at_server)
        else {
            return;
        };
        // curl ends an upload early when it sees an error status. Without a proxy, the rest of the response would
        // already be on its way, so it is still forwarded. The server never sees the short request end.
        let is_abandoned = from == Side::Client
            && stream.has_response_head
            && stream.matches_content_length(frame.payload().len(), false)
            && !stream.matches_content_length(frame.payload().len(), is_last);
        if is_abandoned {
            stream.request.discard(&mut self.server);
            self.abandoned.push_back((id, Instant::now()));
        }
        let is_expected = match from {
            Side::Client => is_abandoned || stream.matches_content_length(frame.payload().len(), is_last),
            Side::Server => stream.has_response_head,
        };
        let body = stream.body_from(from);
        if !is_expected || !body.is_receiving() {
            return self.reset(id, Reason::PROTOCOL_ERROR);
        }
        body.window.received(length);
        body.push(frame.into_payload());
        if is_last {
            body.end(None);
        }
        self.advance(id, false);
    }

    pub fn receive_window_update(&mut self, from: Side, update: WindowUpdate) {
        let Some(stream) = self.streams.get_mut(&update.stream_id()) else { return };
        stream.body_from(from.other()).window.widen(update.size_increment());
        self.advance(update.stream_id(), true);
    }

    /// Adjusts the window of every stream that sends to a peer, after that peer changed its initial window size.
    pub fn shift_windows(&mut self, to: Side, at_receiver: i64, at_sender: i64) {
        for stream in self.streams.values_mut() {
            let window = &mut stream.body_from(to.other()).window;
            window.receiver = window.receiver.saturating_add(at_receiver);
            window.sender += at_sender;
        }
        for id in Vec::from_iter(self.streams.keys().copied()) {
            self.advance(id, true);
        }
    }

    pub fn receive_reset(&mut self, from: Side, reset: Reset) {
        let id = reset.stream_id();
        let Some(stream) = self.streams.get_mut(&id) else { return };
        let was_at_server = std::mem::take(&mut stream.is_at_server);
        if from == Side::Client {
            if was_at_server {
                self.server.send(reset);
            }
            self.forget(id);
        } else if was_at_server {
            stream.reset = Some(reset.reason());
            stream.request.discard(&mut self.server);
            self.advance(id, false);
        }
    }

    pub fn receive_malformed(&mut self, from: Side, id: StreamId) {
        if from == Side::Client && id > self.last_opened && id.is_client_initiated() {
            self.last_opened = id;
            self.client.send(Reset::new(id, Reason::PROTOCOL_ERROR));
        }
        self.reset(id, Reason::PROTOCOL_ERROR);
    }

    /// Resets the abandoned uploads whose response has not ended in time. Their server may be waiting for the end of
    /// the request, which it never sees.
    pub fn reset_overdue(&mut self) {
        while let Some(&(id, since)) = self.abandoned.front() {
            if self.streams.get(&id).is_some_and(|stream| stream.is_at_server && stream.response.is_receiving()) {
                if since.elapsed() < ABANDONED_RESPONSE_TIMEOUT {
                    self.must_retry = true;
                    return;
                }
                // Without a proxy, the server would have reset the short request with this code.
                self.server.send(Reset::new(id, Reason::CANCEL));
                self.receive_reset(Side::Server, Reset::new(id, Reason::PROTOCOL_ERROR));
            }
            self.abandoned.pop_front();
        }
    }

    /// Resets the streams that a new policy no longer allows, and leaves the others open.
    pub fn reset_revoked(&mut self, snapshot: &PolicySnapshot) {
        self.reset_streams(Reason::CANCEL, |stream| {
            stream.allowed_request.as_ref().is_some_and(|request| !request.is_still_allowed(snapshot))
        });
    }

    pub fn reset_streams(&mut self, reason: Reason, is_chosen: impl Fn(&Stream) -> bool) {
        for id in self.ids(|_, stream| is_chosen(stream)) {
            self.reset(id, reason);
        }
    }

    pub fn forget_streams(&mut self, is_chosen: impl Fn(StreamId, &Stream) -> bool) {
        for id in self.ids(is_chosen) {
            self.forget(id);
        }
    }

    fn ids(&self, is_chosen: impl Fn(StreamId, &Stream) -> bool) -> Vec<StreamId> {
        self.streams.iter().filter(|(id, stream)| is_chosen(**id, stream)).map(|(id, _)| *id).collect()
    }

    /// Resets a stream on both sides.
    fn reset(&mut self, id: StreamId, reason: Reason) {
        let Some(stream) = self.forget(id) else { return };
        self.client.send(Reset::new(id, reason));
        if stream.is_at_server {
            self.server.send(Reset::new(id, Reason::CANCEL));
        }
    }

    fn forget(&mut self, id: StreamId) -> Option<Box<Stream>> {
        let mut stream = self.streams.remove(&id)?;
        stream.request.discard(&mut self.server);
        stream.response.discard(&mut self.client);
        Some(stream)
    }

    /// Lets each waiting stream continue. The order rotates, so that no stream always goes first.
    pub fn resume_waiting(&mut self) {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.rotate_left(waiting.len().min(1));
        for id in waiting {
            if let Some(stream) = self.streams.get_mut(&id) {
                stream.is_waiting = false;
                self.advance(id, false);
            }
        }
    }

    /// Sends a stream's queued data in both directions, replenishes its windows, and removes the stream if it has
    /// ended.
    fn advance(&mut self, id: StreamId, is_urgent: bool) {
        let (count, memory) = (self.streams.len(), self.connection.slot.memory());
        let Some(stream) = self.streams.get_mut(&id) else { return };
        if stream.decompresses() && stream.decompressor.is_none() {
            // Every connection may have one decompressor whatever the budget says, so that it always makes progress.
            let has_room = Arc::strong_count(&self.decompressors) == 1 || memory.can_continue(DECOMPRESSOR_BYTES);
            stream.decompressor = has_room.then(|| Arc::clone(&self.decompressors));
        }
        let lacks_memory = stream.decompresses() && stream.decompressor.is_none();
        let down = if lacks_memory { Ok(true) } else { stream.response.send(id, &mut self.client) };
        let (Ok(response_waits), Ok(request_waits)) = (down, stream.request.send(id, &mut self.server)) else {
            tracing::debug!(
                "resetting a response from {}: its body is not in the encoding that it declares",
                self.host
            );
            return self.reset(id, Reason::INTERNAL_ERROR);
        };
        let is_flushed = stream.response.is_sent() || (stream.response.is_receiving() && stream.response.is_drained());
        // After the response to an upload that the client abandoned, the stream is reset as the server would reset it.
        if stream.is_at_server && stream.request.is_discarded() && stream.response.is_sent() {
            stream.reset = Some(Reason::NO_ERROR);
        }
        if let Some(reason) = stream.reset.filter(|_| is_flushed) {
            if stream.response.is_sent() {
                // The reset goes in its own TLS record, because curl 7.88 loses an early response that it reads
                // together with the reset.
                self.client.end_record();
            }
            return self.reset(id, reason);
        }
        if stream.request.is_sent() && stream.response.is_sent() {
            return drop(self.forget(id));
        }
        if stream.request.is_sent() {
            // The editor is dropped now, because it reserves part of the memory for bodies with placeholders, and the
            // response may take long.
            stream.request.editor = None;
        }
        self.must_retry |= lacks_memory;
        if (response_waits || request_waits) && !std::mem::replace(&mut stream.is_waiting, true) {
            self.waiting.push_back(id);
        }

        let may_be_compressed =
            !stream.has_response_head && secrets::patterns(stream.allowed_request.as_ref()).is_some();
        let response_limit = match (stream.decompresses(), may_be_compressed) {
            // The window grows with what the client has consumed, as long as there is spare memory.
            (true, _) => memory.spare(0).min(stream.response.consumed().saturating_mul(2)),
            (false, true) if self.has_seen_compression => 0,
            (false, true) => UNKNOWN_RESPONSE_WINDOWS / count,
            (false, false) => usize::MAX,
        };
        if stream.reset.is_none() {
            stream.request.grant(id, usize::MAX, is_urgent, &mut self.client);
        }
        if stream.is_at_server {
            stream.response.grant(id, response_limit.max(FIRST_RESPONSE_WINDOW), is_urgent, &mut self.server);
        }
        stream.request.count(&mut self.server);
        stream.response.count(&mut self.client);
        let decompressor = if stream.decompressor.is_some() { DECOMPRESSOR_BYTES } else { 0 };
        // The queued bytes count twice, because a buffer doubles its capacity as it grows.
        stream.memory.set(stream.own_bytes + decompressor + 2 * (stream.request.held() + stream.response.held()));
    }
}
