//! Changes to secrets: in the files of sources, and through the API. Each comes into force as a policy does.

use std::sync::Arc;
use std::time::Duration;

use super::{Control, Inputs, Storage};
use crate::errors::UpdateError;
use crate::secret::Secrets;
use crate::secret_sources::Posted;

/// A Secret's files change by a swapped link, on whatever file system, so they are simply read again.
const INTERVAL: Duration = Duration::from_millis(250);

impl Control {
    /// Follows the files that the policy's credentials name. It sleeps while there are none.
    pub async fn watch_secrets(self: &Arc<Self>) {
        let (mut policy, mut changed) = (self.enforcer.ledger.policy(), None);
        loop {
            if self.sources.credentials_dir.is_none() || !policy.get().evaluator.decrypts() {
                policy.next().await;
                continue;
            }
            tokio::time::sleep(INTERVAL).await;
            let follow = |control: &Self, inputs: &mut Inputs| control.follow_secrets(inputs, changed);
            changed = self.on_worker(self.lock_inputs().await, follow).await;
        }
    }

    /// Returns the files' values if they differ from those that were in force. `changed` is the last call's result.
    fn follow_secrets(&self, inputs: &mut Inputs, changed: Option<Secrets>) -> Option<Secrets> {
        let files = Some(self.sources.secrets(&inputs.policy)).filter(|files| *files != *inputs.files);
        // Values must read the same twice, so that none is taken half written, or from between two versions.
        if files.is_some()
            && files == changed
            && let Err(error) = self.update(inputs, inputs.clone(), Storage::Leave)
        {
            tracing::error!("the credentials keep their old values: {error}");
        }
        files
    }

    pub async fn posted(&self) -> Arc<Posted> {
        Arc::clone(&self.inputs.lock().await.posted)
    }

    /// Changes what the API has been given. After an error nothing changed.
    pub async fn post<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Posted) -> Result<T, UpdateError>,
    ) -> Result<T, UpdateError> {
        let inputs = self.lock_inputs().await;
        let mut posted = Posted::clone(&inputs.posted);
        let outcome = change(&mut posted)?;
        let update = |control: &Self, inputs: &mut Inputs| {
            let next = Inputs { posted: Arc::new(posted), ..inputs.clone() };
            next.check_credentials(&next.posted)?;
            control.update(inputs, next, Storage::Leave)
        };
        self.on_worker(inputs, update).await.map(|()| outcome)
    }
}
