//! Decides whether `--rules-dir` and `--credentials-dir` are reloaded during a run. A folder is reloaded only if the
//! command cannot change what is read from it.

use std::path::{Path, PathBuf};

use egress_policy::printable;

use super::credentials;
use super::protected_paths::ProtectedPaths;
use crate::errors::Fatal;
use crate::policy_manager::{self, FileStamps, PolicyInputs, SourceFolder};
use crate::run::options::Options;
use crate::secret::Secrets;
use crate::settings::Settings;

/// Returns the folder of the `.always` lists with their current stamps, if it can be made read-only and reloaded.
pub fn lists(path: &Path) -> Option<(SourceFolder, FileStamps)> {
    // The default folder is usually missing. Any other missing folder is an error when the policy is loaded.
    path.metadata().ok()?;
    let folder = keep_open("--rules-dir", path, policy_manager::LIST_FILES.map(PathBuf::from))?;
    let stamps = FileStamps::of_lists(&folder);
    Some((folder, stamps))
}

/// Returns the folder of the secrets if it can be reloaded, and the secrets that keep the value that they have now.
pub fn secrets(
    settings: &Settings,
    options: &Options,
    inputs: &PolicyInputs,
    protected: &mut ProtectedPaths,
) -> Result<(Option<SourceFolder>, Secrets), Fatal> {
    let used = &inputs.policy.current.policy.credentials;
    if let Some(path) = settings.credentials_dir.as_deref().filter(|_| !used.is_empty())
        && let Some(folder) = keep_open("--credentials-dir", path, used.iter().flat_map(policy_manager::secret_files))
    {
        protected.hide(path)?;
        let mut from_variables = Secrets::new();
        credentials::take(&options.credential, used, &mut from_variables)?;
        return Ok((Some(folder), from_variables));
    }
    Ok((None, Secrets::clone(&inputs.files)))
}

fn keep_open(flag: &str, path: &Path, files: impl IntoIterator<Item = PathBuf>) -> Option<SourceFolder> {
    let checked = SourceFolder::keep_open(path).and_then(|folder| {
        files.into_iter().try_for_each(|file| folder.check_contains(&file))?;
        match path.canonicalize().and_then(|path| Ok(std::env::current_dir()?.starts_with(path))) {
            Ok(false) => Ok(folder),
            Ok(true) => Err("it contains the working folder".to_owned()),
            Err(error) => Err(format!("its path cannot be resolved ({error})")),
        }
    });
    let warn = |why: &String| {
        let warning = format!("{flag} {} is read only once, because {why}", path.display());
        tracing::warn!("{}; the command might otherwise change it", printable(&warning));
    };
    checked.inspect_err(warn).ok()
}
