//! Reads the secrets that `--credential` takes from environment variables, and finds the files of the other secrets.

use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use egress_policy::{Credential, printable};

use crate::errors::Fatal;
use crate::secret::Secrets;

/// Adds the value that each `SOURCE.KEY=VARIABLE` flag refers to, and returns the names of those variables.
pub fn take(flags: &[String], credentials: &[Credential], secrets: &mut Secrets) -> Result<Vec<String>, Fatal> {
    // Sources and keys may contain dots, so a flag is matched against the pairs that the policy uses instead of being
    // split.
    let mut wanted = Vec::new();
    for credential in credentials {
        wanted.extend(credential.keys().into_iter().map(|key| (credential.source.as_str(), key)));
    }
    let spelled = |(source, key): &(&str, &str)| format!("{source}.{key}");

    // No error message quotes a flag, because a user may have put the secret itself in it by mistake.
    let mut variables = Vec::new();
    for flag in flags {
        let (name, variable) = flag.split_once('=').ok_or_else(|| refusal("takes SOURCE.KEY=VARIABLE".to_owned()))?;
        let Some((source, key)) = wanted.iter().find(|pair| spelled(pair) == name) else {
            let known = if wanted.is_empty() {
                "none".to_owned()
            } else {
                wanted.iter().map(spelled).collect::<Vec<_>>().join(", ")
            };
            return Err(refusal(format!(
                "names a SOURCE.KEY that no credential in the policy uses; the credentials use {}",
                printable(&known)
            )));
        };
        let Some(value) = std::env::var_os(variable).filter(|value| !value.is_empty()) else {
            return Err(refusal(format!(
                "{name} names a variable that is unset or empty; give the variable's name, without `$`"
            )));
        };
        secrets.entry((*source).to_owned()).or_default().0.insert((*key).to_owned(), value.into_vec());
        variables.push(variable.to_owned());
    }
    Ok(variables)
}

fn refusal(problem: String) -> Fatal {
    Fatal::BadInput(format!("--credential {problem}"))
}

/// Returns the credentials folder and each value file in it. The files are listed too, because they may be symlinks to
/// other places.
pub fn on_disk(folder: &Path) -> Vec<PathBuf> {
    let entries = |folder: &Path| folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let values = entries(folder).flat_map(|source| entries(&source)).filter(|value| value.is_file());
    values.chain([folder.to_owned()]).collect()
}
