//! Relays bytes unchanged in both directions. Each side is closed or reset in the way that the other side was, after it
//! has received all its data.

use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::pin::pin;
use std::time::Duration;

use hyper::body::Bytes;
use socket2::SockRef;
use tokio::io::{Interest, ReadBuf};
use tokio::net::TcpStream;

use super::splice::{self, Broken};
use crate::listener::Slot;
use crate::system;

/// A peer that has received all its data may keep writing for this long after the other side has left. Then it is
/// reset.
const LINGER_TIME: Duration = Duration::from_secs(2);

/// A guard that makes the socket close with a reset, unless the socket is taken out of the guard first.
struct ResetOnDrop<'a>(Option<&'a TcpStream>);

impl Drop for ResetOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(stream) = self.0 {
            let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
        }
    }
}

/// Relays until both directions end. `from_client` and `from_server` are bytes that were already read. After an error,
/// both connections must be reset.
pub async fn relay(
    client: &TcpStream,
    from_client: Bytes,
    server: &TcpStream,
    from_server: Bytes,
    slot: &Slot,
) -> io::Result<()> {
    let mut abort = ResetOnDrop(Some(server));
    let byte_counts = slot.byte_counts();
    let mut up = pin!(splice::forward(client, from_client, server, slot, &byte_counts.sent));
    let mut down = pin!(splice::forward(server, from_server, client, slot, &byte_counts.received));
    // `source` and `sink` belong to the direction that ends first, and `back` is the opposite direction.
    let (first, source, sink, back) = tokio::select! {
        biased;
        ended = &mut up => (ended, client, server, down),
        ended = &mut down => (ended, server, client, up),
    };
    match first {
        Ok(()) => {
            close_write(sink);
            let second = tokio::select! {
                biased;
                ended = back => ended,
                _ = source.ready(Interest::ERROR) => Err(Broken::Sink(ErrorKind::BrokenPipe)),
            };
            match second {
                Ok(()) => {
                    abort.0 = None;
                    return Ok(());
                }
                Err(Broken::Source) => wait_until_delivered(source).await,
                Err(Broken::Sink(_)) => discard_until_closed(sink).await,
            }
        }
        Err(Broken::Source) => wait_until_delivered(sink).await,
        // The data that the sink sent before it left must still be forwarded. Linux reports `BrokenPipe` if the sink
        // had closed gracefully.
        Err(Broken::Sink(kind)) => match while_discarding(source, back).await {
            Ok(()) if kind == ErrorKind::BrokenPipe => close_gracefully(source).await,
            _ => discard_until_closed(source).await,
        },
    }
    Err(ErrorKind::ConnectionReset.into())
}

pub fn close_write(stream: &TcpStream) {
    let _ = SockRef::from(stream).shutdown(Shutdown::Write);
}

/// Closes a connection without losing data. Simply dropping a socket that has unread bytes would reset it, and discard
/// what it has yet to send.
pub async fn close_gracefully(peer: &TcpStream) {
    close_write(peer);
    discard_until_closed(peer).await;
}

/// Discards what the peer writes, until it closes or has had time to read everything that was sent to it.
pub async fn discard_until_closed(peer: &TcpStream) {
    let waited = async {
        acknowledged(peer).await;
        tokio::time::sleep(LINGER_TIME).await;
    };
    tokio::select! {
        biased;
        () = discard(peer) => acknowledged(peer).await,
        () = waited => {}
    }
}

/// Waits until the peer has acknowledged everything that was written to it, so that a reset loses nothing.
///
/// A peer that is still writing also gets time to read that data, because its next write would otherwise see the reset
/// first. A server that refuses an upload pauses before it resets for the same reason, but a busy proxy may not have
/// preserved that pause.
pub async fn wait_until_delivered(peer: &TcpStream) {
    let is_writing = system::unread_bytes(peer).is_ok_and(|bytes| bytes > 0);
    if is_writing { discard_until_closed(peer).await } else { while_discarding(peer, acknowledged(peer)).await }
}

/// Runs `work` while discarding what the peer writes, because a peer whose write is blocked may not read either.
async fn while_discarding<T>(peer: &TcpStream, work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    tokio::select! {
        biased;
        outcome = &mut work => outcome,
        () = discard(peer) => work.await,
    }
}

/// Reads and discards data until the end of the stream.
async fn discard(peer: &TcpStream) {
    while peer.readable().await.is_ok() {
        let read = peer.try_read_buf(&mut ReadBuf::uninit(&mut [MaybeUninit::uninit(); 8 << 10]));
        match read {
            Ok(1..) => tokio::task::coop::consume_budget().await,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Ok(0) | Err(_) => return,
        }
    }
}

/// Waits until the peer has acknowledged all sent data. The kernel has no event for this, so it is polled.
async fn acknowledged(peer: &TcpStream) {
    let mut pause = Duration::from_millis(1);
    while peer.peer_addr().is_ok() && system::unacknowledged_bytes(peer).is_ok_and(|bytes| bytes > 0) {
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}
