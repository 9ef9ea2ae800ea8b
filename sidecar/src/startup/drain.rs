//! Drains a gateway's connections, so that it can shut down without losing any.

use std::time::{Duration, Instant};

use crate::listener::Pool;

/// Nodes keep sending new connections until each has learned that this pod is terminating, so the gateway serves for at
/// least this long.
const MIN_DRAIN_TIME: Duration = Duration::from_secs(5);
/// This fits within Kubernetes's default grace period of 30 seconds.
const MAX_DRAIN_TIME: Duration = Duration::from_secs(25);
const QUIET_TIME: Duration = Duration::from_secs(1);

/// Returns when no connection is open and none has arrived recently. The listeners stay open until then.
pub async fn until_idle(connections: &Pool) {
    let start = Instant::now();
    tracing::info!("draining: serving until no connection is left, for at most {} s", MAX_DRAIN_TIME.as_secs());
    while start.elapsed() < MAX_DRAIN_TIME {
        let accepted = connections.accepted();
        tokio::time::sleep(QUIET_TIME).await;
        if start.elapsed() < MIN_DRAIN_TIME {
            continue;
        }
        if connections.count() == 0 && connections.accepted() == accepted {
            return;
        }
        // Clients are asked to leave only after the minimum time, because before that a reconnecting client could be
        // routed back here.
        connections.drain();
    }
    tracing::warn!("resetting {} connections that are still open", connections.count());
}
