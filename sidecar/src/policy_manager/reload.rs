//! Notices changes to the policy file and the `.always` lists.
//!
//! It compares what the paths lead to, so it sees through a ConfigMap's swapped symlinks.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::file_watcher::Alarm;
use super::load::{self, Lists, Sources};
use super::{Control, Inputs, Status, Storage};
use crate::errors::UpdateError;
use crate::secret_sources::Posted;

/// How long a changed file must stay as it is, so that one written in place is not read half-way.
const SETTLE: Duration = Duration::from_millis(200);

type Stamp = Option<(u64, u64, u64, i64, i64)>;

fn stamp(path: &Path) -> Stamp {
    path.metadata().ok().map(|file| (file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

#[derive(PartialEq, Eq)]
pub struct Stamps {
    policy: Stamp,
    lists: [Stamp; 3],
}

impl Stamps {
    pub(super) fn take(sources: &Sources) -> Self {
        Self {
            policy: sources.policy_file.as_deref().and_then(stamp),
            lists: Lists::paths(sources).map(|path| stamp(&path)),
        }
    }
}

impl Control {
    pub async fn watch(self: &Arc<Self>, mut seen: Stamps) {
        let (sources, alarm) = (&self.sources, Alarm::new());
        let paths: Vec<_> = Lists::paths(sources).into_iter().chain(sources.policy_file.clone()).collect();
        loop {
            let armed = alarm.as_ref().filter(|alarm| alarm.arm(&paths));
            let stamps = Stamps::take(sources);
            if stamps == seen {
                Alarm::wait(armed).await;
                continue;
            }
            tokio::time::sleep(SETTLE).await;
            let follow = move |control: &Self, inputs: &mut Inputs| control.follow_files(inputs, seen, stamps);
            seen = self.on_worker(self.lock_inputs().await, follow).await;
        }
    }

    /// Puts in force the files whose `stamps` are not those `seen`. Returns the stamps that have been dealt with.
    fn follow_files(&self, inputs: &mut Inputs, seen: Stamps, stamps: Stamps) -> Stamps {
        let sources = &self.sources;
        let policy = sources.policy_file.as_deref().filter(|_| stamps.policy != seen.policy).map(load::from_file);
        let lists = (stamps.lists != seen.lists).then(|| Lists::read(sources));
        if Stamps::take(sources) != stamps {
            return seen;
        }
        if let Some(lists) = lists {
            let next = lists.map(|lists| Inputs { lists, ..inputs.clone() });
            let error = self.reload(inputs, next);
            self.status.lock().lists_error = error;
        }
        if let Some(policy) = policy {
            // The sidecar's own write changes the file too.
            let error = match policy {
                Ok(policy) if policy.text() == inputs.policy.text() => {
                    (inputs.policy.revision, inputs.policy.is_edited) = (policy.revision, false);
                    let described = Status::of(&inputs.policy);
                    self.status.lock().describe(described);
                    None
                }
                policy => {
                    let next = policy.map(|policy| inputs.with(policy));
                    // What the API bound must not keep the file from blocking a host.
                    let next = next.and_then(|next| next.check_credentials(&Posted::default()).map(|()| next));
                    self.reload(inputs, next)
                }
            };
            self.status.lock().file_error = error;
        }
        stamps
    }

    /// Returns why the last good policy stays, if it does.
    fn reload(&self, inputs: &mut Inputs, next: Result<Inputs, UpdateError>) -> Option<String> {
        let error = match next {
            Ok(next) => self.update(inputs, next, Storage::Leave).err()?,
            Err(error) => error,
        };
        self.metrics.bad_updates.add(1);
        tracing::error!("the last good policy stays in force: {error}");
        Some(error.to_string())
    }
}
