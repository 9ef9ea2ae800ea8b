//! One end of a relay, the client or the server: the frames that it sends, and what it may be sent.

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
/// The largest frame that every peer takes. No larger one is sent or invited.
pub const FRAME_BYTES: usize = 16 << 10;
const MAX_RESPONSE_HEAD: usize = 64 << 10;

pub enum Received {
    /// With its length in the windows.
    Data(Data, usize),
    Other(Frame),
    /// A frame that ends its stream with `PROTOCOL_ERROR`.
    Malformed(StreamId),
}

impl Received {
    /// The stream that it is about, or zero for the whole connection.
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

    /// About how much memory it takes.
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

/// Why a peer sends no more.
pub enum End {
    Closed,
    Broken,
    /// It has broken the protocol, and is to be told so.
    Fault(Reason),
}

pub struct Peer {
    codec: Codec<Transport, Bytes>,
    /// A client's first frame must be the server's settings, so nothing is written before those have come.
    may_write: bool,
    pub has_sent_settings: bool,
    pub has_ended: bool,
    /// The other peer's settings that this one has been sent, and has not acknowledged yet.
    pub unacknowledged: VecDeque<Settings>,
    /// For all data that goes to this peer.
    pub connection_window: Window,
    /// What a new stream starts with, for the data that goes to this peer.
    pub first_window: Window,
    /// The bytes of all streams that wait to go to this peer.
    pub queued: usize,
    /// How much may wait in the outbox before no more is taken for it.
    pub outbox_limit: usize,
}

impl Peer {
    /// For a client whose preface has been read.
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

    /// Puts a frame in the outbox. It must be no `PRIORITY`, and no `DATA` of more than [`FRAME_BYTES`].
    pub fn send(&mut self, frame: impl Into<Frame>) {
        // The transport takes all at once, so neither call can fail or wait.
        let _ = self.codec.buffer(frame.into());
        let _ = self.codec.flush(&mut Context::from_waker(Waker::noop()));
    }

    /// What is sent after this goes in another TLS record than what was sent before.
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

    /// Whether the other peer's frames must wait.
    pub fn is_full(&self) -> bool {
        self.may_write && self.unwritten() >= self.outbox_limit
    }

    /// Whether its own frames must wait too, since the gateway answers some of them itself.
    pub fn is_overfull(&self) -> bool {
        self.unwritten() >= self.outbox_limit + 2 * FRAME_BYTES
    }

    /// Writes what it can, and returns whether that was anything.
    pub fn write(&mut self, context: &mut Context<'_>) -> io::Result<bool> {
        let before = self.unwritten();
        if self.may_write {
            let _ = self.codec.get_mut().poll_drain(context)?;
        }
        Ok(self.unwritten() < before)
    }

    /// From now on, what is sent to it is dropped.
    pub fn disconnect(&mut self) {
        self.codec.get_mut().stream = None;
    }

    /// Writes the rest, and then the end of TLS if `is_orderly`.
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
