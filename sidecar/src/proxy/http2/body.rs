//! One direction of a stream: its data and trailers, on their way through an editor and within the receiver's windows.

use std::io;

use bytes::{Bytes, BytesMut};
use h2::frame::{Data, Headers, StreamId, WindowUpdate};
use hyper::HeaderMap;

use super::peer::{FRAME_BYTES, Peer};
use super::window::Window;
use crate::proxy::http_message::body_editor::BodyEditor;
use crate::proxy::http_message::head::memory_of;

/// An editor runs this far ahead of a closed window, so that it finds the end of a body that has just filled it.
const MIN_STEP_BYTES: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Receiving,
    /// Its end has come, and has not gone on yet.
    Received,
    Sent,
}

pub struct Body {
    pub window: Window,
    pub editor: Option<Box<BodyEditor>>,
    stage: Stage,
    /// It has nowhere to go, so what comes is dropped.
    is_discarded: bool,
    /// What has come and has not been edited, and what has been edited and has not gone on.
    input: Bytes,
    output: Bytes,
    trailers: Option<Box<HeaderMap>>,
    /// How many bytes have come in all.
    pub received: u64,
    /// How much of the receiver's `queued` is this body's.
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

    pub fn queued(&self) -> usize {
        self.input.len() + self.output.len()
    }

    /// The memory of all that waits to go on.
    pub fn held(&self) -> usize {
        self.queued() + self.trailers.as_deref().map_or(0, memory_of)
    }

    /// How many of the bytes that have come have been edited or sent.
    pub fn consumed(&self) -> usize {
        usize::try_from(self.received).unwrap_or(usize::MAX) - self.input.len()
    }

    /// Whether all that has come so far has gone on, but for what an editor holds back.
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
        // Small frames are joined, so that the memory that they take is their length.
        let mut input = BytesMut::from(std::mem::take(&mut self.input));
        input.extend_from_slice(&data);
        self.input = input.freeze();
    }

    pub fn end(&mut self, trailers: Option<HeaderMap>) {
        self.trailers = trailers.filter(|_| !self.is_discarded).map(Box::new);
        self.stage = if self.is_discarded { Stage::Sent } else { Stage::Received };
    }

    /// For a message whose head has ended the stream.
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

    /// Sends what it can. Returns whether more waits for something that it shares with other streams.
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

    /// Lets the sender send what the receiver has room for, up to `limit`. See [`Window::grant`].
    pub fn grant(&mut self, id: StreamId, limit: usize, is_urgent: bool, sender: &mut Peer) {
        if self.is_receiving()
            && let Some(increment) = self.window.grant(self.queued(), limit, is_urgent)
        {
            sender.send(WindowUpdate::new(id, increment));
        }
    }

    /// Brings the receiver's total up to date.
    pub fn count(&mut self, receiver: &mut Peer) {
        // A piece of a frame would keep the whole buffer that the frame was read into.
        for bytes in [&mut self.input, &mut self.output] {
            if bytes.is_empty() || self.counted == 0 {
                *bytes = Bytes::copy_from_slice(bytes);
            }
        }
        receiver.queued = receiver.queued - self.counted + self.held();
        self.counted = self.held();
    }
}
