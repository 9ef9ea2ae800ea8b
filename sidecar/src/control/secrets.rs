//! Changes to secrets: in the files of sources, and through the API. Each comes into force as a policy does.

use std::sync::Arc;
use std::time::Duration;

use super::{Control, Inputs, Storage};
use crate::errors::UpdateError;
use crate::vault::Posted;

/// A Secret's files change by a swapped link, on whatever file system, so they are simply read again.
const INTERVAL: Duration = Duration::from_millis(250);

impl Control {
    /// Follows the files that the policy's credentials name. It sleeps while there are none.
    pub async fn watch_secrets(&self) {
        let (mut policy, mut changed) = (self.enforcer.ledger.policy(), None);
        loop {
            if self.sources.credentials_dir.is_none() || !policy.get().evaluator.decrypts() {
                policy.next().await;
                continue;
            }
            tokio::time::sleep(INTERVAL).await;
            let mut inputs = self.inputs.lock().await;
            let files = Some(self.sources.secrets(&inputs.policy)).filter(|files| *files != *inputs.files);
            // Values must read the same twice, so that none is taken half written, or from between two versions.
            if files.is_some() && files == changed {
                let next = inputs.clone();
                if let Err(error) = self.update(&mut inputs, next, Storage::Leave).await {
                    tracing::error!("the credentials keep their old values: {error}");
                }
            }
            changed = files;
        }
    }

    pub async fn posted(&self) -> Arc<Posted> {
        Arc::clone(&self.inputs.lock().await.posted)
    }

    /// Changes what the API has been given. After an error nothing changed.
    pub async fn post<T>(&self, change: impl FnOnce(&mut Posted) -> Result<T, UpdateError>) -> Result<T, UpdateError> {
        let mut inputs = self.inputs.lock().await;
        let mut posted = Posted::clone(&inputs.posted);
        let outcome = change(&mut posted)?;
        let next = Inputs { posted: Arc::new(posted), ..inputs.clone() };
        next.check_credentials(&next.posted)?;
        self.update(&mut inputs, next, Storage::Leave).await?;
        Ok(outcome)
    }
}
