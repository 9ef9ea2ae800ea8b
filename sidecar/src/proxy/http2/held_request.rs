//! Holds a request's head back until its short body has come, so that it can say how long that is with its secrets in it.
//!
//! Streams must open in order, so the frames of later streams wait too. A client sends such a body at once.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use h2::frame::{Frame, Headers, StreamId};
use hyper::header::CONTENT_LENGTH;

use super::peer::Received;
use super::request::RequestHead;
use crate::proxy::http_message::body_editor::BodyEditor;

/// Past any of these, the request goes on with no length.
const MAX_WAIT: Duration = Duration::from_secs(1);
const MAX_BYTES: usize = 2 << 20;

pub struct HeldRequest {
    pub id: StreamId,
    head: RequestHead,
    length: u64,
    /// One like the body's own, to measure with.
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

    /// Whether a frame of the client's must wait. A server that got `GOAWAY` first would not serve the request.
    pub fn holds(&self, frame: &Received) -> bool {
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

    /// The head for the server, and the client's frames that have waited.
    pub fn finish(mut self) -> (Headers, VecDeque<Received>) {
        if self.body.len() as u64 == self.length
            && let Ok(edited) = self.editor.whole(self.body.freeze())
        {
            self.head.request.headers_mut().insert(CONTENT_LENGTH, edited.len().into());
        }
        (self.head.into_frame(self.id, false), self.frames)
    }
}
