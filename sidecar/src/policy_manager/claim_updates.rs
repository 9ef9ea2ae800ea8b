//! Follows the claim file, and activates each new claim as a policy update.

use std::sync::Arc;
use std::time::Duration;

use super::claim_file::{self, LoadedClaim};
use super::file_watcher::FileWatcher;
use super::reload::SETTLE_TIME;
use super::{PolicyInputs, PolicyManager, Storage};
use crate::decision::PolicySnapshot;

/// Someone waits for each claim, so events are collected only briefly.
const PAUSE: Duration = Duration::from_millis(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

impl PolicyManager {
    /// Activates the claim whenever its file changes. It returns at once if there is no claim file.
    pub(super) async fn watch_claim(self: &Arc<Self>) {
        let Some(path) = &self.sources.claim_file else { return };
        let watcher = FileWatcher::new(PAUSE);
        loop {
            let watching = watcher.as_ref().filter(|watcher| watcher.watch_paths(std::slice::from_ref(path)));
            let reload = |manager: &Self, inputs: &mut PolicyInputs| manager.reload_claim(inputs);
            match self.on_update_thread(self.lock_inputs().await, reload).await {
                true => FileWatcher::wait(watching).await,
                false => tokio::time::sleep(RETRY_INTERVAL).await,
            }
        }
    }

    /// Returns false if the claim in the file could not be activated.
    fn reload_claim(&self, inputs: &mut PolicyInputs) -> bool {
        let Some(path) = &self.sources.claim_file else { return true };
        let text = claim_file::read(path);
        if inputs.claim.as_ref().is_some_and(|active| active.text == text) {
            return true;
        }
        let claim = LoadedClaim::new(text, self.sources.profile.sets());
        // A file can be empty, incomplete or missing for a moment while it is replaced.
        if !claim.is_valid() {
            std::thread::sleep(SETTLE_TIME);
            if claim_file::read(path) != claim.text {
                // The change has caused another event, so the file will be read again.
                return true;
            }
        }
        let error = self.update(inputs, PolicyInputs { claim: Some(claim), ..inputs.clone() }, Storage::Skip).err();
        error.inspect(|error| tracing::error!("cannot activate the changed claim: {error}; trying again")).is_none()
    }
}

/// Logs the state of the pod's claim, if its policy uses claims.
pub(super) fn log_claim(snapshot: &PolicySnapshot) {
    let Some(claim) = &snapshot.claim else { return };
    match (&claim.error, &claim.hash, snapshot.evaluator.pool()) {
        (Some(error), ..) => tracing::error!("all domains and IP addresses are blocked: {error}"),
        (None, Some(hash), _) => tracing::info!("the claim {hash} narrows the policy"),
        (None, None, Some(_)) => tracing::info!("all domains and IP addresses are blocked until the pod has a claim"),
        (None, None, None) => tracing::info!("the pod has no claim, so it gets the whole policy"),
    }
}
