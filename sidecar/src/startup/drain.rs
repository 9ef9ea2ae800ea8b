//! Lets a shared gateway end without losing a connection.

use std::time::{Duration, Instant};

use crate::listener::Pool;

/// Every node must learn that this pod is going, and sends it new connections until then.
const MIN_DRAIN_TIME: Duration = Duration::from_secs(5);
/// Within the 30 seconds that Kubernetes gives by default.
const MAX_DRAIN_TIME: Duration = Duration::from_secs(25);
const QUIET_TIME: Duration = Duration::from_secs(1);

/// Returns when no connection is open and none has come for a while. The listeners stay open until then.
pub async fn until_idle(connections: &Pool) {
    let start = Instant::now();
    tracing::info!("draining: serving on until no connection is left, for at most {} s", MAX_DRAIN_TIME.as_secs());
    while start.elapsed() < MAX_DRAIN_TIME {
        let accepted = connections.accepted();
        tokio::time::sleep(QUIET_TIME).await;
        if start.elapsed() < MIN_DRAIN_TIME {
            continue;
        }
        if connections.count() == 0 && connections.accepted() == accepted {
            return;
        }
        // Any sooner, a client that connects again could be sent back here.
        connections.drain();
    }
    tracing::warn!("{} connections are still open, and are reset", connections.count());
}
