//! Contains the state of an HTTP/2 relay, and handles the frames that apply to the whole connection.

mod streams;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use egress_policy::DomainName;
use h2::Reason;
use h2::frame::{Frame, GoAway, Ping, Settings, StreamId, WindowUpdate};

use self::streams::{FIRST_RESPONSE_WINDOW, Stream};
use super::held_request::HeldRequest;
use super::peer::{End, FRAME_BYTES, Peer, Received};
use super::window::Window;
use crate::listener::Charge;
use crate::proxy::Connection;
use crate::proxy::admission::Refusal;

const LARGE_OUTBOX_BYTES: usize = 3 * FRAME_BYTES;
/// This many bytes may wait for a peer's flow control windows even when memory is short.
const FREE_QUEUE_BYTES: usize = 64 << 10;
const MAX_UNACKNOWLEDGED_SETTINGS: usize = 64;
/// gRPC clients react to this `GOAWAY` debug text. Any other debug text is dropped, because it could contain a secret.
const TOO_MANY_PINGS: &[u8] = b"too_many_pings";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}

impl Side {
    pub fn other(self) -> Self {
        if self == Self::Client { Self::Server } else { Self::Client }
    }
}

pub struct Relay<'a> {
    pub connection: &'a Connection,
    pub host: DomainName,
    pub client: Peer,
    pub server: Peer,
    /// The reason why there is no server connection, if there is none.
    pub failure: Option<Refusal>,
    /// The open streams. A stream has the same id on both sides, and the server never sees those that the proxy answers
    /// itself.
    pub streams: BTreeMap<StreamId, Box<Stream>>,
    pub last_opened: StreamId,
    /// The last stream id of the `GOAWAY` that was sent to the client, if one was sent.
    pub last_served: Option<StreamId>,
    /// The streams whose data is waiting for a shared resource: an outbox, the connection's window or memory.
    pub waiting: VecDeque<StreamId>,
    /// The streams whose upload the client ended early, oldest first, each with the time at which it did so.
    abandoned: VecDeque<(StreamId, Instant)>,
    pub held_request: Option<Box<HeldRequest>>,
    /// The client's frames that were delayed behind a held request. They are processed before any new frame.
    backlog: VecDeque<Received>,
    /// The memory used by the frames in `held_request` and `backlog`.
    held_frames: Charge,
    /// Each stream that has a decompressor keeps a clone of this, so the reference count counts the decompressors.
    pub decompressors: Arc<()>,
    pub has_seen_compression: bool,
    /// Whether the relay must poll again later, because it is waiting for something that will not wake its task.
    pub must_retry: bool,
    /// Whether a peer's connection was reset. The client must then see a reset too, and not an orderly close.
    pub is_broken: bool,
}

impl<'a> Relay<'a> {
    pub fn new(
        connection: &'a Connection,
        host: DomainName,
        client: Peer,
        server: Peer,
        failure: Option<Refusal>,
    ) -> Self {
        let mut relay = Self {
            connection,
            host,
            client,
            server,
            failure,
            streams: BTreeMap::new(),
            last_opened: StreamId::ZERO,
            last_served: None,
            waiting: VecDeque::new(),
            abandoned: VecDeque::new(),
            held_request: None,
            backlog: VecDeque::new(),
            held_frames: connection.slot.memory().charge(0),
            decompressors: Arc::default(),
            has_seen_compression: false,
            must_retry: false,
            is_broken: false,
        };
        if failure.is_some() {
            let _ = relay.forward_settings(Side::Server, Settings::default());
        }
        relay
    }

    /// Returns the peer on this side, and then the peer on the other side.
    pub fn peers(&mut self, side: Side) -> (&mut Peer, &mut Peer) {
        match side {
            Side::Client => (&mut self.client, &mut self.server),
            Side::Server => (&mut self.server, &mut self.client),
        }
    }

    pub fn begin_turn(&mut self) {
        self.must_retry = false;
        self.reset_overdue();
        let slot = &self.connection.slot;
        if slot.has_large_buffers() {
            (self.client.outbox_limit, self.server.outbox_limit) = (LARGE_OUTBOX_BYTES, LARGE_OUTBOX_BYTES);
        }
        if slot.is_closing() {
            self.go_away(self.last_opened, Reason::NO_ERROR);
        } else if (slot.is_draining() || self.failure.is_some()) && !self.last_opened.is_zero() {
            // This `GOAWAY` lets requests in flight be served. It is sent only after the first request, because a
            // client that has made none would just reconnect.
            self.go_away(StreamId::MAX, Reason::NO_ERROR);
        }
    }

    /// Sends `GOAWAY` to the client, unless an earlier one had the same or a lower last stream id.
    fn go_away(&mut self, last: StreamId, reason: Reason) {
        if self.last_served.is_none_or(|announced_last| last < announced_last) {
            self.last_served = Some(last);
            self.client.send(GoAway::new(last, reason));
        }
    }

    /// Reads and handles one frame from a side, if the outboxes have room for the frames that may result.
    pub fn poll_receive(&mut self, side: Side, context: &mut Context<'_>) -> Poll<()> {
        if side == Side::Client {
            self.release_held_request();
        }
        let memory = self.connection.slot.memory();
        let (peer, other) = self.peers(side);
        if peer.has_ended || peer.is_overfull() || other.is_full() {
            return Poll::Pending;
        }
        if other.queued > FREE_QUEUE_BYTES && !memory.can_continue(0) {
            self.must_retry = true;
            return Poll::Pending;
        }
        let received = ready!(self.poll_frame(side, context));
        let outcome = match (received, self.held_request.as_mut().filter(|_| side == Side::Client)) {
            (Ok(mut frame), Some(held_request)) if held_request.must_delay(&frame) => {
                self.held_frames.set(self.held_frames.amount() + frame.memory());
                held_request.push(frame);
                Ok(())
            }
            (Ok(frame), _) => self.receive(side, frame).map_err(End::Fault),
            (Err(end), _) => Err(end),
        };
        self.grant_connection(side, false);
        if let Err(end) = outcome {
            self.end(side, end);
        }
        Poll::Ready(())
    }

    /// Returns the next frame. Data is charged to the connection's window on arrival, so that the window is replenished
    /// even while frames are delayed behind a held request.
    fn poll_frame(&mut self, side: Side, context: &mut Context<'_>) -> Poll<Result<Received, End>> {
        if let Some(mut frame) = self.backlog.pop_front_if(|_| side == Side::Client) {
            self.held_frames.set(self.held_frames.amount() - frame.memory());
            return Poll::Ready(Ok(frame));
        }
        let (peer, other) = self.peers(side);
        let received = ready!(peer.poll_receive(context));
        if let Ok(Received::Data(_, length)) = &received {
            other.connection_window.received(*length);
        }
        Poll::Ready(received)
    }

    fn release_held_request(&mut self) {
        let lacks_memory = self.held_frames.amount() > FREE_QUEUE_BYTES && !self.held_frames.account().can_continue(0);
        if let Some(held_request) = self.held_request.take_if(|held_request| held_request.is_over() || lacks_memory) {
            let (id, (head, mut frames)) = (held_request.id, held_request.finish());
            frames.append(&mut self.backlog);
            self.backlog = frames;
            self.send_request(id, head);
        }
        self.must_retry |= self.held_request.is_some();
    }

    /// Handles one frame. An error is a protocol violation by the peer, and ends the connection.
    fn receive(&mut self, from: Side, received: Received) -> Result<(), Reason> {
        let is_settings = matches!(&received, Received::Other(Frame::Settings(settings)) if !settings.is_ack());
        if !is_settings && !self.peers(from).0.has_sent_settings {
            return Err(Reason::PROTOCOL_ERROR);
        }
        match received {
            Received::Data(data, length) => self.receive_data(from, data, length),
            Received::Malformed(id) => self.receive_malformed(from, id),
            Received::Other(Frame::Headers(headers)) => return self.receive_headers(from, headers),
            Received::Other(Frame::Reset(reset)) => self.receive_reset(from, reset),
            Received::Other(Frame::WindowUpdate(update)) if update.stream_id().is_zero() => {
                self.peers(from).0.connection_window.widen(update.size_increment());
                self.grant_connection(from.other(), true);
            }
            Received::Other(Frame::WindowUpdate(update)) => self.receive_window_update(from, update),
            Received::Other(Frame::Settings(settings)) if is_settings => return self.forward_settings(from, settings),
            Received::Other(Frame::Settings(_)) => return self.forward_acknowledgement(from),
            Received::Other(Frame::Ping(ping)) if self.failure.is_none() => self.peers(from).1.send(ping),
            Received::Other(Frame::Ping(ping)) if !ping.is_ack() => self.client.send(Ping::pong(ping.into_payload())),
            Received::Other(Frame::GoAway(frame)) => self.forward_go_away(from, &frame),
            // Server push is disabled in the forwarded settings, because no request rule would have checked a pushed
            // request.
            Received::Other(Frame::PushPromise(_)) => return Err(Reason::PROTOCOL_ERROR),
            Received::Other(Frame::Priority(_) | Frame::Ping(_) | Frame::Data(_)) => {}
        }
        Ok(())
    }

    /// Replenishes the connection's window. Data that waits for one stream's window is not subtracted, because it would
    /// stall all other streams.
    fn grant_connection(&mut self, to: Side, is_urgent: bool) {
        let (sender, receiver) = self.peers(to);
        if let Some(increment) = receiver.connection_window.grant(0, usize::MAX, is_urgent) {
            sender.send(WindowUpdate::new(StreamId::ZERO, increment));
        }
    }

    /// Forwards the settings that describe the peer. Settings about frame size and header compression apply to one hop
    /// only.
    fn forward_settings(&mut self, from: Side, settings: Settings) -> Result<(), Reason> {
        let mut forwarded = Settings::default();
        forwarded.set_max_concurrent_streams(settings.max_concurrent_streams());
        forwarded.set_max_header_list_size(settings.max_header_list_size());
        let (peer, other) = self.peers(from);
        let unchanged = (!peer.has_sent_settings && from == Side::Client).then_some(Window::default().receiver as u32);
        forwarded.set_initial_window_size(
            settings.initial_window_size().or(unchanged).map(|size| announced_window(from, size)),
        );
        if from == Side::Client {
            forwarded.set_enable_push(false);
        }
        if other.unacknowledged.len() >= MAX_UNACKNOWLEDGED_SETTINGS {
            return Err(Reason::ENHANCE_YOUR_CALM);
        }
        let mut pending = settings;
        pending.set_initial_window_size(pending.initial_window_size().or(unchanged));
        peer.has_sent_settings = true;
        other.unacknowledged.push_back(pending);
        other.send_settings(forwarded);
        match from == Side::Client && self.failure.is_some() {
            true => self.forward_acknowledgement(Side::Server),
            false => Ok(()),
        }
    }

    /// Forwards an acknowledgement of settings and applies them, so that they take effect here at the same point as at
    /// the other peer.
    fn forward_acknowledgement(&mut self, from: Side) -> Result<(), Reason> {
        let (peer, owner) = self.peers(from);
        let settings = peer.unacknowledged.pop_front().ok_or(Reason::PROTOCOL_ERROR)?;
        owner.send(Settings::ack());
        if let Some(bytes) = settings.header_table_size() {
            owner.set_header_table_size(bytes);
        }
        if let Some(size) = settings.initial_window_size() {
            let new = Window { receiver: size.into(), sender: announced_window(from.other(), size).into() };
            let old = std::mem::replace(&mut owner.first_window, new);
            self.shift_windows(from.other(), new.receiver - old.receiver, new.sender - old.sender);
        }
        Ok(())
    }

    fn forward_go_away(&mut self, from: Side, frame: &GoAway) {
        if from == Side::Client {
            return self.server.send(GoAway::new(StreamId::ZERO, frame.reason()));
        }
        let last = frame.last_stream_id().min(self.last_served.unwrap_or(StreamId::MAX));
        let text = if frame.debug_data() == TOO_MANY_PINGS { TOO_MANY_PINGS } else { b"" };
        self.last_served = Some(last);
        self.client.send(GoAway::with_debug_data(last, frame.reason(), text.into()));
        self.forget_streams(|id, _| id > last);
    }

    /// Writes the frames that are queued for a side. Returns whether anything changed.
    pub fn write(&mut self, side: Side, context: &mut Context<'_>) -> bool {
        self.peers(side).0.write(context).unwrap_or_else(|_| {
            self.peers(side).0.disconnect();
            self.end(side, End::Broken);
            true
        })
    }

    fn end(&mut self, side: Side, end: End) {
        self.peers(side).0.has_ended = true;
        match end {
            End::Closed => {}
            End::Broken => self.is_broken = true,
            End::Fault(reason) => {
                tracing::debug!(
                    "closing the HTTP/2 connection for {}: the {side:?} violated the protocol ({reason:?})",
                    self.host
                );
                let last = self.last_opened.min(self.last_served.unwrap_or(StreamId::MAX));
                self.client.send(GoAway::new(last, reason));
                self.server.send(GoAway::new(StreamId::ZERO, reason));
            }
        }
        // Responses that were received completely are still sent to the client, which may take long. All other streams
        // are reset.
        if !self.is_over() {
            self.server.disconnect();
            self.go_away(self.last_opened, Reason::NO_ERROR);
            self.reset_streams(Reason::INTERNAL_ERROR, |stream| stream.response.is_receiving());
        }
    }

    pub fn is_over(&self) -> bool {
        let is_pending = |stream: &Stream| !stream.response.is_receiving() && !stream.response.is_sent();
        self.client.has_ended || (self.server.has_ended && !self.streams.values().any(|stream| is_pending(stream)))
    }
}

/// Returns the initial window size to announce to the other peer, given the size that `owner` announced.
fn announced_window(owner: Side, size: u32) -> u32 {
    if owner == Side::Client { size.min(FIRST_RESPONSE_WINDOW as u32) } else { size }
}
