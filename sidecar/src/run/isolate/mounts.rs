//! Sets up the command's mount namespace, so that hidden sockets and secrets cannot be reached by their paths.

use std::collections::BTreeSet;
use std::fs::{self, DirEntry, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;

use super::mount_calls::{RUN, bind, hide, mount_empty_folder, with_path};
use super::{file_overrides, protection};
use crate::run::prepare::{HOSTS_FILE, ProtectedPaths};

/// This folder contains systemd-resolved's sockets, and the file that `/etc/resolv.conf` often links to.
const RESOLVED: &str = "/run/systemd/resolve";
const USERS: &str = "/run/user";

pub fn arrange(hidden: &[PathBuf], protected: &ProtectedPaths, hosts_file: Option<&[u8]>) -> io::Result<()> {
    let working_folder = std::env::current_dir().map_err(|error| with_path(Path::new("the working folder"), &error))?;

    if is_working_folder_foreign() == Some(true) {
        return Err(io::Error::other("the working folder is in another mount namespace; enter it again with `cd`"));
    }

    // A mount over a socket disappears when the socket is deleted, and the command can make its user's daemons restart
    // with a signal. So these folders are replaced with private ones, which also hide sockets that are created later.
    if Path::new(RUN).is_dir() {
        let hidden = found(hidden);
        for folder in
            folders_of_sockets().into_iter().filter(|folder| folder == Path::new(RUN) || can_be_made_private(folder))
        {
            replace_with_private_folder(&folder, |entry| {
                let is_resolvers =
                    folder == Path::new(RESOLVED) && entry.file_type().is_ok_and(|kind| kind.is_socket());
                !is_resolvers && !hidden.contains(&folder.join(entry.file_name()))
            })?;
        }
        for (path, text) in
            file_overrides::needed().into_iter().chain(hosts_file.map(|text| (HOSTS_FILE.into(), text.to_vec())))
        {
            replace(&path, &text).map_err(|error| with_path(&path, &error))?;
        }
    }

    // These are found first, because a symlink to one of them may be in a folder that is about to be hidden.
    let hidden = found(hidden);
    let covered = protection::apply(protected)?;
    for path in &hidden {
        hide(path).map_err(|error| with_path(path, &error))?;
    }

    // The working folder still refers to what is underneath the new mounts, until it is entered again.
    if working_folder.starts_with(RUN) || hidden.iter().chain(&covered).any(|path| working_folder.starts_with(path)) {
        std::env::set_current_dir(&working_folder).map_err(|error| with_path(&working_folder, &error))?;
    }
    Ok(())
}

/// Returns whether the working folder belongs to another mount namespace, as after `nsenter --wd`. Relative paths from
/// it would bypass the mounts that are made here.
fn is_working_folder_foreign() -> Option<bool> {
    let folder = File::options().read(true).custom_flags(OFlag::O_PATH.bits()).open(".").ok()?;
    let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", folder.as_raw_fd())).ok()?;
    let mount_id = facts.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim();
    let mounts = fs::read("/proc/self/mountinfo").ok()?;
    Some(String::from_utf8_lossy(&mounts).lines().all(|line| line.split(' ').next() != Some(mount_id)))
}

/// Returns the folders that contain both hidden and visible entries. Each is listed before its subfolders.
fn folders_of_sockets() -> Vec<PathBuf> {
    let mut folders = Vec::from([RUN, "/run/systemd", RESOLVED, USERS].map(PathBuf::from));
    for user in fs::read_dir(USERS).into_iter().flatten().flatten().map(|entry| entry.path()) {
        folders.extend([user.clone(), user.join("systemd"), user.join("gnupg")]);
    }
    folders
}

/// Another user's folder is skipped, and so is a symlink, which may point to where files are meant to persist.
fn can_be_made_private(folder: &Path) -> bool {
    fs::read_dir(folder.join(".")).is_ok() && !folder.is_symlink()
}

/// Returns the paths that exist, with each folder before its contents. This process has every capability, so the
/// command cannot reach a path that is not found here.
fn found(paths: &[PathBuf]) -> BTreeSet<PathBuf> {
    // A relative path cannot be made canonical if a parent of the working folder is inaccessible, as after `sudo -u`.
    let existing = paths.iter().filter(|path| path.exists());
    existing.map(|path| path.canonicalize().unwrap_or_else(|_| path.clone())).collect()
}

/// Mounts an empty tmpfs over the folder, and restores the current entries for which `is_kept` is true.
fn replace_with_private_folder(folder: &Path, is_kept: impl Fn(&DirEntry) -> bool) -> io::Result<()> {
    let original = File::open(folder).map_err(|error| with_path(folder, &error))?;
    mount_empty_folder(folder).map_err(|error| with_path(folder, &error))?;
    for entry in fs::read_dir(format!("/proc/self/fd/{}", original.as_raw_fd()))?.flatten().filter(is_kept) {
        // An entry that has just been deleted, or that cannot be mounted, simply stays hidden.
        let _ = restore_entry(&entry, &folder.join(entry.file_name()));
    }
    Ok(())
}

fn restore_entry(entry: &DirEntry, target: &Path) -> io::Result<()> {
    let kind = entry.file_type()?;
    if kind.is_symlink() {
        return symlink(fs::read_link(entry.path())?, target);
    }
    if kind.is_dir() {
        fs::create_dir(target)?;
    } else {
        File::create(target)?;
    }
    bind(&entry.path(), target)
}

/// Mounts a file with this text over `path`. The file is stored in the private `/run`, so it disappears with the
/// namespace.
fn replace(path: &Path, text: &[u8]) -> io::Result<()> {
    let (_, copy) = tempfile::Builder::new().prefix(".egress-").tempfile_in(RUN)?.keep()?;
    fs::write(&copy, text)?;
    fs::set_permissions(&copy, fs::Permissions::from_mode(0o644))?;
    bind(&copy, path)
}
