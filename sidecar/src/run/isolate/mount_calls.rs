//! The single mounts from which the command's view of the file system is built.

use std::io;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;

use egress_policy::printable;
use nix::mount::{MsFlags, mount};

pub const RUN: &str = "/run";

pub fn with_path(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", printable(&path.to_string_lossy())))
}

pub fn bind(source: &Path, target: &Path) -> io::Result<()> {
    Ok(mount(Some(source), target, None::<&str>, MsFlags::MS_BIND | MsFlags::MS_REC, None::<&str>)?)
}

pub fn mount_empty_folder(on: &Path) -> io::Result<()> {
    let original = on.metadata()?;
    let options = format!("mode={:o}", original.mode() & 0o7777);
    mount(Some("tmpfs"), on, Some("tmpfs"), MsFlags::MS_NOSUID | MsFlags::MS_NODEV, Some(options.as_str()))?;
    // This succeeds only for root, whose namespace maps other users. For anyone else, the folder stays owned by the
    // user.
    let _ = chown(on, Some(original.uid()), Some(original.gid()));
    Ok(())
}

pub fn hide(path: &Path) -> io::Result<()> {
    let covered = if path.is_dir() { mount_empty_folder(path) } else { bind(Path::new("/dev/null"), path) };
    match covered {
        // The path has been deleted, or is inside a folder that has already been hidden.
        Err(_) if !path.exists() => Ok(()),
        outcome => outcome,
    }
}
