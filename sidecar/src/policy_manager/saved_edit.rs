//! Keeps a write from the API in the state folder, so that it survives a restart where the policy file is read-only.
//!
//! A saved write belongs to one version of the policy file and its includes, and ends when they change.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::loaded_policy::LoadedPolicy;
use super::persist::{self, Staged};
use crate::errors::UpdateError;

#[derive(Deserialize, Serialize)]
struct SavedEdit {
    /// Identifies the policy that the API changed.
    content_hash: String,
    /// The text of the policy that resulted.
    policy: String,
}

fn path_in(folder: &Path) -> PathBuf {
    folder.join("api-policy.json")
}

/// Fails unless the write can be saved, because a restart would otherwise undo it.
pub(super) fn stage(folder: &Path, edited: &LoadedPolicy) -> io::Result<Staged> {
    let saved = SavedEdit { content_hash: edited.content_hash.clone(), policy: edited.text() };
    persist::stage_atomic(&path_in(folder), serde_json::to_string(&saved)?)
}

/// Returns the text of the write that was saved for this policy. A write for another policy is removed.
pub(super) fn read(folder: &Path, content_hash: &str) -> Result<Option<String>, UpdateError> {
    let path = path_in(folder);
    let unusable = |error: io::Error| {
        UpdateError::Invalid(format!(
            "cannot restore the API's last write from {}: {error}; remove that file to use the policy without it",
            path.display()
        ))
    };
    let saved: SavedEdit = match std::fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)).map_err(unusable)?,
    };
    if saved.content_hash == content_hash {
        return Ok(Some(saved.policy));
    }
    remove(folder);
    Ok(None)
}

/// Removes the saved write, so that it does not return if the policy file is later changed back.
pub(super) fn remove(folder: &Path) {
    match std::fs::remove_file(path_in(folder)) {
        Ok(()) => tracing::warn!("the policy has changed, which ends the changes that were made through the API"),
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        Err(error) => tracing::error!("cannot remove {}: {error}", path_in(folder).display()),
    }
}
