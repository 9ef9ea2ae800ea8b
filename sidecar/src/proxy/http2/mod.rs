//! Relays decrypted HTTP/2 frame by frame between one client connection and one server connection.
//!
//! Windows, settings, pings, resets and shutdowns are forwarded from end to end. So each peer sees what the other
//! intended, a stream that is not read stalls at its sender, and the proxy buffers almost nothing for it. `h2` parses
//! and re-encodes every frame, so only the bytes of bodies reach a peer unchanged.

mod body;
mod held_request;
mod peer;
mod relay;
mod request;
mod transport;
mod window;

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use egress_policy::DomainName;
use tokio::io::AsyncReadExt;
use tokio::time::{Sleep, sleep, timeout};

use super::Connection;
use super::admission::Refusal;
use super::stream::AnyStream;
use peer::{PREFACE, Peer};
use relay::{Relay, Side};

/// At most this many frames are read from one side before the other side is read and the output is written.
const TURN_FRAMES: usize = 64;
/// A relay yields its thread to other connections after handling this many frames and waiting streams.
const WORK_BEFORE_YIELD: usize = 2048;
/// A relay polls at this interval while it waits for memory, for a delayed request's body or for the response to an
/// abandoned upload, because no event wakes it for those.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// A server gets this long to receive the last frames of a client that has left.
const FINISH_TIMEOUT: Duration = Duration::from_secs(30);

/// Relays until the connection ends. If `server` is an error, each allowed request is answered with that error. If this
/// function returns an error, the caller must reset the client's connection.
pub async fn relay(
    connection: &Connection,
    host: DomainName,
    mut client: AnyStream,
    server: Result<AnyStream, Refusal>,
) -> io::Result<()> {
    let mut preface = [0; PREFACE.len()];
    client.read_exact(&mut preface).await?;
    if preface != *PREFACE {
        return Err(ErrorKind::InvalidData.into());
    }
    let failure = server.as_ref().err().copied();
    let mut relay = Relay::new(connection, host, Peer::client(client), Peer::server(server.ok()), failure);
    let (mut policy, mut retry) = (connection.policy.clone(), None);
    loop {
        tokio::select! {
            biased;
            snapshot = policy.next() => relay.reset_revoked(&snapshot),
            () = poll_fn(|context| poll(&mut relay, &mut retry, context)) => break,
        }
    }
    let (Relay { mut client, mut server, is_broken, .. }, _in_progress) = (relay, connection.slot.begin());
    // Both sides are closed concurrently, so that a server that has stopped reading does not delay the client.
    let (closed, _) = tokio::join!(client.close(!is_broken), timeout(FINISH_TIMEOUT, server.close(true)));
    if is_broken { Err(ErrorKind::ConnectionReset.into()) } else { closed }
}

/// Moves frames until neither side has any more. It is ready when the connection has ended.
fn poll(relay: &mut Relay<'_>, retry: &mut Option<Pin<Box<Sleep>>>, context: &mut Context<'_>) -> Poll<()> {
    let mut work = 0;
    loop {
        if work >= WORK_BEFORE_YIELD {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let mut has_moved = false;
        relay.begin_turn();
        for side in [Side::Client, Side::Server] {
            for _ in 0..TURN_FRAMES {
                let Poll::Ready(()) = relay.poll_receive(side, context) else { break };
                has_moved = true;
            }
        }
        relay.resume_waiting();
        for side in [Side::Server, Side::Client] {
            has_moved |= relay.write(side, context);
        }
        if relay.is_over() {
            return Poll::Ready(());
        }
        if has_moved {
            work += TURN_FRAMES + relay.waiting.len();
            continue;
        }
        if !relay.must_retry
            || retry.get_or_insert_with(|| Box::pin(sleep(RETRY_INTERVAL))).as_mut().poll(context).is_pending()
        {
            return Poll::Pending;
        }
        *retry = None;
    }
}
