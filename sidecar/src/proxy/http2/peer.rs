//! Represents one end of an HTTP/2 relay, the client or the server: it reads that peer's frames, and queues frames for
//! it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use h2::frame::{Data, Frame, Pseudo, Settings, StreamId};
use h2::{Codec, Reason, proto};
use tokio::io::AsyncWriteExt;

use super::transport::{DataLengths, Transport};
use super::window::Window;
use crate::proxy::first_bytes::MAX_BYTES;
use crate::proxy::http_message::head::memory_of;
use crate::proxy::stream::AnyStream;

pub const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// Every peer must accept frames of this size. The proxy neither sends nor advertises a larger one.
pub const FRAME_BYTES: usize = 16 << 10;
const MAX_RESPONSE_HEAD: usize = 64 << 10;

pub enum Received {
    /// A `DATA` frame, with the length that counts against flow control, which includes padding.
    Data(Data, usize),
    Other(Frame),
    /// An invalid frame, whose stream must be reset with `PROTOCOL_ERROR`.
    Malformed(StreamId),
}

impl Received {
    /// Returns the frame's stream, or zero if the frame applies to the whole connection.
    pub fn stream_id(&self) -> StreamId {
        match self {
            Self::Data(data, _) => data.stream_id(),
            Self::Other(Frame::Headers(headers)) => headers.stream_id(),
            Self::Other(Frame::Reset(reset)) => reset.stream_id(),
            Self::Other(Frame::WindowUpdate(update)) => update.stream_id(),
            Self::Other(_) => StreamId::ZERO,
            Self::Malformed(id) => *id,
        }
    }

    /// Estimates the memory that the frame uses.
    pub fn memory(&mut self) -> usize {
        let contents = match self {
            Self::Data(_, length) => *length,
            Self::Other(Frame::Headers(headers)) => {
                let Pseudo { path, authority, scheme, protocol, method, .. } = &*headers.pseudo_mut();
                let texts = [path.as_deref(), authority.as_deref(), scheme.as_deref()];
                let names = [
                    method.as_ref().map(|method| method.as_str()),
                    protocol.as_ref().map(|protocol| protocol.as_str()),
                ];
                texts.into_iter().chain(names).flatten().map(str::len).sum::<usize>() + memory_of(headers.fields())
            }
            Self::Other(_) | Self::Malformed(_) => 0,
        };
        size_of::<Self>() + contents
    }
}

/// The reason why a peer will send nothing more.
pub enum End {
    Closed,
    Broken,
    /// The peer violated the protocol, and must be sent this error code.
    Fault(Reason),
}

pub struct Peer {
    codec: Codec<Transport, Bytes>,
    /// Whether frames may be written yet. The first frame to a client must be the server's `SETTINGS`, so everything
    /// waits for those.
    may_write: bool,
    pub has_sent_settings: bool,
    pub has_ended: bool,
    /// The other peer's settings that were forwarded to this peer, and that it has not acknowledged yet.
    pub unacknowledged: VecDeque<Settings>,
    /// The connection-level flow control window for data that is sent to this peer.
    pub connection_window: Window,
    /// The initial window of a new stream, for data that is sent to this peer.
    pub first_window: Window,
    /// The total bytes of all streams that are waiting to be sent to this peer.
    pub queued: usize,
    /// When the outbox contains this many bytes, no more frames are read from the other peer.
    pub outbox_limit: usize,
}

impl Peer {
    /// Creates the peer for a client whose connection preface has already been read.
    pub fn client(stream: AnyStream) -> Self {
        Self::new(Some(stream), BytesMut::new(), MAX_BYTES)
    }

    pub fn server(stream: Option<AnyStream>) -> Self {
        Self { may_write: true, ..Self::new(stream, PREFACE.as_slice().into(), MAX_RESPONSE_HEAD) }
    }

    fn new(stream: Option<AnyStream>, outbox: BytesMut, max_head: usize) -> Self {
        let mut codec =
            Codec::new(Transport { stream, outbox, records: VecDeque::new(), data_lengths: DataLengths::default() });
        codec.set_max_recv_header_list_size(max_head);
        Self {
            codec,
            may_write: false,
            has_sent_settings: false,
            has_ended: false,
            unacknowledged: VecDeque::new(),
            connection_window: Window::default(),
            first_window: Window::default(),
            queued: 0,
            outbox_limit: FRAME_BYTES,
        }
    }

    pub fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<Result<Received, End>> {
        Poll::Ready(match ready!(self.codec.poll_next_unpin(context)) {
            Some(Ok(Frame::Data(data))) => Ok(Received::Data(data, self.codec.get_mut().data_lengths.take())),
            Some(Ok(frame)) => Ok(Received::Other(frame)),
            Some(Err(proto::Error::Reset(id, ..))) => Ok(Received::Malformed(id)),
            Some(Err(proto::Error::GoAway(_, reason, _))) => Err(End::Fault(reason)),
            Some(Err(proto::Error::Io(..))) => Err(End::Broken),
            None => Err(End::Closed),
        })
    }

    /// Queues a frame in the outbox. It must not be a `PRIORITY` frame, or a `DATA` frame larger than [`FRAME_BYTES`].
    pub fn send(&mut self, frame: impl Into<Frame>) {
        // The transport accepts every write at once, so neither call can fail or block.
        let _ = self.codec.buffer(frame.into());
        let _ = self.codec.flush(&mut Context::from_waker(Waker::noop()));
    }

    /// Makes the following frames start a new TLS record.
    pub fn end_record(&mut self) {
        self.codec.get_mut().end_record();
    }

    pub fn send_settings(&mut self, settings: Settings) {
        let early = if self.may_write { BytesMut::new() } else { self.codec.get_mut().outbox.split() };
        self.send(settings);
        self.codec.get_mut().outbox.extend_from_slice(&early);
        self.may_write = true;
    }

    pub fn set_header_table_size(&mut self, bytes: u32) {
        self.codec.set_send_header_table_size(bytes as usize);
    }

    fn unwritten(&self) -> usize {
        self.codec.get_ref().outbox.len()
    }

    /// Returns whether the outbox is so full that no more frames should be read from the other peer.
    pub fn is_full(&self) -> bool {
        self.may_write && self.unwritten() >= self.outbox_limit
    }

    /// Returns whether reading from this peer must stop too. The proxy answers some frames itself, which fills the
    /// outbox further.
    pub fn is_overfull(&self) -> bool {
        self.unwritten() >= self.outbox_limit + 2 * FRAME_BYTES
    }

    /// Writes as much of the outbox as possible, and returns whether anything was written.
    pub fn write(&mut self, context: &mut Context<'_>) -> io::Result<bool> {
        let before = self.unwritten();
        if self.may_write {
            let _ = self.codec.get_mut().poll_drain(context)?;
        }
        Ok(self.unwritten() < before)
    }

    /// Drops the connection. Frames that are sent to this peer afterwards are discarded.
    pub fn disconnect(&mut self) {
        self.codec.get_mut().stream = None;
    }

    /// Writes the rest of the outbox. If `is_orderly`, it then closes TLS.
    pub async fn close(&mut self, is_orderly: bool) -> io::Result<()> {
        let transport = self.codec.get_mut();
        if self.may_write {
            poll_fn(|context| transport.poll_drain(context)).await?;
        }
        match &mut transport.stream {
            Some(stream) if is_orderly => stream.shutdown().await,
            _ => Ok(()),
        }
    }
}
