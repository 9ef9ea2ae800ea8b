//! Changes to secrets: in the files of sources, and through the API. Each comes into force as a policy does.

use std::sync::Arc;
use std::time::Duration;

use super::{PolicyInputs, PolicyManager, Storage};
use crate::errors::UpdateError;
use crate::secret::Secrets;
use crate::secret_sources::ApiSecrets;

/// A Secret's files change by a swapped link, on whatever file system, so they are simply read again.
const INTERVAL: Duration = Duration::from_millis(250);

impl PolicyManager {
    /// Follows the files that the policy's credentials name. It sleeps while there are none.
    pub async fn watch_secrets(self: &Arc<Self>) {
        let (mut policy, mut changed) = (self.enforcer.lease_manager.policy(), None);
        loop {
            if self.sources.credentials_dir.is_none() || !policy.get().evaluator.decrypts() {
                policy.next().await;
                continue;
            }
            tokio::time::sleep(INTERVAL).await;
            let follow = |manager: &Self, inputs: &mut PolicyInputs| manager.reload_changed_secrets(inputs, changed);
            changed = self.on_update_thread(self.lock_inputs().await, follow).await;
        }
    }

    /// Returns the files' values if they differ from those that were in force. `changed` is the last call's result.
    fn reload_changed_secrets(&self, inputs: &mut PolicyInputs, changed: Option<Secrets>) -> Option<Secrets> {
        let files = Some(self.sources.secrets(&inputs.policy)).filter(|files| *files != *inputs.files);
        // Values must read the same twice, so that none is taken half written, or from between two versions.
        if files.is_some()
            && files == changed
            && let Err(error) = self.update(inputs, inputs.clone(), Storage::Skip)
        {
            tracing::error!("the credentials keep their old values: {error}");
        }
        files
    }

    pub async fn api_secrets(&self) -> Arc<ApiSecrets> {
        Arc::clone(&self.inputs.lock().await.api_secrets)
    }

    /// Changes what the API has been given. After an error nothing changed.
    pub async fn update_api_secrets<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut ApiSecrets) -> Result<T, UpdateError>,
    ) -> Result<T, UpdateError> {
        let inputs = self.lock_inputs().await;
        let mut api_secrets = ApiSecrets::clone(&inputs.api_secrets);
        let outcome = change(&mut api_secrets)?;
        let update = |manager: &Self, inputs: &mut PolicyInputs| {
            let next = PolicyInputs { api_secrets: Arc::new(api_secrets), ..inputs.clone() };
            next.check_credentials(&next.api_secrets)?;
            manager.update(inputs, next, Storage::Skip)
        };
        self.on_update_thread(inputs, update).await.map(|()| outcome)
    }
}
