//! Signals that watched files may have changed. It uses inotify where that sees every change, and otherwise polls once
//! a second.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::inotify::{AddWatchFlags as Flags, InitFlags, Inotify};
use nix::sys::statfs::{self, statfs};
use tokio::net::unix::pipe::Receiver;

const INTERVAL: Duration = Duration::from_secs(1);
/// inotify is trusted only on these file systems. A network or FUSE file system can change without the kernel knowing.
const LOCAL_FILE_SYSTEMS: [statfs::FsType; 5] = [
    statfs::EXT4_SUPER_MAGIC,
    statfs::XFS_SUPER_MAGIC,
    statfs::BTRFS_SUPER_MAGIC,
    statfs::TMPFS_MAGIC,
    statfs::OVERLAYFS_SUPER_MAGIC,
];

pub struct FileWatcher {
    inotify: Inotify,
    events: Receiver,
    pause: Duration,
}

impl FileWatcher {
    /// Events are collected for `pause`, so that unrelated activity in a watched folder does not keep the sidecar busy.
    pub fn new(pause: Duration) -> Option<Self> {
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok()?;
        let events = Receiver::from_owned_fd_unchecked(inotify.as_fd().try_clone_to_owned().ok()?).ok()?;
        Some(Self { inotify, events, pause })
    }

    /// Watches each file and all of its parent folders. Returns whether inotify will report every change.
    pub fn watch_paths(&self, paths: &[PathBuf]) -> bool {
        let entries = Flags::IN_CREATE | Flags::IN_DELETE | Flags::IN_MOVE | Flags::IN_ATTRIB;
        let watch = |path: &Path| {
            self.inotify
                .add_watch(path, if path.is_dir() { entries } else { Flags::IN_MODIFY | Flags::IN_ATTRIB })
                .is_ok()
        };
        paths.iter().all(|path| {
            let (Ok(written), real) = (std::path::absolute(path), path.canonicalize().unwrap_or_default()) else {
                return false;
            };
            let mut existing = written.ancestors().chain(real.ancestors()).filter(|path| path.exists()).peekable();
            let is_local = existing.peek().is_some_and(|path| {
                statfs(*path).is_ok_and(|system| LOCAL_FILE_SYSTEMS.contains(&system.filesystem_type()))
            });
            // A dangling symlink cannot be watched, because its target could appear anywhere.
            is_local && (path.exists() || !path.is_symlink()) && existing.all(watch)
        })
    }

    pub async fn wait(watching: Option<&Self>) {
        let Some(watcher) = watching else { return tokio::time::sleep(INTERVAL).await };
        let _ = watcher.events.readable().await;
        tokio::time::sleep(watcher.pause).await;
        while watcher.events.try_read(&mut [0; 4096]).is_ok() {}
    }
}
