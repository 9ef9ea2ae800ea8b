//! Applies changes to secrets, whether they come from files or from the API. Each change is activated as a policy
//! update.

use std::sync::Arc;
use std::time::Duration;

use super::{PolicyInputs, PolicyManager, Storage};
use crate::errors::UpdateError;
use crate::secret::Secrets;
use crate::secret_sources::ApiSecrets;

/// The files are polled at this interval, because Kubernetes updates a Secret by swapping a symlink, on any kind of
/// file system.
const INTERVAL: Duration = Duration::from_millis(250);

impl PolicyManager {
    /// Runs forever, and reloads the files that the policy's credentials use. It sleeps while the policy uses none.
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

    /// Returns the values in the files if they differ from the active ones. `changed` is what the previous call
    /// returned.
    fn reload_changed_secrets(&self, inputs: &mut PolicyInputs, changed: Option<Secrets>) -> Option<Secrets> {
        let files = Some(self.sources.secrets(&inputs.policy)).filter(|files| *files != *inputs.files);
        // New values are activated only after two equal reads, so that a half-written file or a mix of two versions is
        // never used.
        if files.is_some()
            && files == changed
            && let Err(error) = self.update(inputs, inputs.clone(), Storage::Skip)
        {
            tracing::error!("cannot activate the changed credentials, so they keep their old values: {error}");
        }
        files
    }

    pub async fn api_secrets(&self) -> Arc<ApiSecrets> {
        Arc::clone(&self.inputs.lock().await.api_secrets)
    }

    /// Changes the secrets that were supplied through the API. After an error, nothing has changed.
    pub async fn update_api_secrets<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut ApiSecrets) -> Result<T, UpdateError>,
    ) -> Result<T, UpdateError> {
        let inputs = self.lock_inputs().await;
        self.refuse_writes_under_claims()?;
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
