//! Writes a policy from the API to the policy file, so that a kill at any moment leaves the old one or the new.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

/// The new text, safe on disk beside the file.
pub struct Staged {
    temporary: PathBuf,
    target: PathBuf,
}

/// `None` when the file is not one that the sidecar may replace, such as a ConfigMap's.
pub async fn stage(path: &Path, text: String) -> io::Result<Option<Staged>> {
    let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    // One fixed name, so that kills leave no pile of files.
    let temporary = target.with_file_name(format!(".{}.new", target.file_name().unwrap_or_default().display()));
    let staged = Staged { temporary, target };
    match tokio::task::spawn_blocking(move || staged.write(&text).map(|()| staged)).await? {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::NotFound
            ) =>
        {
            warn_unstored(path, &error);
            Ok(None)
        }
        other => other.map(Some),
    }
}

fn warn_unstored(path: &Path, error: &io::Error) {
    tracing::warn!(
        "{} cannot be replaced ({error}), so this update lasts until a restart or the file's next change",
        path.display()
    );
}

impl Staged {
    fn write(&self, text: &str) -> io::Result<()> {
        let permissions = self.target.metadata().ok().map(|file| file.permissions());
        if permissions.is_some() {
            access(&self.target, AccessFlags::W_OK)?;
        }
        let _ = fs::remove_file(&self.temporary);
        let mut file = File::create_new(&self.temporary)?;
        permissions.map_or(Ok(()), |permissions| file.set_permissions(permissions))?;
        file.write_all(text.as_bytes())?;
        file.sync_all()
    }

    /// Returns whether the file now holds the new text. One that is a mount of its own cannot be replaced.
    pub async fn commit(self) -> bool {
        let replace = move || {
            let renamed =
                fs::rename(&self.temporary, &self.target).inspect_err(|error| warn_unstored(&self.target, error));
            let _ = self.target.parent().map(|folder| File::open(folder).and_then(|folder| folder.sync_all()));
            renamed.is_ok()
        };
        tokio::task::spawn_blocking(replace).await.unwrap_or(false)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}
