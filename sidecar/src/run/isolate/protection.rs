//! Hides files and folders or makes them read-only, wherever they are mounted, and keeps their paths from changing.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::mount::{MsFlags, mount};
use nix::sys::statvfs::{FsFlags, statvfs};

use super::mount_calls::{RUN, bind, hide, mount_empty_folder, with_path};
use super::mount_table::MountTable;
use crate::run::prepare::ProtectedPaths;

/// Returns the paths that have been mounted over. `/run` must be private by now.
pub fn apply(paths: &ProtectedPaths) -> io::Result<BTreeSet<PathBuf>> {
    if paths.hidden.is_empty() && paths.read_only.is_empty() {
        return Ok(BTreeSet::new());
    }
    let table = MountTable::read()?;
    let views = |paths: &BTreeSet<PathBuf>| paths.iter().flat_map(|path| table.views_of(path)).collect::<BTreeSet<_>>();
    let (hidden, read_only) = (views(&paths.hidden), views(&paths.read_only));
    // A folder that the run reloads is read through a file descriptor, so it is safe even without pins.
    if paths.is_requested || Path::new(RUN).is_dir() {
        pin(&paths.pinned)?;
    }
    for path in read_only.iter().filter(|path| !is_hidden_already(path)) {
        make_read_only(path).map_err(|error| with_path(path, &error))?;
    }
    for path in &hidden {
        hide(path).map_err(|error| with_path(path, &error))?;
    }
    Ok(&hidden | &read_only)
}

/// Returns whether a path is one of the sockets that the private `/run` lacks.
fn is_hidden_already(path: &Path) -> bool {
    path.starts_with(RUN) && path.symlink_metadata().is_err()
}

/// Makes each path a mount point, which the kernel refuses to rename or remove.
///
/// A mount on the path itself would make `rename` and `link` fail between the folders inside and outside it. The kernel
/// counts a mount in any view of the file system, so these are made in a second view, which is then covered.
fn pin(paths: &BTreeSet<PathBuf>) -> io::Result<()> {
    let scratch = tempfile::Builder::new().prefix(".egress-").tempdir_in(RUN)?.keep();
    mount_empty_folder(&scratch)?;
    let (view, empty) = (scratch.join("view"), scratch.join("empty"));
    let mount_on = |path: &PathBuf| {
        // A symlink can be mounted on only through a file descriptor.
        let in_view = view.join(path.strip_prefix("/").unwrap_or(path));
        let target =
            File::options().read(true).custom_flags((OFlag::O_PATH | OFlag::O_NOFOLLOW).bits()).open(in_view)?;
        let source = if target.metadata()?.is_dir() { &empty } else { Path::new("/dev/null") };
        bind(source, Path::new(&format!("/proc/self/fd/{}", target.as_raw_fd())))
    };
    [&view, &empty].into_iter().try_for_each(fs::create_dir)?;
    bind(Path::new("/"), &view)?;
    // The contents of a folder come before it, because its mount covers them.
    for path in paths.iter().rev().filter(|path| !is_hidden_already(path)) {
        mount_on(path).map_err(|error| with_path(path, &error))?;
    }
    mount_empty_folder(&scratch)
}

fn make_read_only(path: &Path) -> io::Result<()> {
    // A process never sees a mount that covers its root, so that mount is changed in place.
    if path.parent().is_some() {
        bind(path, path)?;
    }
    // What the host mounts below it later would otherwise appear here, and be writable.
    mount(None::<&str>, path, None::<&str>, MsFlags::MS_PRIVATE | MsFlags::MS_REC, None::<&str>)?;
    remount_read_only(path)?;
    for point in MountTable::read()?.points_below(path) {
        match remount_read_only(point) {
            // The mount is covered by another, or is in a folder that the command cannot enter either.
            Ok(()) | Err(Errno::ENOENT | Errno::ENOTDIR | Errno::EINVAL | Errno::EACCES) => {}
            Err(errno) => return Err(with_path(point, &errno.into())),
        }
    }
    Ok(())
}

/// The mount's other restrictions are repeated, because a user namespace may not remove them.
fn remount_read_only(point: &Path) -> nix::Result<()> {
    let current = statvfs(point)?.flags();
    let restrictions = [
        (FsFlags::ST_NOSUID, MsFlags::MS_NOSUID),
        (FsFlags::ST_NODEV, MsFlags::MS_NODEV),
        (FsFlags::ST_NOEXEC, MsFlags::MS_NOEXEC),
    ];
    let kept: MsFlags =
        restrictions.into_iter().filter(|(flag, _)| current.contains(*flag)).map(|(_, flag)| flag).collect();
    let flags = MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_RDONLY | kept;
    mount(None::<&str>, point, None::<&str>, flags, None::<&str>)
}
