//! Counts and logs the work that a pool refuses. During a flood it logs one line every few seconds, with a count.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Work;
use crate::metrics::Metrics;

const LOG_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Unlogged {
    connections: u64,
    requests: u64,
    last_client: Option<IpAddr>,
}

pub struct Refusals {
    metrics: Arc<Metrics>,
    /// The refusals since the last log line. This is `None` if no line was logged recently.
    unlogged: Arc<Mutex<Option<Unlogged>>>,
}

impl Refusals {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self { metrics, unlogged: Arc::default() }
    }

    pub fn record(&self, work: Work, client: IpAddr) {
        let mut state = self.unlogged.lock();
        let is_first = state.is_none();
        let unlogged = state.get_or_insert_default();
        unlogged.last_client = Some(client);
        match work {
            Work::Connection => {
                unlogged.connections += 1;
                self.metrics.refused_connections.add(1);
                self.metrics.shed_connections.add(1);
            }
            Work::Request => {
                unlogged.requests += 1;
                self.metrics.refused_requests.add(1);
            }
        }
        if is_first {
            log(std::mem::take(unlogged));
            tokio::spawn(log_until_quiet(Arc::clone(&self.unlogged)));
        }
    }
}

async fn log_until_quiet(state: Arc<Mutex<Option<Unlogged>>>) {
    loop {
        tokio::time::sleep(LOG_INTERVAL).await;
        let mut state = state.lock();
        let Some(unlogged) = state.take().filter(|unlogged| unlogged.last_client.is_some()) else { return };
        *state = Some(Unlogged::default());
        log(unlogged);
    }
}

fn log(Unlogged { connections, requests, last_client }: Unlogged) {
    let Some(client) = last_client else { return };
    tracing::warn!(
        "overloaded: refused new connections ({connections}) and requests ({requests}), the last from {client}; \
         its requests in progress use its whole share of the memory or of the open files, so raise those limits"
    );
}
