//! Waits until the policy has decided what the command sent just before it ended.
//!
//! A command need not wait for an answer. Its last lookup or connection may then still be in a socket's queue.

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::listener::Pool;

/// A background process may keep sending, and a server may keep a connection open, so the wait needs a limit.
const MAX_WAIT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(5);
/// For a moment after `accept`, a connection is neither queued nor counted, so one check would not be enough.
const QUIET_CHECKS: u8 = 3;

/// Returns when none of `sockets` has a query or a connection waiting, and every connection has ended.
pub async fn until_decided(sockets: &[OwnedFd], connections: &Pool) {
    let (start, mut quiet_checks) = (Instant::now(), 0);
    while quiet_checks < QUIET_CHECKS && start.elapsed() < MAX_WAIT {
        quiet_checks = if is_any_readable(sockets) || connections.count() > 0 { 0 } else { quiet_checks + 1 };
        tokio::time::sleep(PAUSE).await;
    }
}

fn is_any_readable(sockets: &[OwnedFd]) -> bool {
    let mut polled: Vec<PollFd<'_>> =
        sockets.iter().map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
    poll(&mut polled, PollTimeout::ZERO) != Ok(0)
}
