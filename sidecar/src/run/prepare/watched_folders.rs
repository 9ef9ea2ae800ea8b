//! Decides whether `--rules-dir` and `--credentials-dir` are reloaded during a run. A folder is reloaded only if the
//! command cannot change what is read from it.

use std::env;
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
pub fn lists(path: &Path, options: &Options) -> Option<(SourceFolder, FileStamps)> {
    // The default folder is usually missing. Any other missing folder is an error when the policy is loaded.
    path.metadata().ok()?;
    let opened = keep_open(path, policy_manager::LIST_FILES.map(PathBuf::from))
        .and_then(|folder| reason_to_stay_writable(path, options).map_or(Ok(folder), Err));
    let folder = opened.inspect_err(|why| warn_of_single_read("--rules-dir", path, why)).ok()?;
    let stamps = FileStamps::of_lists(&folder);
    Some((folder, stamps))
}

/// Returns why the command may need to write to the folder of the lists, unless the user has made it read-only anyway.
fn reason_to_stay_writable(folder: &Path, options: &Options) -> Option<String> {
    let contains = |outer: &Path, inner: &Path| {
        outer.canonicalize().is_ok_and(|outer| inner.canonicalize().is_ok_and(|inner| inner.starts_with(outer)))
    };
    if options.read_only.iter().any(|protected| contains(protected, folder)) {
        return None;
    }
    let written = [("temporary", Some(env::temp_dir())), ("home", env::var_os("HOME").map(PathBuf::from))];
    if let Some((kind, _)) = written.iter().find(|(_, path)| path.as_ref().is_some_and(|path| contains(folder, path))) {
        return Some(format!("it contains the {kind} folder"));
    }
    // Editors and the kubelet keep their own files under names that start with a dot.
    let is_other = |name: &str| !name.starts_with('.') && !policy_manager::LIST_FILES.contains(&name);
    let mut entries = folder.read_dir().ok()?.flatten();
    let has_other = entries.any(|entry| is_other(&entry.file_name().to_string_lossy()));
    has_other.then(|| "it contains other files and is not given to --read-only".to_owned())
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
        && let Ok(folder) = keep_open(path, used.iter().flat_map(policy_manager::secret_files))
            .inspect_err(|why| warn_of_single_read("--credentials-dir", path, why))
    {
        protected.hide(path)?;
        let mut from_variables = Secrets::new();
        credentials::take(&options.credential, used, &mut from_variables)?;
        return Ok((Some(folder), from_variables));
    }
    Ok((None, Secrets::clone(&inputs.files)))
}

/// Opens a folder for reloading, or returns why the command could change one of these files in it.
fn keep_open(path: &Path, files: impl IntoIterator<Item = PathBuf>) -> Result<SourceFolder, String> {
    let folder = SourceFolder::keep_open(path)?;
    files.into_iter().try_for_each(|file| folder.check_contains(&file))?;
    match path.canonicalize().and_then(|path| Ok(env::current_dir()?.starts_with(path))) {
        Ok(false) => Ok(folder),
        Ok(true) => Err("it contains the working folder".to_owned()),
        Err(error) => Err(format!("its path cannot be resolved ({error})")),
    }
}

fn warn_of_single_read(flag: &str, path: &Path, why: &str) {
    let warning = format!("{flag} {} is read only once, because {why}", path.display());
    tracing::warn!("{}; the command might otherwise change it", printable(&warning));
}
