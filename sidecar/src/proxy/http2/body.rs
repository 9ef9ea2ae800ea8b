//! Forwards one direction of an HTTP/2 stream: its data and trailers, edited if necessary, within the receiver's flow
//! control windows.

use std::io;

use bytes::{Bytes, BytesMut};
use h2::frame::{Data, Headers, StreamId, WindowUpdate};
use hyper::HeaderMap;

use super::peer::{FRAME_BYTES, Peer};
use super::window::Window;
use crate::proxy::http_message::body_editor::BodyEditor;
use crate::proxy::http_message::head::memory_of;

/// An editor may produce this much beyond a closed window. That lets it detect the end of a body that has exactly
/// filled the window.
const MIN_STEP_BYTES: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Receiving,
    /// The end of the body has been received, but not yet forwarded.
    Received,
    Sent,
}

pub struct Body {
    pub window: Window,
    pub editor: Option<Box<BodyEditor>>,
    stage: Stage,
    /// Whether the body has no receiver any more, so that incoming data is dropped.
    is_discarded: bool,
    /// `input` has been received and not yet edited. `output` has been edited and not yet sent.
    input: Bytes,
    output: Bytes,
    trailers: Option<Box<HeaderMap>>,
    /// The total number of bytes received.
    pub received: u64,
    /// The number of bytes that this body has added to the receiver's `queued`.
    counted: usize,
}

impl Body {
    pub fn new(window: Window) -> Self {
        Self {
            window,
            editor: None,
            stage: Stage::Receiving,
            is_discarded: false,
            input: Bytes::new(),
            output: Bytes::new(),
            trailers: None,
            received: 0,
            counted: 0,
        }
    }

    pub fn is_receiving(&self) -> bool {
        self.stage == Stage::Receiving
    }

    pub fn is_sent(&self) -> bool {
        self.stage == Stage::Sent
    }

    pub fn is_discarded(&self) -> bool {
        self.is_discarded
    }

    pub fn queued(&self) -> usize {
        self.input.len() + self.output.len()
    }

    /// Returns the memory used by the data and trailers that wait to be sent.
    pub fn held(&self) -> usize {
        self.queued() + self.trailers.as_deref().map_or(0, memory_of)
    }

    /// Returns how many of the received bytes have been edited or sent.
    pub fn consumed(&self) -> usize {
        usize::try_from(self.received).unwrap_or(usize::MAX) - self.input.len()
    }

    /// Returns whether everything received so far has been sent, apart from bytes that the editor is keeping back.
    pub fn is_drained(&self) -> bool {
        self.queued() == 0 && !self.editor.as_ref().is_some_and(|editor| editor.can_step(&self.input, false))
    }

    pub fn push(&mut self, data: Bytes) {
        self.received += data.len() as u64;
        if self.is_discarded {
            return;
        }
        if self.input.is_empty() {
            self.input = data;
            return;
        }
        // Small frames are copied into one buffer, so that they use no more memory than their length.
        let mut input = BytesMut::from(std::mem::take(&mut self.input));
        input.extend_from_slice(&data);
        self.input = input.freeze();
    }

    pub fn end(&mut self, trailers: Option<HeaderMap>) {
        self.trailers = trailers.filter(|_| !self.is_discarded).map(Box::new);
        self.stage = if self.is_discarded { Stage::Sent } else { Stage::Received };
    }

    /// Ends a body whose `HEADERS` frame has already ended the stream.
    pub fn end_with_head(&mut self) {
        self.stage = Stage::Sent;
    }

    pub fn discard(&mut self, receiver: &mut Peer) {
        (self.is_discarded, self.editor, self.input, self.output) = (true, None, Bytes::new(), Bytes::new());
        self.trailers = None;
        if self.stage == Stage::Received {
            self.stage = Stage::Sent;
        }
        self.count(receiver);
    }

    /// Sends as much as possible. Returns whether the rest is waiting for a resource that all streams share.
    pub fn send(&mut self, id: StreamId, receiver: &mut Peer) -> io::Result<bool> {
        while !self.is_discarded && self.stage != Stage::Sent {
            let room = self.window.available().min(receiver.connection_window.available()).min(FRAME_BYTES);
            let is_last = self.stage == Stage::Received;
            let editor = self.editor.as_mut().filter(|editor| editor.can_step(&self.input, is_last));
            if self.output.is_empty() && editor.is_none() && self.input.is_empty() {
                if is_last {
                    self.send_end(id, receiver);
                }
                break;
            }
            if receiver.is_full() {
                return Ok(true);
            }
            match editor {
                _ if !self.output.is_empty() && room == 0 => return Ok(self.window.available() > 0),
                _ if !self.output.is_empty() => self.send_data(id, room, receiver),
                Some(editor) => self.output = editor.step(&mut self.input, is_last, room.max(MIN_STEP_BYTES))?,
                None => self.output = std::mem::take(&mut self.input),
            }
        }
        Ok(false)
    }

    fn send_data(&mut self, id: StreamId, room: usize, receiver: &mut Peer) {
        let bytes = self.output.split_to(room.min(self.output.len()));
        self.window.sent(bytes.len());
        receiver.connection_window.sent(bytes.len());
        let is_edited = self.editor.as_ref().is_none_or(|editor| editor.is_done());
        let mut frame = Data::new(id, bytes);
        if self.stage == Stage::Received && self.queued() == 0 && is_edited && self.trailers.is_none() {
            frame.set_end_stream(true);
            self.stage = Stage::Sent;
        }
        receiver.send(frame);
    }

    fn send_end(&mut self, id: StreamId, receiver: &mut Peer) {
        self.stage = Stage::Sent;
        let Some(mut trailers) = self.trailers.take() else {
            let mut frame = Data::new(id, Bytes::new());
            frame.set_end_stream(true);
            return receiver.send(frame);
        };
        if let Some(editor) = &self.editor {
            editor.edit_trailers(&mut trailers);
        }
        receiver.send(Headers::trailers(id, *trailers));
    }

    /// Sends a window update that lets the sender fill the receiver's window, up to `limit`. See [`Window::grant`].
    pub fn grant(&mut self, id: StreamId, limit: usize, is_urgent: bool, sender: &mut Peer) {
        if self.is_receiving()
            && let Some(increment) = self.window.grant(self.queued(), limit, is_urgent)
        {
            sender.send(WindowUpdate::new(id, increment));
        }
    }

    /// Updates this body's share of the receiver's `queued`.
    pub fn count(&mut self, receiver: &mut Peer) {
        // The bytes are copied, because a slice of a frame would keep the whole read buffer allocated.
        for bytes in [&mut self.input, &mut self.output] {
            if bytes.is_empty() || self.counted == 0 {
                *bytes = Bytes::copy_from_slice(bytes);
            }
        }
        receiver.queued = receiver.queued - self.counted + self.held();
        self.counted = self.held();
    }
}
