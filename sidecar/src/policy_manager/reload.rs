//! Reloads the policy file, the files that it includes, and the `.always` lists when they change.
//!
//! It compares the files that the paths resolve to, so it notices when Kubernetes swaps the symlinks of a ConfigMap.

use std::sync::Arc;
use std::time::Duration;

use egress_policy::read::IncludeReader;

use super::file_watcher::FileWatcher;
use super::sources::{AlwaysLists, FileStamps};
use super::{PolicyInputs, PolicyManager, PolicyStatus, Storage};
use super::{load, saved_edit};
use crate::errors::UpdateError;
use crate::secret_sources::ApiSecrets;

/// A changed file is read only after it has been stable for this long, so that a half-written file is not used.
pub(super) const SETTLE_TIME: Duration = Duration::from_millis(200);
const PAUSE: Duration = Duration::from_millis(100);

impl PolicyManager {
    /// Runs forever, and follows the policy file, the lists and the claim.
    pub async fn watch(self: &Arc<Self>, seen: FileStamps) {
        tokio::join!(self.watch_files(seen), self.watch_claim());
    }

    async fn watch_files(self: &Arc<Self>, mut seen: FileStamps) {
        let (sources, watcher) = (&self.sources, FileWatcher::new(PAUSE));
        loop {
            let policy_files = sources.policy_file.iter().chain(seen.included.keys()).cloned();
            let paths: Vec<_> = AlwaysLists::paths(sources).into_iter().chain(policy_files).collect();
            let watching = watcher.as_ref().filter(|watcher| watcher.watch_paths(&paths));
            let stamps = FileStamps::take(sources, seen.included.keys());
            if stamps == seen {
                FileWatcher::wait(watching).await;
                continue;
            }
            tokio::time::sleep(SETTLE_TIME).await;
            let follow =
                move |manager: &Self, inputs: &mut PolicyInputs| manager.reload_changed_files(inputs, seen, stamps);
            seen = self.on_update_thread(self.lock_inputs().await, follow).await;
        }
    }

    /// Reloads the files whose `stamps` differ from `seen`. Returns the stamps of the versions that have been handled.
    fn reload_changed_files(&self, inputs: &mut PolicyInputs, seen: FileStamps, stamps: FileStamps) -> FileStamps {
        let sources = &self.sources;
        let mut includes = IncludeReader::default();
        let is_changed = stamps.policy != seen.policy || stamps.included != seen.included;
        let path = sources.policy_file.as_deref().filter(|_| is_changed);
        let policy = path.map(|path| load::from_file(path, &sources.profile, &mut includes));
        let lists = (stamps.lists != seen.lists).then(|| AlwaysLists::read(sources));
        if FileStamps::take(sources, stamps.included.keys()) != stamps {
            return seen;
        }
        if let Some(lists) = lists {
            let next = lists.map(|lists| PolicyInputs { lists, ..inputs.clone() });
            let error = self.reload(inputs, next);
            self.status.lock().lists_error = error;
        }
        if let Some(policy) = policy {
            let has_saved_edit = sources.state_dir.is_some() && inputs.policy.is_edited;
            let error = match policy {
                // The kubelet replaces every file of a ConfigMap when one of them changes.
                Ok(policy) if has_saved_edit && policy.content_hash == inputs.policy.content_hash => None,
                // The sidecar's own write changes the file too, and needs no reload.
                Ok(policy) if policy.text() == inputs.policy.text() => {
                    (inputs.policy.revision, inputs.policy.is_edited) = (policy.revision, false);
                    inputs.policy.content_hash = policy.content_hash;
                    if has_saved_edit {
                        inputs.policy.compiled = policy.compiled;
                        inputs.policy.warnings.clear();
                    }
                    let status = PolicyStatus::of(&inputs.policy, &self.sources.profile);
                    self.status.lock().replace_keeping_errors(status);
                    None
                }
                policy => {
                    let next = policy.map(|policy| inputs.with(policy));
                    // The API's credentials are left out of this check, so that they cannot prevent the file from
                    // blocking a host.
                    let next = next.and_then(|next| next.check_credentials(&ApiSecrets::default()).map(|()| next));
                    self.reload(inputs, next)
                }
            };
            self.status.lock().file_error = error;
            if let Some(folder) = sources.state_dir.as_deref().filter(|_| has_saved_edit && !inputs.policy.is_edited) {
                saved_edit::remove(folder);
            }
        }
        if is_changed { stamps.with_included(&includes) } else { stamps }
    }

    /// Activates `next`. If that fails, the last good policy stays active, and the error is returned.
    fn reload(&self, inputs: &mut PolicyInputs, next: Result<PolicyInputs, UpdateError>) -> Option<String> {
        let error = match next.and_then(|next| next.check_guardrails(&self.sources).map(|()| next)) {
            Ok(next) => self.update(inputs, next, Storage::Skip).err()?,
            Err(error) => error,
        };
        self.metrics.bad_updates.add(1);
        tracing::error!("the update failed, so the last good policy stays active: {error}");
        Some(error.to_string())
    }
}
