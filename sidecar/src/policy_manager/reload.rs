//! Notices changes to the policy file and the `.always` lists.
//!
//! It compares what the paths lead to, so it sees through a ConfigMap's swapped symlinks.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::file_watcher::FileWatcher;
use super::load::{self, AlwaysLists, PolicySources};
use super::{PolicyInputs, PolicyManager, PolicyStatus, Storage};
use crate::errors::UpdateError;
use crate::secret_sources::ApiSecrets;

/// How long a changed file must stay as it is, so that one written in place is not read half-way.
const SETTLE_TIME: Duration = Duration::from_millis(200);

type Stamp = Option<(u64, u64, u64, i64, i64)>;

fn stamp(path: &Path) -> Stamp {
    path.metadata().ok().map(|file| (file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

#[derive(PartialEq, Eq)]
pub struct FileStamps {
    policy: Stamp,
    lists: [Stamp; 3],
}

impl FileStamps {
    pub(super) fn take(sources: &PolicySources) -> Self {
        Self {
            policy: sources.policy_file.as_deref().and_then(stamp),
            lists: AlwaysLists::paths(sources).map(|path| stamp(&path)),
        }
    }
}

impl PolicyManager {
    pub async fn watch(self: &Arc<Self>, mut seen: FileStamps) {
        let (sources, watcher) = (&self.sources, FileWatcher::new());
        let paths: Vec<_> = AlwaysLists::paths(sources).into_iter().chain(sources.policy_file.clone()).collect();
        loop {
            let watching = watcher.as_ref().filter(|watcher| watcher.watch_paths(&paths));
            let stamps = FileStamps::take(sources);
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

    /// Puts in force the files whose `stamps` are not those `seen`. Returns the stamps that have been dealt with.
    fn reload_changed_files(&self, inputs: &mut PolicyInputs, seen: FileStamps, stamps: FileStamps) -> FileStamps {
        let sources = &self.sources;
        let policy = sources.policy_file.as_deref().filter(|_| stamps.policy != seen.policy).map(load::from_file);
        let lists = (stamps.lists != seen.lists).then(|| AlwaysLists::read(sources));
        if FileStamps::take(sources) != stamps {
            return seen;
        }
        if let Some(lists) = lists {
            let next = lists.map(|lists| PolicyInputs { lists, ..inputs.clone() });
            let error = self.reload(inputs, next);
            self.status.lock().lists_error = error;
        }
        if let Some(policy) = policy {
            // The sidecar's own write changes the file too.
            let error = match policy {
                Ok(policy) if policy.text() == inputs.policy.text() => {
                    (inputs.policy.revision, inputs.policy.is_edited) = (policy.revision, false);
                    let status = PolicyStatus::of(&inputs.policy);
                    self.status.lock().replace_keeping_errors(status);
                    None
                }
                policy => {
                    let next = policy.map(|policy| inputs.with(policy));
                    // What the API bound must not keep the file from blocking a host.
                    let next = next.and_then(|next| next.check_credentials(&ApiSecrets::default()).map(|()| next));
                    self.reload(inputs, next)
                }
            };
            self.status.lock().file_error = error;
        }
        stamps
    }

    /// Returns why the last good policy stays, if it does.
    fn reload(&self, inputs: &mut PolicyInputs, next: Result<PolicyInputs, UpdateError>) -> Option<String> {
        let error = match next {
            Ok(next) => self.update(inputs, next, Storage::Skip).err()?,
            Err(error) => error,
        };
        self.metrics.bad_updates.add(1);
        tracing::error!("the last good policy stays in force: {error}");
        Some(error.to_string())
    }
}
