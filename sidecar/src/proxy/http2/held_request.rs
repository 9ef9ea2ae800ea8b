//! Delays a request's head until its short body has arrived, so that `Content-Length` can include the inserted secrets.
//!
//! HTTP/2 streams must be opened in order, so the frames of later streams are delayed too. The delay is short, because
//! clients send a short body at once.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use h2::frame::{Frame, Headers, StreamId};
use hyper::header::CONTENT_LENGTH;

use super::peer::Received;
use super::request::RequestHead;
use crate::proxy::http_message::body_editor::BodyEditor;

/// If either of these limits is reached, the request is sent without `Content-Length`.
const MAX_WAIT: Duration = Duration::from_secs(1);
const MAX_BYTES: usize = 2 << 20;

pub struct HeldRequest {
    pub id: StreamId,
    head: RequestHead,
    length: u64,
    /// A second editor, identical to the body's own, which is used only to measure the edited length.
    editor: BodyEditor,
    body: BytesMut,
    since: Instant,
    frames: VecDeque<Received>,
    bytes: usize,
    is_cancelled: bool,
}

impl HeldRequest {
    pub fn new(id: StreamId, head: RequestHead, length: u64, editor: BodyEditor) -> Self {
        let (body, frames) = Default::default();
        Self { id, head, length, editor, body, since: Instant::now(), frames, bytes: 0, is_cancelled: false }
    }

    /// Returns whether a frame from the client must be delayed too. `GOAWAY` must, because a server that received it
    /// first would not serve the request.
    pub fn must_delay(&self, frame: &Received) -> bool {
        frame.stream_id() >= self.id || matches!(frame, Received::Other(Frame::GoAway(_)))
    }

    pub fn push(&mut self, mut frame: Received) {
        match &frame {
            Received::Data(data, _) if data.stream_id() == self.id => self.body.extend_from_slice(data.payload()),
            Received::Other(Frame::Reset(reset)) => self.is_cancelled |= reset.stream_id() == self.id,
            _ => {}
        }
        self.bytes += frame.memory();
        self.frames.push_back(frame);
    }

    pub fn is_over(&self) -> bool {
        let is_spent = self.bytes >= MAX_BYTES || self.since.elapsed() >= MAX_WAIT;
        self.body.len() as u64 >= self.length || self.is_cancelled || is_spent
    }

    /// Returns the head to send to the server, and the client's delayed frames.
    pub fn finish(mut self) -> (Headers, VecDeque<Received>) {
        if self.body.len() as u64 == self.length
            && let Ok(edited) = self.editor.whole(self.body.freeze())
        {
            self.head.request.headers_mut().insert(CONTENT_LENGTH, edited.len().into());
        }
        (self.head.into_frame(self.id, false), self.frames)
    }
}
