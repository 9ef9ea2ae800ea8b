//! Saves a policy from the API to a file. If the process is killed at any moment, the file contains either the old
//! policy or the new one.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

/// A policy that is ready to be committed. If the folder is writable, it is already in a temporary file there.
pub struct Staged {
    temporary: PathBuf,
    target: PathBuf,
    text: String,
    has_temporary: bool,
}

/// Writes the text to a temporary file. A full or failing disk is an error. A folder that is not writable is not,
/// because the commit may still be able to write in place.
pub fn stage(path: &Path, text: String) -> io::Result<Staged> {
    let mut staged = Staged::new(path, text);
    match staged.write_temporary() {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::NotFound
            ) =>
        {
            staged.has_temporary = false;
        }
        outcome => outcome?,
    }
    Ok(staged)
}

/// Does the same as [`stage`], but fails if the folder is not writable.
pub fn stage_atomic(path: &Path, text: String) -> io::Result<Staged> {
    let staged = Staged::new(path, text);
    staged.write_temporary().map(|()| staged)
}

impl Staged {
    fn new(path: &Path, text: String) -> Self {
        let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        // The name is fixed, so that repeated kills do not leave a growing number of files.
        let temporary = target.with_file_name(format!(".{}.new", target.file_name().unwrap_or_default().display()));
        Self { temporary, target, text, has_temporary: true }
    }

    fn write_temporary(&self) -> io::Result<()> {
        let permissions = self.target.metadata().ok().map(|file| file.permissions());
        if permissions.is_some() {
            OpenOptions::new().write(true).open(&self.target)?;
        }
        let _ = fs::remove_file(&self.temporary);
        let mut file = File::create_new(&self.temporary)?;
        permissions.map_or(Ok(()), |permissions| file.set_permissions(permissions))?;
        file.write_all(self.text.as_bytes())?;
        file.sync_all()
    }

    /// Overwrites a file that cannot be replaced, because it is a mount point or its folder is read-only. The text is
    /// padded to the old length, so that a single write replaces all of it.
    fn write_in_place(&self) -> io::Result<()> {
        let mut file = OpenOptions::new().write(true).open(&self.target)?;
        let mut bytes = self.text.clone().into_bytes();
        bytes.resize(bytes.len().max(usize::try_from(file.metadata()?.len()).unwrap_or_default()), b' ');
        file.write_all(&bytes)?;
        file.set_len(self.text.len() as u64)?;
        file.sync_all()
    }

    pub fn commit(self) -> io::Result<()> {
        if !self.has_temporary || fs::rename(&self.temporary, &self.target).is_err() {
            return self.write_in_place();
        }
        let _ = self.target.parent().map(|folder| File::open(folder).and_then(|folder| folder.sync_all()));
        Ok(())
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}
