//! Passes bytes both ways unchanged, and ends each side as the other ended, once it has all that was meant for it.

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

/// How long a peer that has all of its bytes may go on writing to one that has left, before it is reset.
const LINGER_TIME: Duration = Duration::from_secs(2);

/// Makes the close of a socket a reset, unless it is told that all went well.
struct ResetOnDrop<'a>(Option<&'a TcpStream>);

impl Drop for ResetOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(stream) = self.0 {
            let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
        }
    }
}

/// Each side comes with the bytes that have been read from it already. After an error, both are to be reset.
pub async fn relay(
    client: &TcpStream,
    from_client: Bytes,
    server: &TcpStream,
    from_server: Bytes,
    slot: &Slot,
) -> io::Result<()> {
    let mut abort = ResetOnDrop(Some(server));
    let mut up = pin!(splice::forward(client, from_client, server, slot));
    let mut down = pin!(splice::forward(server, from_server, client, slot));
    // `source` and `sink` are those of the direction that ends first, and `back` is the other direction.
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
        // What the sink sent before it went is still to be read. Linux gives `BrokenPipe` if it had closed in order.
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

/// Closes in order. Dropping a socket that has unread bytes would reset it, and lose what it has yet to send.
pub async fn close_gracefully(peer: &TcpStream) {
    close_write(peer);
    discard_until_closed(peer).await;
}

/// Drops what the peer writes, until it closes or has had time to read all that it was sent.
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

/// Waits until the peer has all that was written to it, so that a reset loses nothing.
///
/// A peer that is still writing also gets time to read it. It would otherwise meet the reset first, in its next write,
/// where a server that refuses an upload leaves a pause that the gateway may have been too busy to keep.
pub async fn wait_until_delivered(peer: &TcpStream) {
    let is_writing = system::unread_bytes(peer).is_ok_and(|bytes| bytes > 0);
    if is_writing { discard_until_closed(peer).await } else { while_discarding(peer, acknowledged(peer)).await }
}

/// Does some work while what the peer writes is dropped, since a peer that cannot write may not read either.
async fn while_discarding<T>(peer: &TcpStream, work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    tokio::select! {
        biased;
        outcome = &mut work => outcome,
        () = discard(peer) => work.await,
    }
}

/// Reads and drops, up to the end of the stream.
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

/// The kernel sends no event for this, so it is polled.
async fn acknowledged(peer: &TcpStream) {
    let mut pause = Duration::from_millis(1);
    while peer.peer_addr().is_ok() && system::unacknowledged_bytes(peer).is_ok_and(|bytes| bytes > 0) {
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}
