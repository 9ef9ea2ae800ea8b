//! A read-only handle to the active policy, which can also wait for the next one.

use std::sync::Arc;

use tokio::sync::watch;

use super::PolicySnapshot;

/// A handle that can read the active policy, but cannot change it.
#[derive(Clone)]
pub struct ActivePolicy(watch::Receiver<Arc<PolicySnapshot>>);

impl ActivePolicy {
    pub fn of(publisher: &watch::Sender<Arc<PolicySnapshot>>) -> Self {
        Self(publisher.subscribe())
    }

    pub fn get(&self) -> Arc<PolicySnapshot> {
        Arc::clone(&self.0.borrow())
    }

    /// Waits for a policy that is newer than the last one that this method returned.
    pub async fn next(&mut self) -> Arc<PolicySnapshot> {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
        self.get()
    }
}
